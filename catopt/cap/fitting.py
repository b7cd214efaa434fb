"""Fits under a CAP penalty, one at a time or along a path."""

import itertools
import numbers
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any, Literal, get_args

import numpy as np

from catopt.cap.blasso import blasso_path
from catopt.cap.descent import DescentSolver, null_fit
from catopt.cap.exact_path import exact_path
from catopt.cap.freedom import degrees_of_freedom
from catopt.cap.objective import CAPObjective, check_arguments
from catopt.cap.penalty import CAP
from catopt.cap.solution import CAPSolution
from catopt.errors import CatoptWarning, InputError, check_count
from catopt.heuristics.separation import can_separate
from catopt.model.problem import Problem

Algorithm = Literal["auto", "descent", "exact", "blasso"]
ALGORITHMS = get_args(Algorithm)
N_LAMS, LAM_RATIO = 60, 1e-5
TOL = 1e-8
# Log-odds beyond this, from unpenalised columns alone, mean that those separate the classes.
SEPARATED = 12.0


def solve(problem: Problem, penalty: CAP, start: Any = None, *, tol: float = TOL) -> CAPSolution:
    """Minimise the loss plus a CAP penalty.

    The loss is half the mean squared error, or the family's mean loss. An overall norm above 1 is
    fitted approximately, by BLasso.

    Parameters
    ----------
    problem : Problem
        The data, of any family.
    penalty : CAP
        The penalty.
    start : fit, optional
        Where descent starts: one fit of a kind that `catopt.solve` takes.
    tol : float, default 1e-8
        Descent ends at a duality gap of this fraction of the objective.

    Returns
    -------
    CAPSolution
        The fit. Its `duality_gap` bounds how far its objective is above the optimum.

    Examples
    --------
    >>> from catopt import Problem, cap
    >>> X = {"a": [1.0, 1.0, -1.0, -1.0], "b": [1.0, -1.0, 1.0, -1.0]}
    >>> problem = Problem(X, [2.25, 1.75, -1.75, -2.25])  # y = 2·a + 0.25·b
    >>> fit = cap.solve(problem, cap.CAP(lam=0.5))
    >>> round(float(fit.coef["a"]), 3), float(fit.coef["b"])
    (1.5, 0.0)
    """
    return solve_path(problem, [penalty], start, tol=tol)[0]


def solve_path(
    problem: Problem,
    penalties: Iterable[CAP],
    start: Any = None,
    *,
    algorithm: str = "auto",
    tol: float = TOL,
    df: bool = False,
    stop: Callable[[list[CAPSolution]], bool] | None = None,
) -> list[CAPSolution]:
    """Fit each of several CAP penalties, in the order given.

    Parameters
    ----------
    problem : Problem
        The data, of any family.
    penalties : iterable of CAP
        The penalties, as from `lam_grid`. Falling `lam` is the fastest.
    start : fit, optional
        Where descent starts. Later fits start from the ones before them.
    algorithm : {"auto", "descent", "exact", "blasso"}, default "auto"
        "exact" and "blasso" read the fits off `exact_path` and `blasso_path`. "auto" is descent, or
        BLasso for an overall norm above 1.
    tol : float, default 1e-8
        Descent ends at a duality gap of this fraction of the objective.
    df : bool, default False
        Also give each solution its degrees of freedom.
    stop : callable, optional
        Called with the solutions so far. The path ends when it returns true.

    Returns
    -------
    list of CAPSolution
        One solution per penalty, or fewer if `stop` ended the path.

    Examples
    --------
    >>> from catopt import Problem, cap
    >>> X = {"a": [1.0, 1.0, -1.0, -1.0], "b": [1.0, -1.0, 1.0, -1.0]}
    >>> problem = Problem(X, [2.25, 1.75, -1.75, -2.25])  # y = 2·a + 0.25·b
    >>> fits = cap.solve_path(problem, [cap.CAP(lam) for lam in (3.0, 1.0, 0.1)])
    >>> [[round(float(value), 3) for value in fit.beta] for fit in fits]
    [[0.0, 0.0], [1.0, 0.0], [1.9, 0.15]]
    """
    if algorithm not in ALGORITHMS:
        raise InputError(f"unknown algorithm {algorithm!r}: choose from {', '.join(ALGORITHMS)}")
    if not isinstance(tol, numbers.Real) or not 1e-14 <= tol < 1:
        raise InputError(f"tol must be from 1e-14 to below 1, not {tol!r}")
    if not isinstance(penalties, Iterable):
        raise InputError(f"penalties must be a sequence of CAP penalties, not {penalties!r}")
    penalties = list(penalties)
    for penalty in penalties:
        check_arguments(problem, penalty)
    solutions: list[CAPSolution] = []
    for _, run in itertools.groupby(penalties, lambda p: vars(p) | {"lam": p.lam > 0}):
        warm = solutions[-1] if solutions else start
        for solution in _fits(problem, list(run), warm, algorithm, tol):
            if df:
                solution = replace(solution, df=degrees_of_freedom(problem, solution))
            solutions.append(solution)
            if stop is not None and stop(solutions):
                return solutions
    return solutions


