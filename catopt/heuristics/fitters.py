"""Chooses the descent that suits a problem, in the units that a penalty sees."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from catopt.heuristics.descent import QUICK, REFIT, Effort, Fitter, Point
from catopt.heuristics.newton import NewtonFitter
from catopt.model.families import Vector
from catopt.model.objective import score
from catopt.model.penalties import NO_PENALTY, FusionPenalty
from catopt.model.problem import Problem
from catopt.model.solution import Solution


def fitter_for(
    problem: Problem,
    deadline: float = math.inf,
    kind: Callable[[Problem, float], Fitter] | None = None,
) -> Fitter:
    kind = kind or (Fitter if problem.family.is_least_squares else NewtonFitter)
    if problem.schema.numeric:
        return _Standardizing(problem, deadline, kind)
    return kind(problem, deadline)


def fit_partition(problem: Problem, labels: Vector) -> Solution:
    """The fit with no penalty in which a factor's equal labels share a value, and zeros stay.

    It need not have the factors' shapes.
    """
    fitter = fitter_for(problem := problem.unshaped if labels.any() else problem)
    # Shrunk, the labels start the fit from zero, so that aliased effects get no arbitrary part.
    point = fitter.origin()._replace(beta=labels * 1e-100)
    if labels.any():
        point = fitter.descend(NO_PENALTY, point, REFIT)
    return score(problem, NO_PENALTY, point.beta, point.intercept, point.converged)


def fitted_mean(problem: Problem, terms: NDArray[np.bool_]) -> Vector:
    """Each row's expected response, when these terms alone are fitted with no penalty."""
    layout = problem.layout
    fit = fit_partition(problem, terms[layout.term_of] * np.arange(1.0, layout.size + 1))
    return problem.family.mean(problem.with_offset(fit.linear_predictor(problem.data)))


class _Standardizing(Fitter):
    """The kernels charge all coefficients alike, so a standardising penalty gets scaled columns."""

    def __init__(
        self, problem: Problem, deadline: float, kind: Callable[[Problem, float], Fitter]
    ) -> None:
        super().__init__(problem, deadline)
        self._kind, self._unscaled = kind, kind(problem, deadline)
        self._last: tuple[Point, Point] | None = None  # as it was returned, and as it was found

    @cached_property
    def _scaled(self) -> Fitter:
        return self._kind(self.problem.standardized, self.deadline)

    def origin(self) -> Point:
        return self._unscaled.origin()

    def descend(
        self,
        penalty: FusionPenalty,
        start: Point,
        effort: Effort = QUICK,
        frozen: Sequence[int] = (),
    ) -> Point:
        (self._scaled if penalty.needs_deviations else self._unscaled).deadline = self.deadline
        if not penalty.needs_deviations:
            return self._unscaled.descend(penalty, start, effort, frozen)
        scales = self.problem.layout.standard_scales
        # A fitter that is given its own last point need not evaluate it again.
        if self._last is not None and self._last[0] is start:
            start = self._last[1]
        else:
            start = start._replace(beta=start.beta * scales)
        found = self._scaled.descend(penalty, start, effort, frozen)
        self._last = found._replace(beta=found.beta / scales), found
        return self._last[0]
