"""`MipModel`: the whole MIP, for a user to constrain, solve and export."""
