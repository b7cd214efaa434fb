"""The ClusterLearn paper's own descent (Algorithms 2 and I.1), kept so that studies can score it.

It uses the sorted DP, which is not exact, and updates the intercept once a sweep.
"""

import math
from collections.abc import Sequence

import numpy as np

from catopt.errors import InputError
from catopt.heuristics.descent import QUICK, Effort, Fitter, Point
from catopt.model.families import Vector
from catopt.model.penalties import L0Fusion, Penalty
from catopt.model.problem import Problem

_TOLERANCE = 1e-7
_MAX_SWEEPS = 1000
# For each family: the loss is `scale` times the family's, and its curvature is at most `most`.
_SCALE_AND_CURVATURE = {"gaussian": (2.0, 1.0), "binomial": (1.0, 0.25)}


class PaperFitter(Fitter):
    def __init__(self, problem: Problem, deadline: float = math.inf) -> None:
        super().__init__(problem, deadline)
        if problem.family.name not in _SCALE_AND_CURVATURE or (problem.layout.pinned >= 0).any():
            raise InputError(
                "algorithm='paper' covers the gaussian and binomial families, without a baseline"
            )
        self._scale, self._most = _SCALE_AND_CURVATURE[problem.family.name]

    def descend(
        self, penalty: Penalty, start: Point, effort: Effort = QUICK, frozen: Sequence[int] = ()
    ) -> Point:
        if not isinstance(penalty, L0Fusion):
            raise InputError("algorithm='paper' is the ClusterLearn paper's: it needs L0Fusion")
        problem, layout = self.problem, self.problem.layout
        beta, intercept = start.beta.copy(), start.intercept
        eta = problem.design.times(beta) + intercept
        if problem.offset is not None:
            eta += problem.offset
        active = np.zeros(layout.n_terms, dtype=np.bool_)
        terms, objective, converged = np.arange(layout.n_terms), math.inf, False
        for _ in range(_MAX_SWEEPS):
            step = float(self._pull(eta).sum())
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
                self._update(penalty, term, beta, eta)
        return Point(beta, intercept, objective, converged)

    def _pull(self, eta: Vector) -> Vector:
        """The weighted working residual of the quadratic that lies above the loss."""
        problem = self.problem
        return problem.weights * (problem.y - problem.family.mean(eta)) / self._most

    def _update(self, penalty: L0Fusion, term: int, beta: Vector, eta: Vector) -> None:
        problem, layout = self.problem, self.problem.layout
        span, curvature = layout.span(term), self._scale * self._most / 2
        if not layout.penalized[term]:
            penalty = L0Fusion(0.0)
        if term < layout.n_factors:
            codes, shares = problem.design.codes[term], layout.shares[span]
            means = beta[span] + np.bincount(codes, self._pull(eta)) / shares
            values = penalty.kernel().fuse_sorted(means, curvature * shares)
            eta += (values - beta[span])[codes]
        else:
            column = problem.design.numeric[term - layout.n_factors]
            variance = float(column**2 @ problem.weights)
            if variance == 0:
                return
            mean = beta[span] + self._pull(eta) @ column / variance
            values = penalty.kernel().fuse(mean, np.array([curvature * variance]))
            eta += (values - beta[span]) * column
        beta[span] = values
