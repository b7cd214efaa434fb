"""Paths of penalties, scaled to a problem's data. Each penalty lays out its own."""

from typing import Any

import numpy as np

from catopt.heuristics.fitters import fitted_mean
from catopt.heuristics.tuning.aggregation import lists_cells
from catopt.heuristics.tuning.scoring import sample_size
from catopt.model.penalties import L0Fusion, Scope
from catopt.model.penalties.grids import NullModel
from catopt.model.penalties.multipliers import Multipliers
from catopt.model.problem import Problem

# With more coefficients than this, the noise is guessed and not measured by a full fit.
MAX_FULL_FIT = 500


def l0_grid(
    problem: Problem,
    lam: Any = None,
    lam0: Any = None,
    ridge: Any = None,
    n_lams: int | None = None,
    *,
    standardize: bool | None = None,
    multipliers: Multipliers | None = None,
) -> list[list[L0Fusion]]:
    """Paths of `L0Fusion`, for `tune`.

    Parameters
    ----------
    problem : Problem
        The data that the values are scaled to.
    lam, lam0, ridge : float, sequence of float or None
        A value, values to try, or None for values that are chosen here.
    n_lams : int, optional
        The length of each path that is chosen here. By default it follows from the data.
    standardize : bool, optional
        That of the penalties. By default it is set if `ridge` is None and a column is numeric.
    multipliers : mapping, optional
        Those of the penalties.

    Returns
    -------
    list of list of L0Fusion
        Each path runs from the empty model to one that fits noise.
    """
    fixed = {"lam0": lam0, "ridge": ridge, "standardize": standardize, "multipliers": multipliers}
    return L0Fusion.paths(ProblemScale(problem), lam, n_lams, **fixed)


def scope_grid(
    problem: Problem,
    lam: Any = None,
    gamma: Any = 8.0,
    lasso: Any = 0.0,
    grid: int | None = None,
    n_lams: int | None = None,
    *,
    standardize: bool | None = None,
) -> list[list[Scope]]:
    """Paths of `Scope`, for `tune`.

    Parameters
    ----------
    problem : Problem
        The data that the values are scaled to.
    lam, gamma, lasso : float, sequence of float or None
        A value, values to try, or None for values that are chosen here.
    grid : int, optional
        That of `Scope`.
    n_lams : int, optional
        The length of each path that is chosen here. By default it follows from the data.
    standardize : bool, optional
        That of the penalties. By default it is set if `lasso` is None and a column is numeric.

    Returns
    -------
    list of list of Scope
        Each path runs from the empty model to one that fits noise.
    """
    fixed = {"gamma": gamma, "lasso": lasso, "grid": grid, "standardize": standardize}
    return Scope.paths(ProblemScale(problem), lam, n_lams, **fixed)


def default_gamma(problem: Problem) -> float:
    """SCOPE's own default, unless the loss's curvature has the units of y or of summed counts.

    Beside a large curvature, the same `gamma` would be all but convex.
    """
    family, mean = problem.family, np.array([problem.y @ problem.weights])
    curvature = float(family.curvature(mean, mean)[0]) if mean[0] > family.limits[0] else 1.0
    if family.dispersion is None or (curvature > 1 and lists_cells(problem)):
        return Scope.gamma / curvature
    return Scope.gamma


class ProblemScale:
    """The `DataScale` of a problem."""

    def __init__(self, problem: Problem, is_standard: bool = False) -> None:
        self._is_standard = is_standard
        self._problem, self.layout, self.family = problem, problem.layout, problem.family
        self.sample_size = sample_size(problem)
        self._nulls: dict[bool, NullModel] = {}
        self._noise: float | None = None

    def standardized(self) -> "ProblemScale":
        return self if self._is_standard else ProblemScale(self._problem.standardized, True)

    def null_model(self, with_numeric: bool = False) -> NullModel:
        with_numeric &= self.layout.size > self.layout.n_levels
        if with_numeric not in self._nulls:
            self._nulls[with_numeric] = self._fit_null(with_numeric)
        return self._nulls[with_numeric]

    def noise(self) -> float:
        if self.family.dispersion is not None:
            return min(self.null_model().dispersion, self.family.dispersion)
        if 2 * self.layout.size > min(self.sample_size, 2 * MAX_FULL_FIT):
            return self.null_model().dispersion / 10
        if self._noise is None:
            problem = self._problem
            eta = self.family.link(fitted_mean(problem, np.ones(self.layout.n_terms, np.bool_)))
            self._noise = float(self.family.deviances(problem.y, eta) @ problem.weights)
        return self._noise

    def _fit_null(self, with_numeric: bool) -> NullModel:
        problem, layout, design = self._problem, self.layout, self._problem.design
        fitted = ~layout.penalized
        fitted[layout.n_factors :] |= with_numeric
        mean = fitted_mean(problem, fitted)
        gradient = self.family.gradient(problem.y, mean)
        if np.abs(problem.y - mean).max() <= 1e-14 * np.abs(problem.y).max():
            gradient = np.zeros_like(gradient)
        # The expected curvature, which one odd response cannot sway.
        rows = problem.weights * np.maximum(self.family.curvature(mean, mean), 1e-12)
        diagonal = design.transposed_times(rows)
        diagonal[layout.n_levels :] = design.numeric**2 @ rows
        curvature = float(rows.sum())
        dispersion = float(gradient**2 @ problem.weights) / curvature
        gradient = design.transposed_times(problem.weights * gradient)
        return NullModel(gradient, diagonal, curvature, dispersion)
