"""Proximal Newton steps for the binomial and Poisson families."""

import math
import time
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from catopt.errors import CatoptWarning
from catopt.heuristics.descent import (
    QUICK,
    Effort,
    Fitter,
    Point,
    quadratic_from_gram,
    quadratic_from_rows,
)
from catopt.kernels.descent import Descent
from catopt.model.families import Vector
from catopt.model.penalties import Penalty
from catopt.model.problem import Problem
from catopt.model.solution import Solution

# A level whose rows are all of one class (or all zero counts) has no finite best effect. Its rows
# pull the fitted mean only to within this of their response, which caps its log odds near ±13.8.
SEPARATION_CAP = 1e-6
_MAX_STEPS = 200
_MAX_DAMPING = 1e8


class _Evaluated(NamedTuple):
    point: Point
    eta: Vector  # without the offset
    mean: Vector
    loss: float


class NewtonFitter(Fitter):
    """Descends on quadratic models of the loss. A step that raises the objective is never taken.

    The penalties are not convex, so a rejected step is not shortened: it is solved again on a
    model with more curvature, which in the limit lies above the loss.
    """

    def __init__(self, problem: Problem, deadline: float = math.inf) -> None:
        super().__init__(problem, deadline)
        low, high = problem.family.limits()
        margin = SEPARATION_CAP * (1.0 if high < np.inf else float(problem.y.max()) or 1.0)
        self._range = low + margin, high - margin
        rows = separated_levels(problem, np.arange(problem.layout.n_levels)).astype(float)
        in_pure_level = problem.design.times(np.pad(rows, (0, len(problem.schema.numeric)))) > 0
        in_pure_level |= np.ptp(problem.y) == 0
        self._response = np.where(in_pure_level, problem.y.clip(*self._range), problem.y)
        self._last: _Evaluated | None = None

    def origin(self) -> Point:
        problem = self.problem
        intercept = problem.family.link(float(np.clip(problem.y @ problem.weights, *self._range)))
        if problem.offset is not None:
            intercept -= float(problem.offset @ problem.weights)
        return Point(np.zeros(problem.layout.size), intercept)

    def descend(
        self, penalty: Penalty, start: Point, effort: Effort = QUICK, frozen: Sequence[int] = ()
    ) -> Point:
        last, floor = self._last, penalty.floor(self.problem.layout)
        if last is not None and last.point.beta is start.beta:
            current = self._priced(penalty, last)
        else:
            current = self._evaluate(penalty, start.beta, start.intercept)
        values_only = effort._replace(sweeps=False, refit_first=True, exact=False)
        damping, converged = 0.0, False
        for _ in range(_MAX_STEPS):
            if time.monotonic() > self.deadline or damping > _MAX_DAMPING:
                break
            before = current.point.estimate
            enough = effort.newton * (abs(before - floor) + SEPARATION_CAP)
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
            if before - current.point.estimate <= enough:
                converged = True
                break
        self._last = current
        return current.point._replace(converged=converged)

    def _evaluate(self, penalty: Penalty, beta: Vector, intercept: float) -> _Evaluated:
        problem = self.problem
        eta = problem.design.times(beta) + intercept
        full = eta if problem.offset is None else eta + problem.offset
        loss = float(problem.family.losses(problem.y, full) @ problem.weights)
        evaluated = _Evaluated(Point(beta, intercept), eta, problem.family.mean(full), loss)
        return self._priced(penalty, evaluated)

    def _priced(self, penalty: Penalty, at: _Evaluated) -> _Evaluated:
        objective = at.loss + penalty.value(self.problem.layout, at.point.beta)
        return at._replace(point=at.point._replace(estimate=objective))

    def _step(
        self,
        penalty: Penalty,
        at: _Evaluated,
        damping: float,
        effort: Effort,
        frozen: Sequence[int],
    ) -> _Evaluated:
        problem, design = self.problem, self.problem.design
        curvature = problem.family.curvature(at.mean)
        typical = max(float(curvature @ problem.weights), SEPARATION_CAP)
        weights = problem.weights * (curvature + (damping + 1e-9) * typical)
        weighted = weights * at.eta + problem.weights * (self._response - at.mean)
        total = float(weights.sum())
        centre = float(weighted.sum()) / total
        weighted -= centre * weights
        sums, size = design.transposed_times(weights), 2 * abs(at.loss)
        if problem.is_tall:
            gram, cross = design.gram(weights), design.transposed_times(weighted)
            model = quadratic_from_gram(design, sums[: design.n_levels], total, gram, cross, size)
        else:
            model = quadratic_from_rows(design, weights, weighted, size)
        if self._engine is None:
            self._engine = Descent(model, problem.layout)
        self._engine.load(at.point.beta, model, size)
        self._run(self._engine, penalty, 0.5, effort, frozen)
        beta = self._engine.coefficients
        return self._evaluate(penalty, beta, centre - float(sums @ beta) / total)


def fitter_for(problem: Problem, deadline: float = math.inf) -> Fitter:
    return (Fitter if problem.family.name == "gaussian" else NewtonFitter)(problem, deadline)


def separated_levels(problem: Problem, clusters: np.ndarray) -> np.ndarray:
    """Which levels lie in a cluster whose every response is at the same limit of the family."""
    separated = np.zeros(problem.layout.n_levels, dtype=np.bool_)
    for limit in problem.family.limits():
        if np.isfinite(limit):
            others = problem.design.transposed_times((problem.y != limit).astype(float))
            separated |= np.bincount(clusters, others[: len(clusters)])[clusters] == 0
    return separated


def warn_if_separated(problem: Problem, solution: Solution) -> bool:
    """Warn if some cluster's effect is held finite by the cap, and not by the data or the penalty."""
    layout = problem.layout
    if problem.family.name == "gaussian" or not layout.n_factors:
        return False
    clusters = np.concatenate(
        [layout.starts[factor] + solution.labels(factor) for factor in range(layout.n_factors)]
    )
    separated = separated_levels(problem, clusters)
    if not separated.any():
        return False
    eta = solution.linear_predictor(problem.data)
    mean = problem.family.mean(eta if problem.offset is None else eta + problem.offset)
    misfit = problem.design.transposed_times(problem.weights * np.abs(problem.y - mean))
    scale = 1.0 if problem.family.name == "binomial" else float(problem.y @ problem.weights) or 1.0
    separated &= misfit[: layout.n_levels] < 1e-3 * scale * layout.shares
    names = [
        problem.schema.names[term]
        for term in np.unique(layout.term_of[: layout.n_levels][separated])
    ]
    if names:
        warnings.warn(
            f"{separated.sum()} levels of {', '.join(map(repr, names))} are perfectly separated "
            "(all their rows have one class, or a count of zero), so their coefficients are "
            "capped, not estimated: use a ridge or a larger penalty",
            CatoptWarning,
            stacklevel=3,
        )
    return bool(names)
