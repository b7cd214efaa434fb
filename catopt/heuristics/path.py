"""Many fits, each warm-started from its neighbours."""

import itertools
from collections.abc import Callable, Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from catopt.errors import InputError
from catopt.heuristics.descent import PATH, Fitter, Point
from catopt.heuristics.separation import warn_if_separated
from catopt.heuristics.solve import Start, best_point, checked_fitter, starting_points
from catopt.model.objective import repriced, score
from catopt.model.penalties import FusionPenalty
from catopt.model.problem import Problem
from catopt.model.solution import Solution

_BATCH = 128


def solve_path(
    problem: Problem,
    penalties: Iterable[FusionPenalty],
    start: Start = None,
    *,
    algorithm: str = "descent",
    stop: Callable[[list[Solution]], bool] | None = None,
) -> list[Solution]:
    """Fit many penalties, each started from its neighbours.

    The path is swept from the strongest penalty to the weakest and back, keeping the better
    point.

    Parameters
    ----------
    problem : Problem
        The data.
    penalties : iterable of L0Fusion or Scope
        They may form a line or a grid.
    start : fit or list of fits, optional
        Where the first fit starts, as in `solve`.
    algorithm : {"descent", "search", "paper"}, default "descent"
        As for `solve`. "search" adds its local search at every point.
    stop : callable, optional
        Called with the solutions so far; the path ends when it returns True. Such a path is
        swept once, in the order given, and gives no warning about separated levels.

    Returns
    -------
    list of Solution
        One for each penalty, in the order given.

    Examples
    --------
    >>> import catopt
    >>> shops, sales = [["a"], ["a"], ["b"], ["b"], ["c"], ["c"]], [1.0, 1.2, 1.1, 1.3, 5.0, 5.2]
    >>> problem = catopt.Problem(shops, sales)
    >>> penalties = [catopt.L0Fusion(lam) for lam in (10, 0.1, 0.001)]
    >>> [fit.n_clusters for fit in catopt.solve_path(problem, penalties)]
    [1, 2, 3]
    """
    if not isinstance(penalties, Iterable):
        raise InputError(f"penalties must be a sequence of penalties, not {penalties!r}")
    penalties = list(penalties)
    fitter = checked_fitter(problem, penalties, algorithm)
    starts = starting_points(problem, start)
    if not penalties:
        return []
    places = _log_coordinates(penalties)
    in_given_order = stop is not None or algorithm == "paper"
    order = np.arange(len(penalties)) if in_given_order else np.lexsort(-places.T[::-1])
    penalties, places = [penalties[index] for index in order], places[order]

    earlier = _nearest_earlier(places)
    points: list[Point] = []
    solutions: list[Solution] = []
    for index, penalty in enumerate(penalties):
        if index:
            starts = [points[earlier[index]]]
        points.append(_fit(fitter, penalty, starts, algorithm))
        solutions.append(_scored(problem, penalty, points, solutions))
        if stop is not None and stop(solutions):
            break
    if stop is not None:
        return solutions
    if not in_given_order:
        _sweep_back(fitter, penalties, places, points, solutions)
    warn_if_separated(problem, *solutions[::-1])
    return [solutions[index] for index in np.argsort(order)]


def _fit(fitter: Fitter, penalty: FusionPenalty, starts: Sequence[Point], algorithm: str) -> Point:
    if algorithm == "search" or len(starts) > 1:
        return best_point(fitter, penalty, starts, algorithm)
    return fitter.descend(penalty, starts[0] if starts else fitter.origin(), PATH)


def _scored(
    problem: Problem, penalty: FusionPenalty, points: list[Point], solutions: list[Solution]
) -> Solution:
    """Score the last point. Neighbours often share a fit, and then they share its loss."""
    point = points[-1]
    if solutions:
        before = points[-2]
        if before.intercept == point.intercept and before.beta.tobytes() == point.beta.tobytes():
            return repriced(solutions[-1], penalty)
    return _solution(problem, penalty, point)


def _solution(problem: Problem, penalty: FusionPenalty, point: Point) -> Solution:
    return score(problem, penalty, point.beta, point.intercept, point.converged, point.loss)


def _sweep_back(
    fitter: Fitter,
    penalties: list[FusionPenalty],
    places: NDArray[np.float64],
    points: list[Point],
    solutions: list[Solution],
) -> None:
    """Descend again from the next weaker fit, wherever that looks like the better start."""
    problem, later = fitter.problem, _nearest_earlier(places[::-1])[::-1]
    for index in range(len(points) - 2, -1, -1):
        other = len(points) - 1 - later[index]
        own, theirs = solutions[index], solutions[other]
        penalty = penalties[index]
        same_scale = penalty.squared_error_scale == theirs.penalty.squared_error_scale
        if not same_scale or theirs.loss >= own.loss:
            continue
        # Descent seldom brings in two factors at once, though together they may pay.
        entering = np.count_nonzero(
            problem.layout.used(theirs.beta) > problem.layout.used(own.beta)
        )
        if 1 < entering <= 4 or (
            repriced(theirs, penalty).objective < own.objective * (1 - PATH.tolerance)
        ):
            point = fitter.descend(penalty, points[other], PATH)
            solution = _solution(problem, penalty, point)
            if solution.objective < own.objective:
                points[index], solutions[index] = point, solution


def _log_coordinates(penalties: Sequence[FusionPenalty]) -> NDArray[np.float64]:
    """On the scale on which grids are laid out. Penalties of several kinds are padded alike."""
    columns = itertools.zip_longest(*(penalty.coordinates() for penalty in penalties), fillvalue=0)
    return np.log(np.array(list(columns)).T + 1e-300)


def _nearest_earlier(places: NDArray[np.float64]) -> list[int]:
    """For each place, the last of the closest earlier ones: the workspace may still hold it."""
    nearest: list[int] = []
    for first in range(0, len(places), _BATCH):
        own = np.arange(first, min(first + _BATCH, len(places)))
        distances = np.abs(places[own, None] - places[: own[-1] + 1]).sum(axis=2)
        distances[own[:, None] <= np.arange(own[-1] + 1)] = np.inf
        closest = distances <= distances.min(axis=1, keepdims=True) * (1 + 1e-6)
        nearest += (own[-1] - closest[:, ::-1].argmax(axis=1)).tolist()
    return nearest
