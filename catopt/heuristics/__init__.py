"""Block descent, local search, paths and the choice of penalty."""
