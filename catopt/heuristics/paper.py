"""The ClusterLearn paper's own descent (Algorithms 2 and I.1), kept so that studies can score it.

It uses the sorted DP, which is not exact, and updates the intercept once a sweep.
"""

import math
from collections.abc import Sequence

import numpy as np

from catopt.errors import InputError
from catopt.heuristics.descent import QUICK, Effort, Fitter, Point
from catopt.kernels.one_factor.l0_block import L0Block
from catopt.model.families import Vector
from catopt.model.penalties import Costs, FusionPenalty, L0Fusion
from catopt.model.problem import Problem

_TOLERANCE = 1e-7
_MAX_SWEEPS = 1000


class PaperFitter(Fitter):
    def __init__(self, problem: Problem, deadline: float = math.inf) -> None:
        super().__init__(problem, deadline)
        if problem.family.max_curvature == math.inf or (problem.layout.pinned >= 0).any():
            raise InputError(
                "algorithm='paper' covers the gaussian and binomial families, without a baseline"
            )
        if problem.layout.shapes:
            raise InputError("algorithm='paper' has no ordered factors and no caps")
        self._scale = 2.0 if problem.family.is_least_squares else 1.0  # as L0Fusion's loss is
        self._most = problem.family.max_curvature

    def descend(
        self,
        penalty: FusionPenalty,
        start: Point,
        effort: Effort = QUICK,
        frozen: Sequence[int] = (),
    ) -> Point:
        if not L0Fusion.includes(type(penalty)):
            raise InputError("algorithm='paper' is the ClusterLearn paper's: it needs L0Fusion")
        problem, layout = self.problem, self.problem.layout
        beta, intercept = start.beta.copy(), start.intercept
        eta, costs = (
            problem.predictor(beta, intercept),
            [own.costs for own in penalty.terms(layout)],
        )
        active = np.zeros(layout.n_terms, dtype=np.bool_)
        terms, objective, converged = np.arange(layout.n_terms), math.inf, False
        for _ in range(_MAX_SWEEPS):
            step = float(self._residual(eta).sum())
            intercept += step
            eta += step
            loss = self._scale * float(problem.family.losses(problem.y, eta) @ problem.weights)
            previous, objective = objective, loss + penalty.value(layout, beta)
            if previous < math.inf:
                active |= layout.used(beta)
                stalled = previous - objective <= _TOLERANCE * (objective - penalty.floor(layout))
                if stalled and len(terms) == layout.n_terms:
                    converged = True
                    break
                terms = np.flatnonzero(active | stalled)
            for term in terms.tolist():
                self._update(costs[term], term, beta, eta)
        return Point(beta, intercept, objective, converged)

    def _residual(self, eta: Vector) -> Vector:
        """The weighted working residual of the quadratic that lies above the loss."""
        problem = self.problem
        return -problem.gradient(problem.family.mean(eta)) / self._most

    def _update(self, costs: Costs, term: int, beta: Vector, eta: Vector) -> None:
        problem, layout = self.problem, self.problem.layout
        span, curvature = layout.span(term), self._scale * self._most / 2
        kernel = L0Block(*costs)
        if term < layout.n_factors:
            codes, level_weights = problem.design.codes[term], layout.level_weights[span]
            means = beta[span] + np.bincount(codes, self._residual(eta)) / level_weights
            values = kernel.fuse_sorted(means, curvature * level_weights)
            eta += (values - beta[span])[codes]
        else:
            column = problem.design.numeric[term - layout.n_factors]
            variance = float(column**2 @ problem.weights)
            if variance == 0:
                return
            mean = beta[span] + self._residual(eta) @ column / variance
            values = kernel.fuse(mean, np.array([curvature * variance]))
            eta += (values - beta[span]) * column
        beta[span] = values
