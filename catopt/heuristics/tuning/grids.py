"""Paths of penalties, scaled to the data.

Each parameter is a number, a sequence, or None for values chosen here. A path starts where the
model is empty, and ends well below the gain in loss that noise alone offers.
"""

import itertools
import math
import numbers
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import numpy as np

from catopt.errors import CatoptWarning, InputError
from catopt.heuristics.advice import without_factor_warning
from catopt.heuristics.solve import solve
from catopt.heuristics.tuning.aggregation import lists_cells
from catopt.heuristics.tuning.scoring import sample_size
from catopt.model.families import Vector
from catopt.model.penalties import L0Fusion, Penalty, Scope
from catopt.model.problem import Problem

P = TypeVar("P", bound=Penalty)

# The ratio of neighbouring penalties, in terms of the gain in loss that a split must bring.
STEP = 1.6
# The last penalty asks this share of what one useless parameter gains.
DEPTH = 0.1
# With more coefficients than this, the noise is guessed and not measured by a full fit.
MAX_LEAST_SQUARES = 500
# The SCOPE paper's grid, for a loss of unit curvature.
GAMMAS = (64.0, 32.0, 16.0, 8.0, 4.0)
LASSO_SHARES = (0.3, 0.1, 0.03, 0.01, 0.0)


def l0_grid(
    problem: Problem,
    lam: Any = None,
    lam0: Any = None,
    ridge: Any = None,
    n_lams: int | None = None,
    *,
    standardize: bool | None = None,
) -> list[list[L0Fusion]]:
    """Paths of `L0Fusion`, for `tune`. `n_lams` is the length of a path chosen here."""
    problem, standardize = _in_units(problem, standardize, ridge)
    penalty = partial(L0Fusion, standardize=standardize)
    lams, lam0s, ridges = as_values("lam", lam), as_values("lam0", lam0), as_values("ridge", ridge)
    if lams and lam0s and ridges:
        return _product(penalty, lam=lams, lam0=lam0s, ridge=ridges)
    layout = problem.layout
    empty = _EmptyModel(problem)
    scale = 1.0 if problem.family.name == "gaussian" else 0.5
    gains = scale * np.bincount(layout.term_of, empty.gains, layout.n_terms) * layout.penalized
    one_row = scale / sample_size(problem)
    top, bottom = 1.5 * gains.max(initial=0), DEPTH * one_row * _dispersion(problem, empty)
    # This ridge acts as one more row in each level, with no effect.
    strong, medium, weak = 3 * one_row, one_row, 0.0
    if problem.family.name != "gaussian":
        # Enough to keep a level of one class finite, and too little to shrink a numeric column.
        spreads = empty.curvatures[layout.n_levels :]
        weak = float(min(one_row / 10, spreads[spreads > 0].min(initial=np.inf) / 100))
    sizes = np.diff(layout.starts)[: layout.n_factors][layout.penalized[: layout.n_factors]]
    if not len(sizes):
        lams = lams or [0.0]
    if lams or lam0s:
        ladder = _ladder(top, bottom, STEP, n_lams)
        ridges = ridges or [strong, medium, weak]
        return _product(penalty, lam=lams or ladder, lam0=lam0s or ladder, ridge=ridges)
    # Ratios of lam0 to lam. Many small effects want little fusion and much shrinkage, and a few
    # large clusters want the opposite. Other pairings added nothing to the test error.
    slight = min(0.1, 2 / sizes.max())
    styles = [(4.0, strong), (1.0, medium), (0.1, medium), (slight, weak)]
    if ridges:
        styles = [(ratio, value) for value in ridges for ratio in (4.0, 1.0, slight)]
    return [
        [
            penalty(value, ratio * value, strength)
            for value in _ladder(top / (1 + ratio), bottom, STEP, n_lams)
        ]
        for ratio, strength in styles
    ]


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
    """Paths of `Scope`, for `tune`. `n_lams` is the length of a path chosen here."""
    lams, gammas = as_values("lam", lam), as_values("gamma", gamma)
    lassos = as_values("lasso", lasso)
    problem, standardize = _in_units(problem, standardize, lasso)
    penalty = partial(Scope, grid=grid, standardize=standardize)
    if lams and gammas and lassos:
        return _product(penalty, lam=lams, gamma=gammas, lasso=lassos)
    layout = problem.layout
    empty = _EmptyModel(problem)
    gammas = gammas or [value / empty.curvature for value in GAMMAS]
    if not lassos:
        slopes = np.abs(empty.slopes[layout.n_levels :])[layout.penalized[layout.n_factors :]]
        lassos = sorted({share * slopes.max(initial=0) for share in LASSO_SHARES}, reverse=True)
    if lams:
        return _product(penalty, lam=lams, gamma=gammas, lasso=lassos)
    paths, dispersion = [], _dispersion(problem, empty)
    for concavity, strength in itertools.product(gammas, lassos):
        penalty(lam=0.0, gamma=concavity)  # rejects a bad gamma before it is divided by
        # Unpenalised numeric columns belong to the model that the path starts from.
        start = empty if strength or not problem.schema.numeric else _EmptyModel(problem, True)
        ladder = _ladder(*_scope_range(problem, start, concavity, dispersion), STEP**0.5, n_lams)
        paths.append([penalty(lam=value, gamma=concavity, lasso=strength) for value in ladder])
    return paths


