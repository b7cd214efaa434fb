"""The weighted least-squares problem that the block bound works on."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from catopt.model.design import Moments, centre
from catopt.model.families import Vector
from catopt.model.problem import Problem


@dataclass(frozen=True, eq=False)
class Squares:
    """constant + scale·Σ weights·(target + mean − intercept − Xβ)², on the problem's rows."""

    problem: Problem
    weights: Vector  # they sum to one
    target: Vector  # centred
    mean: float
    scale: float
    constant: float = 0.0

    @classmethod
    def of(cls, problem: Problem, scale: float) -> "Squares":
        """The problem's own squared error."""
        return cls(problem, problem.weights, *problem.target, scale)

    @classmethod
    def from_parabolas(
        cls, problem: Problem, eta: Vector, value: float, slopes: Vector, curvatures: Vector
    ) -> "Squares":
        """Parabolas that add up to `value` at `eta`, which includes the offset.

        Their slopes and curvatures are weighted. Where a curvature is zero, so must the slope be.
        """
        steps = slopes / np.where(curvatures > 0, curvatures, 1)
        target, total = eta - steps, float(curvatures.sum())
        target -= 0 if problem.offset is None else problem.offset
        weights = curvatures / total
        target, mean = centre(target, weights)
        drop = 0.5 * float(slopes @ steps)
        return cls(problem, weights, target, float(mean), total / 2, value - drop * (1 + 1e-14))

    @cached_property
    def moments(self) -> Moments:
        if self.weights is self.problem.weights:
            return self.problem.moments
        design, weighted = self.problem.design, self.weights * self.target
        cross = design.transposed_times(weighted)
        return Moments(design.gram(self.weights), cross, float(weighted @ self.target))

    def intercept(self, fitted: Vector) -> float:
        """The best one to add to these values of Xβ."""
        return self.mean - float(np.dot(fitted, self.weights))