def _fits(
    problem: Problem, penalties: list[CAP], start: Any, algorithm: str, tol: float
) -> Iterator[CAPSolution]:
    """The fits of penalties that differ only in `lam`."""
    least = min(penalties, key=lambda penalty: penalty.lam)
    is_smooth = least.overall_norm > 1 and least.lam > 0
    if is_smooth and algorithm == "descent":
        raise InputError("descent needs overall_norm=1: use the algorithm 'blasso'")
    if is_smooth or algorithm in ("exact", "blasso"):
        path = exact_path(problem, least) if algorithm == "exact" else blasso_path(problem, least)
        yield from (path.at(penalty.lam) for penalty in penalties)
        return
    objective = CAPObjective(problem, least)
    _warn_of_separation(objective)
    solver = DescentSolver(objective, tol, None if start is None else objective.point(start))
    for penalty in penalties:
        solution = solver.solve(penalty)
        if not solution.converged:
            message = f"the fit of {penalty} stopped at a duality gap of {solution.duality_gap:.2g}"
            warnings.warn(message, CatoptWarning, stacklevel=3)
        yield solution


def _warn_of_separation(objective: CAPObjective) -> None:
    problem = objective.problem
    if can_separate(problem) and len(objective.groups.free):
        effects = problem.design.times(null_fit(objective).beta * objective.groups.units)
        if np.ptp(effects) > 2 * SEPARATED:
            warnings.warn(
                "unpenalised columns all but separate the classes or the zeros, so their "
                "coefficients may be set by tol and not by the data: put them in a group, with lam "
                "above zero",
                CatoptWarning,
                stacklevel=4,
            )


def lam_max(problem: Problem, penalty: CAP) -> float:
    """The least `lam` at which every group is zero, were the overall norm 1.

    Parameters
    ----------
    problem : Problem
        The data, of any family.
    penalty : CAP
        Gives the groups, norms and weights. Its `lam` is ignored.

    Returns
    -------
    float
        The value of `lam` at which a path starts.
    """
    check_arguments(problem, penalty)
    objective = CAPObjective(problem, penalty.at(1))
    return objective.dual_norm(objective.loss.dual(null_fit(objective))[0])


def lam_grid(
    problem: Problem, penalty: CAP, n_lams: int = N_LAMS, ratio: float = LAM_RATIO
) -> list[CAP]:
    """The penalty at `n_lams` values of `lam`, evenly in logs from `lam_max` to `ratio` of it.

    Parameters
    ----------
    problem : Problem
        The data, of any family.
    penalty : CAP
        Gives the groups, norms and weights. Its `lam` is ignored.
    n_lams : int, default 60
        The number of values, at least 2.
    ratio : float, default 1e-5
        The last `lam` over the first, between 0 and 1.

    Returns
    -------
    list of CAP
        The penalties, with `lam` falling. If `lam_max` is zero there is just one, at `lam` = 1.
    """
    check_count("n_lams", n_lams, least=2)
    if not isinstance(ratio, numbers.Real) or not 0 < ratio < 1:
        raise InputError(f"ratio must be between 0 and 1, not {ratio!r}")
    top = lam_max(problem, penalty)
    if top == 0:  # the gradient is zero, so every positive lam gives the same fit
        return [penalty.at(1)]
    return [penalty.at(lam) for lam in np.geomspace(top, top * ratio, n_lams)]
