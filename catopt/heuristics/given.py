"""Turns a user's own coefficients or partition into a `Solution`."""

import itertools
import math
import numbers
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from catopt.errors import InputError
from catopt.heuristics.descent import REFIT, Fitter, Point
from catopt.heuristics.fitters import fitter_for
from catopt.heuristics.separation import warn_if_separated
from catopt.heuristics.solve import checked_fitter, scored
from catopt.model import objective
from catopt.model.families import Vector
from catopt.model.layout import Layout
from catopt.model.named import read_clusters, read_coef
from catopt.model.penalties import NO_PENALTY, FusionPenalty, Penalty
from catopt.model.problem import Problem, check_problem
from catopt.model.solution import Solution

# Up to this many ways to choose the factors' zero clusters are all tried.
_MOST_TRIED = 300


def score(
    problem: Problem,
    penalty: Penalty,
    coef: Mapping[Hashable, Any],
    intercept: float | None = None,
    *,
    tolerance: float = 0.0,
) -> Solution:
    """The solution with exactly these coefficients, and its objective.

    Parameters
    ----------
    problem : Problem
        The data, of any family.
    penalty : L0Fusion, Scope or CAP
        The penalty.
    coef : mapping
        As `Solution.coef`: a number for a numeric column, and for a factor a Series or dict with
        every level. It is matched by name. A column that is left out is zero.
    intercept : float, optional
        By default the best one.
    tolerance : float, default 0
        For a solver whose ties are not exact. Neighbouring values of a factor that differ by no
        more become their weighted mean, and a value that near zero becomes zero.

    Returns
    -------
    Solution
        Scored on the problem's rows.

    Examples
    --------
    >>> import catopt
    >>> problem = catopt.Problem({"shop": list("aabbcc")}, [1.0, 1.2, 1.1, 1.3, 5.0, 5.2])
    >>> coef = {"shop": {"a": 0, "b": 1e-9, "c": 4}}
    >>> catopt.score(problem, catopt.L0Fusion(lam=0.05), coef, tolerance=1e-6).n_clusters
    2
    """
    check_problem(problem)
    if Penalty.require(penalty).fuses:
        FusionPenalty.require(penalty).check(problem.layout)
    for name, value in (("tolerance", tolerance), ("intercept", intercept or 0.0)):
        if not isinstance(value, numbers.Real) or not math.isfinite(value):
            raise InputError(f"{name} must be a finite number, not {value!r}")
    if tolerance < 0:
        raise InputError(f"tolerance must not be negative, but is {tolerance!r}")
    beta = read_coef(problem, coef)
    if tolerance:
        _make_ties_exact(problem.layout, beta, tolerance)
    _check_constraints(problem, beta, tolerance)
    if intercept is None:
        return objective.score(problem, penalty, beta)
    centred = intercept + float(problem.design.centres @ beta[problem.layout.n_levels :])
    solution = objective.score(problem, penalty, beta, centred)
    excess = penalty.squared_error_scale * (solution.intercept - intercept) ** 2
    excess *= problem.family.is_least_squares  # whose loss was taken at the best intercept
    loss, value = solution.loss + excess, solution.objective + excess
    return replace(solution, intercept=float(intercept), loss=loss, objective=value)


def _make_ties_exact(layout: Layout, beta: Vector, tolerance: float) -> None:
    for levels in np.split(layout.fusible.levels, layout.fusible.starts[1:-1]):
        levels = levels[np.argsort(beta[levels])]
        for run in np.split(levels, 1 + np.flatnonzero(np.diff(beta[levels]) > tolerance)):
            if len(run):
                rise = np.average(beta[run] - beta[run[0]], weights=layout.level_weights[run])
                beta[run] = (beta[run[0]] + rise) * (abs(beta[run[0]] + rise) > tolerance)
    beta[(np.abs(beta) <= tolerance) & layout.counted] = 0
    baselines = (layout.starts[: layout.n_factors] + layout.pinned)[layout.pinned >= 0]
    beta[baselines] *= np.abs(beta[baselines]) > tolerance
    beta += 0.0  # no negative zeros


