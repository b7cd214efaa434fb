"""Composite absolute penalties: grouped and hierarchical selection."""

from catopt.cap.blasso import blasso_path
from catopt.cap.exact_path import exact_path
from catopt.cap.fitting import lam_grid, lam_max, solve, solve_path
from catopt.cap.freedom import degrees_of_freedom
from catopt.cap.hierarchy import hierarchy_groups, interaction_groups, tree_groups
from catopt.cap.path import CAPPath
from catopt.cap.penalty import CAP
from catopt.cap.solution import CAPSolution

__all__ = [
    "CAP",
    "CAPPath",
    "CAPSolution",
    "blasso_path",
    "degrees_of_freedom",
    "exact_path",
    "hierarchy_groups",
    "interaction_groups",
    "lam_grid",
    "lam_max",
    "solve",
    "solve_path",
    "tree_groups",
]
