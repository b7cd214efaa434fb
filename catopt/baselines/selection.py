"""The choice of a baseline's tuning parameters, through the code that tunes the estimators."""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from catopt.baselines.fit import BaselineFit, Rows
from catopt.errors import CatoptWarning, InputError
from catopt.heuristics.tuning.selection import Selection
from catopt.model.penalties.grids import as_values
from catopt.model.problem import Problem

Candidate = dict[str, Any]
#: Yields the fit at each candidate in turn, so that it can be left once the scores have turned.
Walk = Callable[[Problem, Sequence[Candidate]], Iterator[Any]]


@dataclass(frozen=True)
class Selector:
    """The arguments that every tuned baseline shares."""

    validation: Rows | None
    seed: int
    rule: str
    folds: int
    keep_path: bool = False

    def select(
        self,
        problem: Problem,
        paths: list[list[Candidate]],
        walk: Walk,
        polish: Callable[[Candidate, Any], BaselineFit] | None = None,
        **options: Any,
    ) -> BaselineFit:
        """The fit at the best candidate, after any `polish`. `options` go to `tune`."""

        def fit_path(part: Problem, candidates: Sequence[Candidate], stop: Any) -> list[Any]:
            fits = []
            for fit in walk(part, candidates):
                fits.append(fit)
                if stop(fits):
                    break
            return fits

        selection = Selection.by_rule(self.rule, problem, self.validation, self.folds, self.seed)
        candidate, fit, _ = selection.choose(problem, paths, fit_path, **options)
        if polish is not None:
            fit = polish(candidate, fit)
        if not fit.converged:
            warnings.warn(f"the fit at {fit.chosen} did not converge", CatoptWarning, stacklevel=3)
        if self.keep_path:
            fit = replace(fit, path=[point for path in paths for point in walk(problem, path)])
        return fit


def given_values(name: str, given: Any) -> list[float]:
    """A parameter's values, largest first. None gives none."""
    values = as_values(name, given)
    if not all(0 <= value < math.inf for value in values):
        raise InputError(f"{name} must be finite and non-negative, not {given!r}")
    return values


def ladder(top: float, depth: float = 1e-3, length: int = 50) -> list[float]:
    """From `top` down to `depth` times that, evenly in the logarithm."""
    return np.geomspace(top, top * depth, length).tolist() if top > 0 else [0.0]
