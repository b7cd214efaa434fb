"""Many fits, each warm-started from its neighbours."""

import itertools
from collections.abc import Callable, Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from catopt.errors import InputError
from catopt.heuristics.descent import PATH, Fitter, Point
from catopt.heuristics.separation import warn_if_separated
from catopt.heuristics.solve import Start, best_point, checked_fitter, starting_points
from catopt.kernels.neighbours import earlier_neighbours
from catopt.model.objective import repriced, score
from catopt.model.penalties import FusionPenalty
from catopt.model.problem import Problem
from catopt.model.solution import Solution

# From a start of more than this multiple of the objective, descent is slow and seldom wins.
_FAR = 2.0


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

    earlier = earlier_neighbours(places)
    points: list[Point] = []
    solutions: list[Solution] = []
    for index, penalty in enumerate(penalties):
        if index:
            near = earlier[index][: 1 if algorithm == "paper" else None]
            starts = [points[place := _best_neighbour(penalty, near, solutions)]]
        points.append(point := _fit(fitter, penalty, starts, algorithm))
        # Neighbours often share a fit, and then they share its loss.
        if index and _is_same(point, starts[0]):
            solutions.append(repriced(solutions[place], penalty))
        else:
            solutions.append(_solution(problem, penalty, point))
        if stop is not None and stop(solutions):
            break
    if stop is not None:
        return solutions
    if not in_given_order:
        _sweep_back(fitter, penalties, places, points, solutions)
    warn_if_separated(problem, *solutions[::-1])
    return [solutions[index] for index in np.argsort(order)]


def fit_afresh(problem: Problem, penalty: FusionPenalty) -> Solution:
    """By descent from the empty model, down a short path."""
    penalties = [penalty.scaled(times) for times in (64, 16, 4, 2)]
    return solve_path(problem, [*penalties, penalty], stop=lambda _: False)[-1]


def _fit(fitter: Fitter, penalty: FusionPenalty, starts: Sequence[Point], algorithm: str) -> Point:
    if algorithm == "search" or len(starts) > 1:
        return best_point(fitter, penalty, starts, algorithm)
    return fitter.descend(penalty, starts[0] if starts else fitter.origin(), PATH)


def _best_neighbour(penalty: FusionPenalty, near: list[int], solutions: list[Solution]) -> int:
    if solutions[near[0]].beta is solutions[near[-1]].beta:
        return near[0]
    return min(near, key=lambda place: repriced(solutions[place], penalty).objective)


def _is_same(point: Point, other: Point) -> bool:
    is_alike = point.intercept == other.intercept and point.converged == other.converged
    return is_alike and point.beta.tobytes() == other.beta.tobytes()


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
    problem, later = fitter.problem, earlier_neighbours(places[::-1])[::-1]
    for index in range(len(points) - 2, -1, -1):
        other = len(points) - 1 - later[index][0]
        own, theirs = solutions[index], solutions[other]
        penalty = penalties[index]
        same_scale = penalty.squared_error_scale == theirs.penalty.squared_error_scale
        if not same_scale or theirs.loss >= own.loss:
            continue
        if _is_promising(repriced(theirs, penalty), own):
            point = fitter.descend(penalty, points[other], PATH)
            solution = _solution(problem, penalty, point)
            if solution.objective < own.objective:
                points[index], solutions[index] = point, solution


def _is_promising(start: Solution, own: Solution) -> bool:
    if start.objective < own.objective * (1 - PATH.tolerance):
        return True
    layout = own.layout
    floor = own.penalty.floor(layout)
    if start.objective - floor > _FAR * (own.objective - floor):
        return False
    # Descent seldom brings in two factors at once, though together they may pay.
    return 1 < int(np.count_nonzero(layout.used(start.beta) > layout.used(own.beta))) <= 4


def _log_coordinates(penalties: Sequence[FusionPenalty]) -> NDArray[np.float64]:
    """On the scale on which grids are laid out. Penalties of several kinds are padded alike."""
    columns = itertools.zip_longest(*(penalty.coordinates() for penalty in penalties), fillvalue=0)
    return np.log(np.array(list(columns)).T + 1e-300)
