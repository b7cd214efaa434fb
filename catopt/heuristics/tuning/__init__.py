"""The choice of penalties: grids scaled to the data, and selection among any fitted models."""

from catopt.heuristics.tuning.grids import l0_grid, scope_grid
from catopt.heuristics.tuning.held_out import HeldOut, make_splits
from catopt.heuristics.tuning.results import Tuning
from catopt.heuristics.tuning.search import tune

__all__ = ["HeldOut", "Tuning", "l0_grid", "make_splits", "scope_grid", "tune"]
