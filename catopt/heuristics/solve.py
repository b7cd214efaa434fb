"""One fit: starts, descent and local search."""

import math
from collections.abc import Sequence
from typing import Any, Literal, get_args

import numpy as np

from catopt.errors import InputError, check_count
from catopt.heuristics.advice import warn_if_no_factor
from catopt.heuristics.descent import FINAL, POLISH, REFIT, Fitter, Point
from catopt.heuristics.fitters import fitter_for
from catopt.heuristics.paper import PaperFitter
from catopt.heuristics.search import LocalSearch, default_restarts
from catopt.heuristics.separation import warn_if_separated
from catopt.model.families import Vector
from catopt.model.fuse import with_shapes
from catopt.model.named import read_start
from catopt.model.objective import coefficients_for, score
from catopt.model.penalties import FusionPenalty
from catopt.model.problem import Problem, check_problem
from catopt.model.solution import Solution

#: What `read_start` takes, or a list of those.
Start = Any
Algorithm = Literal["search", "descent", "paper"]
ALGORITHMS = get_args(Algorithm)
# Lowering the penalty in steps lets the strongest factors enter first.
_CONTINUATION = (32.0, 12.0, 5.0, 2.0, 1.0)


def solve(
    problem: Problem,
    penalty: FusionPenalty,
    start: Start = None,
    *,
    algorithm: str = "search",
    restarts: int | None = None,
    random_state: int | None = 0,
) -> Solution:
    """Minimise loss + penalty heuristically. `certify` tells how close the result is.

    Parameters
    ----------
    problem : Problem
        The data.
    penalty : L0Fusion or Scope
        The penalty.
    start : fit or list of fits, optional
        A `Solution`, a `Certificate`, a fitted estimator or baseline, or coefficients as `score`
        takes them, from any penalty. The result is no worse.
    algorithm : {"search", "descent", "paper"}, default "search"
        Block descent and then local search; descent alone; or the ClusterLearn paper's plain
        algorithm.
    restarts : int, optional
        The number of random moves in the search. By default it suits the problem's size.
    random_state : int or None, default 0
        Seeds those moves.

    Returns
    -------
    Solution
        The best fit that was found.

    Examples
    --------
    >>> import catopt
    >>> shops, sales = [["a"], ["a"], ["b"], ["b"], ["c"], ["c"]], [1.0, 1.2, 1.1, 1.3, 5.0, 5.2]
    >>> problem = catopt.Problem(shops, sales)
    >>> catopt.solve(problem, catopt.L0Fusion(lam=0.05)).n_clusters
    2
    """
    fitter = checked_fitter(problem, [penalty], algorithm)
    check_count("restarts", 0 if restarts is None else restarts, least=0)
    starts = starting_points(problem, start)
    point = best_point(fitter, penalty, starts, algorithm, restarts, random_state)
    solution = scored(problem, penalty, point)
    # Descent can lose a fit that rests on nearly collinear columns, which it cannot resolve.
    for given in (scored(problem, penalty, point) for point in starts):
        if given.objective < solution.objective - 1e-12 * abs(solution.objective):
            solution = given
    warn_if_separated(problem, solution)
    return solution


def best_point(
    fitter: Fitter,
    penalty: FusionPenalty,
    starts: Sequence[Point],
    algorithm: str = "search",
    restarts: int | None = None,
    random_state: int | None = 0,
) -> Point:
    problem = fitter.problem
    if problem.layout.shapes and problem.layout.n_terms == 1 and problem.family.is_least_squares:
        # One exact step is the optimum, and with many levels each further one is slow.
        return fitter.descend(penalty, fitter.origin(), FINAL._replace(rounds=1))
    points = [fitter.descend(penalty, point) for point in starts or [fitter.origin()]]
    if algorithm == "search" and not penalty.is_convex(fitter.problem.layout):
        point = fitter.origin()
        for factor in _CONTINUATION:
            point = fitter.descend(penalty.scaled(factor), point)
        best = min([*points, point], key=lambda point: point.estimate)
        if restarts is None:
            restarts = default_restarts(fitter.problem)
        points = [LocalSearch(fitter, penalty, best).run(restarts, random_state)]
    best = min(points, key=lambda point: point.estimate)
    return best if algorithm == "paper" else fitter.descend(penalty, best, FINAL)


