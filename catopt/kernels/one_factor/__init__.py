"""The exact solvers for one factor."""