def _check_constraints(problem: Problem, beta: Vector, tolerance: float) -> None:
    layout = problem.layout
    for term, fault in layout.faults(beta).items():
        raise InputError(f"coef[{problem.schema.names[term]!r}] {fault}")
    for term, factor in enumerate(problem.schema.factors):
        values, pinned = beta[layout.span(term)], layout.pinned[term]
        if pinned >= 0 and values[pinned]:
            raise InputError(
                f"coef[{factor.name!r}] must be zero at its baseline {factor.levels[pinned]!r}"
            )
        if (parents := layout.parents.get(term)) is not None:
            weights = layout.level_weights[layout.span(term)]
            means = np.bincount(parents, weights * values) / np.bincount(parents, weights)
            if np.abs(means).max() > tolerance + 1e-9 * np.abs(values).max():
                raise InputError(f"coef[{factor.name!r}] must average zero within each parent")


def refit(problem: Problem, penalty: FusionPenalty, clusters: Mapping[Hashable, Any]) -> Solution:
    """The best solution in which each of these clusters has one value.

    Under `lam0` or a ridge that includes which cluster of a factor is zero, if any. Under `Scope`
    it is a local minimum, reached from the unpenalised fit. Neighbouring bands whose best values
    break a direction are pooled, and which bands are zero is a local choice.

    Parameters
    ----------
    problem : Problem
        The data, of any family.
    penalty : L0Fusion or Scope
        The penalty.
    clusters : mapping
        For a factor, lists of levels that hold each level once. For a numeric column, True if it
        is used. A column that is left out is zero.

    Returns
    -------
    Solution
        With these clusters, unless two of them come out at one value.

    Examples
    --------
    >>> import catopt
    >>> problem = catopt.Problem({"shop": list("aabbcc")}, [1.0, 1.2, 1.1, 1.3, 5.0, 5.2])
    >>> fit = catopt.refit(problem, catopt.L0Fusion(0.05, 0.01), {"shop": [["a", "b"], ["c"]]})
    >>> fit.coef["shop"].round(2).tolist()
    [0.0, 0.0, 3.95]
    """
    fitter, layout = checked_fitter(problem, [penalty], "descent"), problem.layout
    fitter = fitter_for(problem.unshaped) if layout.shapes else fitter
    labels = read_clusters(problem, clusters)
    for term, shape in layout.shapes.items():
        span = layout.span(term)
        values, weights = labels[span].astype(np.float64), layout.level_weights[span]
        if fault := shape._replace(direction=0).fault(values, weights, shape.labels(values)):
            raise InputError(f"clusters[{problem.schema.names[term]!r}] {fault}")
    for term in layout.parents:
        if labels[layout.span(term)].max() > 0:
            name = problem.schema.names[term]
            raise InputError(f"refit cannot take clusters of the nested factor {name!r}: use score")
    best = _in_order(fitter, penalty, layout, labels)
    # Several bands can be at zero, so offer each of the others to the one that is.
    ordered = (term for term, shape in layout.shapes.items() if shape.is_ordered)
    for term in [term for term in ordered if penalty.term(layout, term).costs.lam0]:
        for label in np.unique(labels[layout.span(term)]).tolist():
            own, is_zero = labels[layout.span(term)], best.beta[layout.span(term)] == 0
            if is_zero.any() and label in own[~is_zero]:
                trial = _joined(layout, labels, term, label, own[is_zero.argmax()])
                found = _in_order(fitter, penalty, layout, trial)
                has_bands = (
                    layout.labels(term, found.beta) == layout.labels(term, best.beta)
                ).all()
                if has_bands and found.objective < best.objective:
                    best, labels = found, trial
    if layout.shapes:
        best = objective.rescore(problem, penalty, best)
    warn_if_separated(problem, best)
    return best


