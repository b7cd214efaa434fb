"""Sets the compiled Newton steps up for a problem of any family but least squares."""

import math
import time
from collections.abc import Sequence
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from catopt.heuristics.descent import QUICK, Effort, Fitter, Point
from catopt.heuristics.separation import SEPARATION_CAP, capped_responses, rarity
from catopt.kernels.fusion.newton import Newton
from catopt.kernels.likelihood import Likelihood
from catopt.model.penalties import FusionPenalty
from catopt.model.problem import Problem

_EPSILON = float(np.finfo(float).eps)
# A loss is reported only if its rounding error is below this fraction of it.
_PRECISION = 1e-13


class _Prepared(NamedTuple):
    """What all fits to one problem share."""

    likelihood: Likelihood
    null_intercept: float
    negligible: float
    noise: float


_PREPARED: WeakKeyDictionary[Problem, _Prepared] = WeakKeyDictionary()


def prepared(problem: Problem) -> _Prepared:
    if (known := _PREPARED.get(problem)) is not None:
        return known
    rows, loss = problem.pooled(), problem.family.kernel()
    margin = SEPARATION_CAP * rarity(rows)
    intercept = rows.best_intercept(margin=margin)
    # Pooling and the kernel each leave out a constant, which the loss at any one point gives.
    null_loss = problem.loss(problem.with_offset(np.full(problem.n_rows, intercept)))
    losses = loss.losses(rows.y, rows.with_offset(np.full(rows.n_rows, intercept)))
    constant = null_loss - float(losses @ rows.weights)
    noise = _EPSILON * (float(np.abs(losses) @ rows.weights) + abs(null_loss))
    capped = capped_responses(rows, margin)
    likelihood = Likelihood(
        loss, rows.design, rows.y, capped, rows.weights, rows.offset, constant, rows.is_tall
    )
    return _PREPARED.setdefault(problem, _Prepared(likelihood, intercept, margin, noise))


class NewtonFitter(Fitter):
    def __init__(self, problem: Problem, deadline: float = math.inf) -> None:
        super().__init__(problem, deadline)
        self._shared = prepared(problem)
        self._newton: Newton | None = None

    def origin(self) -> Point:
        return Point(np.zeros(self.problem.layout.size), self._shared.null_intercept)

    def descend(
        self,
        penalty: FusionPenalty,
        start: Point,
        effort: Effort = QUICK,
        frozen: Sequence[int] = (),
    ) -> Point:
        if self._newton is None:
            (likelihood, *numbers), rows = self._shared, self.problem.pooled()
            self._newton = Newton(likelihood, rows.layout, rows.is_tall, *numbers)
        seconds = self.deadline - time.monotonic()
        beta, intercept, objective, converged, loss = self._newton.improve(
            start.beta,
            start.intercept,
            penalty.kernel_for(self.problem.layout),
            effort,
            seconds,
            frozen,
        )
        is_precise = self._shared.noise < _PRECISION * loss
        return Point(beta, intercept, objective, converged, loss if is_precise else None)
