"""The fit to all rows, which must be a model of the kind that was scored."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from catopt.errors import CatoptWarning, InputError
from catopt.heuristics.tuning.results import NEAR_TIE, tied_run

MAX_REFINEMENTS = 3
# How far past the chosen penalty to look for the model that the folds found there.
MAX_DETOUR = 6


class FinalFit:
    """Picks a step of the winning path.

    Parameters
    ----------
    table
        That path's columns of scores, by step.
    fit_to
        Gives the path's fits to all rows, through the given step if the solver gets there.
    rescore
        Scores a fit to all rows as the candidates were scored.
    """

    def __init__(
        self,
        table: Mapping[str, Any],
        candidates: Sequence[Any],
        fit_to: Callable[[int], Sequence[Any]],
        rescore: Callable[[Any], float],
    ) -> None:
        self.candidates, self.fit_to, self.rescore = candidates, fit_to, rescore
        self.scores, self.errors, self.dimensions = (
            table[name] for name in ("score", "score_se", "dimension")
        )

    def choose(self, good: list[int], refine: Callable[[Any, Any], Any] | None) -> tuple[int, Any]:
        """A step and its fit, given the steps that score well enough, most penalised first."""
        best = good[0]
        run = tied_run(self.scores, self.dimensions, best)
        fits = self.fit_to(run[-1])
        if len(fits) <= best:
            raise InputError(
                f"the path on all rows ended before the chosen {self.candidates[best]}"
            )
        # At either end of a run of ties, other rows or a closer search can tip the fit into
        # another model. A run that starts the path has no end on that side.
        middle = (run[0] + run[-1]) / 2 if run[0] else 0
        steps = sorted(
            run[: len(fits) - run[0]],
            key=lambda step: (self._distance(fits[step], best), abs(step - middle)),
        )
        if self._falls_short(fits[steps[0]], best):
            fits = self.fit_to(run[-1] + MAX_DETOUR)
            steps = self._detour(fits, best, range(run[0], run[-1] + MAX_DETOUR + 1)) or steps
        step, fit = steps[0], fits[steps[0]]
        if refine is not None:
            others = [*steps[1:], *(other for other in good if other > run[-1])]
            step, fit = self._refined(fit, [step, *others], refine)
        margin = self.errors[best] + NEAR_TIE * abs(self.scores[best])
        if self.rescore(fit) > self.scores[best] + margin:
            warnings.warn(
                f"the final fit at {self.candidates[step]} scores more than a standard error "
                "worse than the fits that chose it: try a smaller penalty, or another algorithm",
                CatoptWarning,
                stacklevel=3,
            )
        return step, fit

    def _distance(self, fit: Any, best: int) -> float:
        """In parameters, from the fits that were scored. Some fits do not count theirs."""
        return float(np.nan_to_num(abs(fit.dimension - self.dimensions[best])))

    def _falls_short(self, fit: Any, best: int) -> bool:
        """Whether a fit that has seen the held-out rows does worse on them than those that had not.

        One of no fewer parameters can do so by chance, so it must be clearly worse.
        """
        margin = NEAR_TIE * abs(self.scores[best])
        if not fit.dimension < self.dimensions[best]:
            margin += self.errors[best]
        return bool(self.rescore(fit) > self.scores[best] + margin)

    def _detour(self, fits: Sequence[Any], best: int, steps: range) -> list[int]:
        """The first step at which the fit to all rows finds what the folds found, if any does."""
        for step in steps[: len(fits) - steps[0]]:
            # A larger model may have caught up by fitting noise, so it needs a score of its own.
            is_sound = fits[step].dimension < self.dimensions[best] + 1 or (
                self.scores[step] <= self.scores[best] + self.errors[best]
            )
            is_scored = not math.isnan(self.scores[step])
            if is_scored and is_sound and not self._falls_short(fits[step], best):
                return [step]
        return []

    def _refined(
        self, start: Any, steps: list[int], refine: Callable[[Any, Any], Any]
    ) -> tuple[int, Any]:
        """A closer search may find that a smaller model is optimal. Then try the next step."""
        for step in steps[:MAX_REFINEMENTS]:
            fit = refine(self.candidates[step], start)
            if not fit.dimension < start.dimension:
                break
        return step, fit
