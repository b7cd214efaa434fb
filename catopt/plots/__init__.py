"""Figures. Each function draws on `ax`, or on a new figure, and returns the matplotlib axes."""

from catopt.plots.bounds import bounds_over_time
from catopt.plots.changes import changes
from catopt.plots.comparison import exact_against_approximate
from catopt.plots.levels import fused_levels
from catopt.plots.paths import coefficient_paths
from catopt.plots.profiles import performance_profile
from catopt.plots.selection import tuning
from catopt.plots.validation import actual_against_expected, calibration

__all__ = [
    "actual_against_expected",
    "bounds_over_time",
    "calibration",
    "changes",
    "coefficient_paths",
    "exact_against_approximate",
    "fused_levels",
    "performance_profile",
    "tuning",
]
