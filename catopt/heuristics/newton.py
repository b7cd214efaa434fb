"""Proximal Newton steps for every family but least squares, where the penalty is not convex."""

import math
import time
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from catopt.heuristics.descent import QUICK, Effort, Fitter, Point
from catopt.heuristics.separation import SEPARATION_CAP, pure_levels, rarity
from catopt.kernels.fusion.descent import Descent
from catopt.kernels.quadratic import Quadratic
from catopt.model.families import Vector
from catopt.model.penalties import FusionPenalty
from catopt.model.problem import Problem
from catopt.model.quadratic import quadratic_from_gram, quadratic_from_rows

_MAX_STEPS = 200
_MAX_DAMPING = 1e8
# A row's curvature changes by at most e to the power of the change in its predictor.
_STALE = 0.4
# A step that overshoots to where the loss is flat can still lower it, and would never be undone.
_MAX_LEAP = 30


class _Evaluated(NamedTuple):
    point: Point
    eta: Vector  # without the offset
    mean: Vector
    loss: float


class _Curvature(NamedTuple):
    eta: Vector  # where it was taken
    damping: float
    weights: Vector
    total: float
    sums: Vector  # Xᵀ·weights
    gram: Vector | None


class NewtonFitter(Fitter):
    """Descends on quadratic models of the loss. A step that raises the objective is never taken.

    The penalties are not convex, so a rejected step is not shortened: it is solved again on a
    model with more curvature, which in the limit lies above the loss.
    """

    def __init__(self, problem: Problem, deadline: float = math.inf) -> None:
        super().__init__(problem, deadline)
        self._rows = problem = problem.pooled()
        low, high = problem.family.limits
        margin = SEPARATION_CAP * rarity(problem)
        self._negligible = margin
        rows = pure_levels(problem).any(axis=0).astype(float)
        in_pure_level = problem.design.times(np.pad(rows, (0, len(problem.schema.numeric)))) > 0
        in_pure_level |= np.ptp(problem.y) == 0
        is_capped = in_pure_level & ((problem.y == low) | (problem.y == high))
        self._response = np.where(is_capped, problem.y.clip(low + margin, high - margin), problem.y)
        self._last: _Evaluated | None = None
        self._curved: _Curvature | None = None
        self._modelled: tuple[Vector, Quadratic, float] | None = None

    def origin(self) -> Point:
        rows = self._rows
        return Point(np.zeros(rows.layout.size), rows.best_intercept(margin=self._negligible))

    def descend(
        self,
        penalty: FusionPenalty,
        start: Point,
        effort: Effort = QUICK,
        frozen: Sequence[int] = (),
    ) -> Point:
        last, floor = self._last, penalty.floor(self._rows.layout)
        if last is not None and last.point.beta is start.beta:
            current = self._priced(penalty, last)
        else:
            current = self._evaluate(penalty, start.beta, start.intercept)
        # The next step replaces this model, so it is not worth solving to the end.
        effort = effort._replace(rounds=min(effort.rounds, 3), precision=0.1 * effort.newton)
        values_only = effort._replace(rounds=0, refit_first=True, exact=False)
        damping, converged = 0.0, False
        for _ in range(_MAX_STEPS):
            if time.monotonic() > self.deadline or damping > _MAX_DAMPING:
                break
            before = current.point.estimate
            enough = effort.newton * (abs(before - floor) + self._negligible)
            trial = self._step(penalty, current, damping, effort, frozen)
            if not trial.point.estimate <= before + enough:
                damping = max(4 * damping, 0.25)
                continue
            current = trial if trial.point.estimate <= before else current
            if damping:  # damping slows the values down, so they get a full step of their own
                trial = self._step(penalty, current, 0.0, values_only, frozen)
                if trial.point.estimate <= current.point.estimate + enough:
                    current = min(current, trial, key=lambda option: option.point.estimate)
                else:
                    damping /= 8
            # With no loss left, the classes are separated and the steps would never end.
            if before - current.point.estimate <= enough or abs(current.loss) < self._negligible:
                converged = True
                break
        self._last = current
        return current.point._replace(converged=converged)

    def _evaluate(self, penalty: FusionPenalty, beta: Vector, intercept: float) -> _Evaluated:
        problem = self._rows
        eta = problem.design.times(beta) + intercept
        loss, mean = problem.evaluate(problem.with_offset(eta))
        return self._priced(penalty, _Evaluated(Point(beta, intercept), eta, mean, loss))

    def _priced(self, penalty: FusionPenalty, at: _Evaluated) -> _Evaluated:
        objective = at.loss + penalty.value(self._rows.layout, at.point.beta)
        return at._replace(point=at.point._replace(estimate=objective))

    def _step(
        self,
        penalty: FusionPenalty,
        at: _Evaluated,
        damping: float,
        effort: Effort,
        frozen: Sequence[int],
    ) -> _Evaluated:
        curved, model, neg_gradient = self._model_at(at, damping)
        if self._engine is None:
            self._engine = Descent(model, self._rows.layout)
        self._engine.load(at.point.beta, model, 2 * abs(at.loss))
        self._run(self._engine, penalty, 0.5, effort, frozen)
        beta = self._engine.coefficients
        shift = (neg_gradient - float(curved.sums @ (beta - at.point.beta))) / curved.total
        if abs(shift) < 1e-12 and np.array_equal(beta, at.point.beta):
            return at
        trial = self._evaluate(penalty, beta, at.point.intercept + shift)
        if np.ptp(trial.eta) > 2 * np.ptp(at.eta) + _MAX_LEAP:
            return trial._replace(point=trial.point._replace(estimate=math.inf))
        return trial

    def _model_at(self, at: _Evaluated, damping: float) -> tuple[_Curvature, Quadratic, float]:
        """The quadratic model of the loss, and the negative gradient in the intercept."""
        old, known = self._curved, self._modelled
        if old is not None and known is not None and known[0] is at.eta and old.damping == damping:
            return old, known[1], known[2]
        design, curved = self._rows.design, self._curvature_at(at, damping)
        neg_gradients = self._rows.family.gradient(self._response, at.mean)
        neg_gradients *= -self._rows.weights
        neg_gradient, size = float(neg_gradients.sum()), 2 * abs(at.loss)
        if curved.gram is None:
            neg_gradients += curved.weights * at.eta
            neg_gradients -= curved.weights * (neg_gradients.sum() / curved.total)
            model = quadratic_from_rows(design, curved.weights, curved.sums, neg_gradients, size)
        else:
            cross = design.transposed_times(neg_gradients) - curved.sums * (
                neg_gradient / curved.total
            )
            cross += curved.gram @ at.point.beta
            model = quadratic_from_gram(design, curved.sums, curved.total, curved.gram, cross, size)
        self._modelled = at.eta, model, neg_gradient
        return curved, model, neg_gradient

    def _curvature_at(self, at: _Evaluated, damping: float) -> _Curvature:
        """A Gram matrix costs many gradients, so it is kept while the predictor stays near."""
        problem, old = self._rows, self._curved
        if (
            old is not None
            and old.gram is not None
            and old.damping == damping
            and np.abs(at.eta - old.eta).max() < _STALE
        ):
            return old
        curvature = problem.family.curvature(self._response, at.mean)
        typical = max(float(curvature @ problem.weights), self._negligible)
        weights = problem.weights * (curvature + (damping + 1e-9) * typical)
        sums = problem.design.transposed_times(weights)
        gram = problem.design.gram(weights, sums) if problem.is_tall else None
        self._curved = _Curvature(at.eta, damping, weights, float(weights.sum()), sums, gram)
        return self._curved
