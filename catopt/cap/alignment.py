"""Cross-validation that aligns the folds' paths by the penalty's value, as the paper's does."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from catopt.cap.fitting import lam_max
from catopt.cap.objective import CAPObjective
from catopt.cap.penalty import CAP
from catopt.cap.solution import CAPSolution
from catopt.errors import InputError
from catopt.model.problem import Problem

#: As `solve_path`: (problem, penalties, stop=...) → their fits.
FitPath = Callable[..., list[CAPSolution]]
ALIGNMENTS = ("lam", "penalty")
_MAX_PASSES = 8
_TOLERANCE = 1e-4  # of the largest lam


def aligned(whole: Problem, grid: Sequence[CAP], fit_path: FitPath, align: str) -> FitPath:
    """`fit_path`, for folds of `whole` and penalties from `grid`.

    Under "penalty", a fold's fit is the one whose penalty at `lam` = 1 is as large as that of the
    fit to all rows. A fold's path is not followed below the grid's last `lam`.
    """
    if align not in ALIGNMENTS:
        raise InputError(f"align must be 'lam' or 'penalty', not {align!r}")
    if align == "lam" or len(grid) == 1:
        return fit_path
    places = {penalty.lam: place for place, penalty in enumerate(grid)}
    known = fit_path(whole, grid)
    sizes = _sizes(whole, known)

    def fit_aligned(part: Problem, penalties: Sequence[CAP], stop: Any) -> list[CAPSolution]:
        asked = [places[penalty.lam] for penalty in penalties]
        if part is not whole:
            wanted = [sizes[place] for place in asked]
            return fit_path(part, _of_sizes(part, grid, fit_path, wanted), stop=stop)
        fits = [known[place] for place in asked]
        return next((fits[:count] for count in range(1, len(fits)) if stop(fits[:count])), fits)

    return fit_aligned


def _of_sizes(
    problem: Problem, grid: Sequence[CAP], fit_path: FitPath, wanted: list[float]
) -> list[CAP]:
    """The penalties whose fits have the wanted sizes, by interpolating along the path."""
    known: dict[float, float] = {}
    penalties, found = list(grid), np.full(len(wanted), np.inf)
    if (top := lam_max(problem, grid[0])) > 0:
        penalties.insert(0, grid[0].at(top))
    for _ in range(_MAX_PASSES):
        sizes = _sizes(problem, fit_path(problem, penalties))
        known |= {penalty.lam: size for penalty, size in zip(penalties, sizes, strict=True)}
        lams = sorted(known, reverse=True)
        # Sizes rise as lam falls, but for the solver's tolerance.
        rising = np.maximum.accumulate([known[lam] for lam in lams])
        last, found = found, np.interp(wanted, rising, lams)
        penalties = [grid[0].at(lam) for lam in found.tolist()]
        if np.abs(found - last).max() <= _TOLERANCE * found.max():
            break
    return penalties


def _sizes(problem: Problem, fits: Sequence[CAPSolution]) -> list[float]:
    objective = CAPObjective(problem, fits[0].penalty.at(1))
    return [objective.size(objective.groups.rescale(fit.beta)) for fit in fits]