def default_gamma(problem: Problem) -> float:
    """SCOPE's own default, but for counts that are summed by cell.

    Summing multiplies the loss's curvature, beside which the same `gamma` would be all but convex.
    """
    mean = np.array([problem.y @ problem.weights])
    curvature = float(problem.family.curvature(mean)[0])
    if curvature > 1 and lists_cells(problem):
        return Scope.gamma / curvature
    return Scope.gamma


def as_values(name: str, given: Any) -> list[float]:
    """A parameter's distinct values, largest first. None gives no values."""
    if given is None:
        return []
    values = list(given) if np.iterable(given) else [np.asarray(given).item()]
    if not values or not all(isinstance(value, numbers.Real) for value in values):
        raise InputError(f"{name} must be a number, a sequence of numbers or None, not {given!r}")
    return sorted({float(value) for value in values}, reverse=True)


def _in_units(problem: Problem, standardize: bool | None, strength: Any) -> tuple[Problem, bool]:
    """By default, a `strength` that is chosen here does not depend on a numeric column's units."""
    if standardize is None:
        standardize = strength is None and bool(problem.schema.numeric)
    return (problem.standardized if standardize else problem), standardize


def _product(make: Callable[..., P], **axes: Sequence[float]) -> list[list[P]]:
    """Every combination, in paths along the first parameter that varies."""
    along = next((name for name, values in axes.items() if len(values) > 1), "lam")
    steps = axes.pop(along)
    return [
        [make(**{along: step}, **dict(zip(axes, others, strict=True))) for step in steps]
        for others in itertools.product(*axes.values())
    ]


def _ladder(top: float, bottom: float, step: float, length: int | None) -> list[float]:
    if length is not None and (not isinstance(length, numbers.Integral) or length < 2):
        raise InputError(f"n_lams must be a whole number of at least 2, or None, not {length!r}")
    if top <= 0:
        return [0.0]
    bottom = min(max(bottom, top / step**50), top / step**8)
    length = length or 1 + math.ceil(math.log(top / bottom, step) - 1e-6)
    return np.geomspace(top, bottom, length).tolist()


def _scope_range(
    problem: Problem, empty: "_EmptyModel", gamma: float, dispersion: float
) -> tuple[float, float]:
    """The `lam` above which no factor splits, and one at which noise splits the largest."""
    layout = problem.layout
    levels = np.flatnonzero(layout.penalized[layout.term_of[: layout.n_levels]])
    if not len(levels):
        return 0.0, 0.0
    blocks = np.unique(layout.block_of[levels], return_inverse=True)[1]
    sizes = np.bincount(blocks)
    # A small gap must outrun the penalty's slope, and a large one must pay for its plateau.
    slope = np.bincount(blocks, np.abs(empty.slopes[levels])) / 2
    jump = np.sqrt(np.bincount(blocks, empty.gains[levels]) / gamma)
    top = 1.1 * float((np.maximum(slope, jump) / np.sqrt(sizes)).max())
    noise = dispersion / sample_size(problem) * min(1 / gamma, empty.curvature)
    return top, math.sqrt(DEPTH * noise / sizes.max())


def _dispersion(problem: Problem, empty: "_EmptyModel") -> float:
    """The noise that a good model would leave, in units of the family's variance. It errs low."""
    if problem.family.name != "gaussian":
        return min(empty.dispersion, 1.0)
    if 2 * problem.layout.size > min(sample_size(problem), 2 * MAX_LEAST_SQUARES):
        return empty.dispersion / 10
    with without_factor_warning():
        return 2 * solve(problem, Scope(0.0), algorithm="descent").loss


class _EmptyModel:
    """The quadratic model of the loss where only the unpenalised terms are fitted.

    Attributes:
        slopes: Minus the gradient, per coefficient.
        curvatures: The Hessian's diagonal.
        gains: slope² / curvature: twice what moving that coefficient alone would gain.
        curvature: The mean curvature of a row.
        dispersion: Pearson's estimate of the noise, relative to the family's variance.
    """

    def __init__(self, problem: Problem, with_numeric: bool = False) -> None:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", CatoptWarning)
            prohibitive = Scope(lam=1e70, lasso=0.0 if with_numeric else 1e140)
            fit = solve(problem, prohibitive, algorithm="descent")
        eta = fit.linear_predictor(problem.data)
        mean = problem.family.mean(eta if problem.offset is None else eta + problem.offset)
        residual = problem.y - mean
        if np.abs(residual).max() <= 1e-14 * np.abs(problem.y).max():
            residual = np.zeros_like(residual)
        rows = problem.weights * np.maximum(problem.family.curvature(mean), 1e-12)
        design, n_levels = problem.design, problem.layout.n_levels
        diagonal = design.transposed_times(rows)
        diagonal[n_levels:] = design.numeric**2 @ rows

        self.slopes: Vector = design.transposed_times(problem.weights * residual)
        self.curvatures: Vector = diagonal
        self.gains: Vector = self.slopes**2 / np.where(diagonal > 0, diagonal, np.inf)
        self.curvature = float(rows.sum())
        self.dispersion = float(residual**2 @ problem.weights) / self.curvature
