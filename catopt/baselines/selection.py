"""The choice of a baseline's tuning parameters, through the code that tunes the estimators."""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from catopt.baselines.fit import BaselineFit, Rows
from catopt.errors import CatoptWarning, InputError
from catopt.heuristics import tuning
from catopt.heuristics.tuning.grids import as_values
from catopt.heuristics.tuning.scoring import CRITERIA
from catopt.model.problem import Problem

Candidate = dict[str, Any]
#: Yields the fit at each candidate in turn, so that it can be left once the scores have turned.
Walk = Callable[[Problem, Sequence[Candidate]], Iterator[Any]]

RULES = ("auto", "cv", "validation", *CRITERIA)


@dataclass(frozen=True)
class Selector:
    """The arguments that every tuned baseline shares."""

    validation: Rows | None
    seed: int
    rule: str
    folds: int
    keep_path: bool = False

    def __post_init__(self) -> None:
        if self.rule not in RULES:
            raise InputError(f"unknown tune {self.rule!r}: choose from {', '.join(RULES)}")
        if self.rule == "validation" and self.validation is None:
            raise InputError("tune='validation' needs validation rows")

    def select(
        self, problem: Problem, paths: list[list[Candidate]], walk: Walk, **options: Any
    ) -> BaselineFit:
        """The fit at the best candidate. `options` go to `tune`."""

        def fit_path(part: Problem, candidates: Sequence[Candidate], stop: Any) -> list[Any]:
            fits = []
            for fit in walk(part, candidates):
                fits.append(fit)
                if stop(fits):
                    break
            return fits

        if sum(map(len, paths)) == 1:
            fit = next(walk(problem, paths[0]))
        else:
            fit = tuning.tune(problem, paths, fit_path, **self._scoring(problem), **options).fit
        if not fit.converged:
            warnings.warn(f"the fit at {fit.chosen} did not converge", CatoptWarning, stacklevel=3)
        if self.keep_path:
            fit = replace(fit, path=[point for path in paths for point in walk(problem, path)])
        return fit

    def _scoring(self, problem: Problem) -> dict[str, Any]:
        if self.rule in CRITERIA:
            return {"criterion": self.rule}
        rows = self.validation
        if self.rule == "cv" or rows is None:
            return {"cv": self.folds, "random_state": self.seed}
        optional = (getattr(rows, name, None) for name in ("sample_weight", "offset"))
        return {"validation": tuning.HeldOut.encode(problem, rows.X, rows.y, *optional)}


def given_values(name: str, given: Any) -> list[float]:
    """A parameter's values, largest first. None gives none."""
    values = as_values(name, given)
    if not all(0 <= value < math.inf for value in values):
        raise InputError(f"{name} must be finite and non-negative, not {given!r}")
    return values


def ladder(top: float, depth: float = 1e-3, length: int = 50) -> list[float]:
    """From `top` down to `depth` times that, evenly in the logarithm."""
    return np.geomspace(top, top * depth, length).tolist() if top > 0 else [0.0]