def _joined(
    layout: Layout, labels: NDArray[np.intp], term: int, first: int, second: int
) -> NDArray[np.intp]:
    labels, own = labels.copy(), labels[layout.span(term)]
    labels[layout.span(term)] = np.unique(np.where(own == first, second, own), return_inverse=True)[
        1
    ]
    return labels


def _in_order(
    fitter: Fitter, penalty: FusionPenalty, layout: Layout, labels: NDArray[np.intp]
) -> Solution:
    """The fit on these clusters, after pooling the neighbours that most break a direction."""
    fit = _best_zeros(fitter, penalty, labels)
    for term, shape in layout.shapes.items():
        span = layout.span(term)
        if (steps := shape.rises(shape.in_order(fit.beta[span]))).min(initial=0) < 0:
            pair = labels[span][steps.argmin() :][:2].tolist()
            return _in_order(fitter, penalty, layout, _joined(layout, labels, term, *pair))
    return replace(fit, objective=fit.loss + penalty.value(layout, fit.beta))


def _best_zeros(fitter: Fitter, penalty: FusionPenalty, labels: NDArray[np.intp]) -> Solution:
    layout = fitter.problem.layout
    options = [_zero_clusters(layout, penalty, labels, term) for term in range(layout.n_factors)]

    def fit(zeros: tuple[int, ...]) -> Solution:
        return _fit(fitter, penalty, labels, zeros)

    if math.prod(map(len, options)) <= _MOST_TRIED:
        return min(map(fit, itertools.product(*options)), key=lambda own: own.objective)
    zeros, before = tuple(own[0] for own in options), None
    best = fit(zeros)
    while best is not before:  # change one factor at a time, until none gains
        before = best
        for term, zero in ((t, z) for t, own in enumerate(options) for z in own):
            trial = (*zeros[:term], zero, *zeros[term + 1 :])
            if trial != zeros and (found := fit(trial)).objective < best.objective:
                best, zeros = found, trial
    return best


def _zero_clusters(
    layout: Layout, penalty: FusionPenalty, labels: NDArray[np.intp], term: int
) -> list[int]:
    """Those that could be best at zero, the largest first. -1 stands for none."""
    own, costs = labels[layout.span(term)], penalty.term(layout, term).costs
    if own.max() <= 0 or layout.pinned[term] >= 0:
        return [int(own[max(layout.pinned[term], 0)])]
    by_size = np.argsort(-np.bincount(own), kind="stable").tolist()
    if not costs.ridge:
        return by_size[:1]
    return [*by_size, -1] if costs.lam0 else [-1]


def _fit(
    fitter: Fitter, penalty: FusionPenalty, labels: NDArray[np.intp], zeros: tuple[int, ...]
) -> Solution:
    """Descent refits whatever clusters its start has, so small distinct values can name them."""
    problem, layout = fitter.problem, fitter.problem.layout
    size = 1e-3 * (float(np.std(problem.y)) or 1 if problem.family.is_least_squares else 1)
    beta = size * (labels + 1) / (labels.max(initial=0) + 1) / layout.standard_scales
    beta[: layout.n_levels] *= (
        labels[: layout.n_levels] != np.array(zeros, int)[layout.term_of[: layout.n_levels]]
    )
    beta[layout.n_levels :] *= problem.design.numeric.any(axis=1)
    point = Point(beta, problem.best_intercept(beta))
    if not all(term.is_quadratic for term in penalty.terms(layout)):
        point = fitter.descend(NO_PENALTY, point, REFIT)
    for _ in range(50):  # each pass ends at a kink of the penalty, or where rounding stops it
        before, point = point.estimate, fitter.descend(penalty, point, REFIT)
        if abs(before - point.estimate) <= 1e-14 * point.estimate:
            break
    return scored(problem, penalty, point)