def checked_fitter(problem: Problem, penalties: Sequence[FusionPenalty], algorithm: str) -> Fitter:
    check_problem(problem)
    for penalty in penalties:
        FusionPenalty.require(penalty).check(problem.layout)
    if algorithm not in ALGORITHMS:
        raise InputError(f"unknown algorithm {algorithm!r}: choose from {', '.join(ALGORITHMS)}")
    return fitter_for(problem, kind=PaperFitter if algorithm == "paper" else None)


def starting_points(problem: Problem, start: Start) -> list[Point]:
    # `solve`, `solve_path` and `certify` each come here once, with their arguments checked.
    warn_if_no_factor(problem, stacklevel=3)
    if start is None:
        return []
    starts = start if isinstance(start, list | tuple) else [start]
    return [_feasible(problem, *read_start(problem, one)) for one in starts]


def _feasible(problem: Problem, beta: Vector, intercept: float) -> Point:
    """Meet the problem's own constraints, which the start's problem may not have had."""
    layout = problem.layout
    beta = with_shapes(layout, beta)
    for factor in np.flatnonzero(layout.pinned >= 0).tolist():
        values = beta[layout.span(factor)]
        intercept += float(values[layout.pinned[factor]])
        values -= values[layout.pinned[factor]]
    for factor, parents in layout.parents.items():
        values, level_weights = beta[layout.span(factor)], layout.level_weights[layout.span(factor)]
        values -= (
            np.bincount(parents, level_weights * values) / np.bincount(parents, level_weights)
        )[parents]
    return Point(beta, intercept)


def _point_at(problem: Problem, beta: Vector) -> Point:
    start = _feasible(problem, np.array(beta, dtype=np.float64), 0.0)
    if problem.family.is_least_squares:
        return start
    return start._replace(intercept=problem.pooled().best_intercept(start.beta))


def scored(problem: Problem, penalty: FusionPenalty, point: Point) -> Solution:
    return score(problem, penalty, point.beta, point.intercept, point.converged)


def polish(
    problem: Problem, penalty: FusionPenalty, beta: Vector, deadline: float = math.inf
) -> Solution:
    """Refit the partition of `beta`, then descend from it."""
    start = _point_at(problem, beta)
    return scored(problem, penalty, fitter_for(problem, deadline).descend(penalty, start, POLISH))


def settle(problem: Problem, penalty: FusionPenalty, fit: Solution) -> Solution:
    """For any family: bring a path's fit to full precision, and keep its clusters and zeros."""
    fitter, start = fitter_for(problem), Point(*coefficients_for(problem, fit))
    # A refit finds the best values only if the penalty is a quadratic on given clusters.
    is_quadratic = all(term.is_quadratic for term in penalty.terms(problem.layout))
    solution = scored(
        problem, penalty, fitter.descend(penalty, start, REFIT if is_quadratic else FINAL)
    )
    if not (is_quadratic or np.array_equal(_pattern(solution), _pattern(fit))):
        solution = scored(problem, penalty, fitter.descend(penalty, start, REFIT))
    # As in `solve`, descent can lose a fit that rests on nearly collinear columns.
    given = scored(problem, penalty, start._replace(converged=fit.converged))
    if given.objective < solution.objective - 1e-12 * abs(solution.objective):
        solution = given
    warn_if_separated(problem, solution)
    return solution


def _pattern(fit: Solution) -> Vector:
    """Equal for fits that have the same clusters, in the same order, and the same columns."""
    clusters = [fit.labels(factor) for factor in range(fit.layout.n_factors)]
    return np.concatenate([*clusters, fit.beta[fit.layout.n_levels :] != 0])


def refit_values(problem: Problem, penalty: FusionPenalty, beta: Vector) -> Solution:
    """The best values on the partition of `beta`. Its zeros stay zero."""
    start = _point_at(problem, beta)
    return scored(problem, penalty, fitter_for(problem).descend(penalty, start, REFIT))
