"""A loss that is not squared error, on the problem's distinct rows."""

import numpy as np

from catopt.exact.bounds.block_problem import Blocks
from catopt.exact.bounds.squares import Squares
from catopt.model.families import Mask, Vector
from catopt.model.newton import Coefficients

_EPSILON = float(np.finfo(float).eps)
# Newton's weights are at least this fraction of their mean, so that no row's step is undefined.
_LEAST_CURVATURE = 1e-18


class Likelihood:
    """Its values include the constant that pooling the rows takes out, but no penalty."""

    def __init__(self, blocks: Blocks) -> None:
        problem, self._centred = blocks.problem, blocks.centred
        self.rows = rows = problem.pooled()
        self.family, self.y, self.weights = rows.family, rows.y, rows.weights
        self.null = Coefficients(np.zeros(rows.layout.size), rows.best_intercept())
        eta = self.predictor(self.null)
        losses = self.family.losses(self.y, eta)
        self.null_loss = problem.loss(problem.predictor(*self.null))
        self.constant = self.null_loss - float(losses @ self.weights)
        #: Each row's infimum.
        self.least = losses - self.family.deviances(self.y, eta) / 2
        self.is_at_limit = np.isin(self.y, self.family.limits)
        sizes = losses + np.abs(self.y * eta) * (self.family.dispersion is not None)
        #: How far rounding can have moved a sum of the losses.
        self.rounding = 8 * _EPSILON * (float(sizes @ self.weights) + self.null_loss)
        #: No solution's loss is below this.
        self.floor = max(self.constant + float(self.least @ self.weights) - self.rounding, 0.0)

    def predictor(self, point: Coefficients) -> Vector:
        return self.rows.predictor(self._centred(point.beta), point.intercept)

    def total(self, eta: Vector) -> float:
        return self.rows.loss(eta) + self.constant

    def height(self, slopes: Vector, noise: float) -> float:
        """The loss is at least this plus Σ weights·slopes·(the predictor without its offset)."""
        heights = -self.family.conjugate(self.y, slopes)
        heights += 0 if self.rows.offset is None else slopes * self.rows.offset
        rounding = self.rounding + noise * float(np.abs(heights) @ self.weights)
        return float(heights @ self.weights) + self.constant - rounding

    def best_point(self, squares: Squares, beta: Vector) -> Coefficients:
        """With the intercept that is best under a model of the loss."""
        return Coefficients(beta, squares.intercept(self.rows.design.times(self._centred(beta))))

    def model(
        self, eta: Vector, curvatures: Vector | None = None, dropped: Mask | None = None
    ) -> Squares:
        """Parabolas that touch the loss at `eta`, by default with its own curvature.

        The `dropped` rows are replaced by their infimum.
        """
        family, mean = self.family, self.family.mean(eta)
        if curvatures is None:
            curvatures = family.curvature(self.y, mean)
            curvatures = curvatures + (
                _LEAST_CURVATURE * float(curvatures @ self.weights) or 1e-100
            )
        losses, weights = family.losses(self.y, eta), self.weights
        if dropped is not None:
            losses, weights = np.where(dropped, self.least, losses), weights * ~dropped
        value = float(losses @ self.weights) + self.constant - self.rounding
        slopes = weights * family.gradient(self.y, mean)
        return Squares.from_parabolas(self.rows, eta, value, slopes, weights * curvatures)
