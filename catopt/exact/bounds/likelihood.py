"""A loss that is not squared error, on the problem's distinct rows."""

import copy

import numpy as np

from catopt.exact.bounds.block_problem import Blocks
from catopt.exact.bounds.elimination import IllConditionedError
from catopt.exact.bounds.squares import Squares
from catopt.model.families import Mask, Vector
from catopt.model.newton import Coefficients

_EPSILON = float(np.finfo(float).eps)
# Newton's weights are at least this fraction of their mean, so that no row's step is undefined.
_LEAST_CURVATURE = 1e-18


class Likelihood:
    """Its values include the constant that pooling the rows takes out, but no penalty."""

    _times = 1
    _tilts: Vector | None = None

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

    def slopes(self, eta: Vector) -> Vector:
        """Each row's, times its weight, and without any tilt."""
        return self.weights * self.family.gradient(self.y, self.family.mean(eta))

    def tilted(
        self, tilts: Vector, origin: Vector, height: float = 0.0, times: int = 1
    ) -> "Likelihood":
        """times·loss + height + tilts·(eta − origin), for a region. It has no `floor`."""
        other = copy.copy(self)
        del other.floor
        other._times, other._tilts, other.weights = times, tilts, times * self.weights
        other.constant = times * self.constant + height - float(tilts @ origin)
        other.null_loss = other.total(self.predictor(self.null))
        sizes = abs(height) + float(np.abs(tilts) @ (1 + np.abs(origin)))
        other.rounding = times * self.rounding + 64 * _EPSILON * sizes
        return other

    def _tilt_at(self, eta: Vector) -> float:
        return 0.0 if self._tilts is None else float(self._tilts @ eta)

    def total(self, eta: Vector) -> float:
        return self._times * self.rows.loss(eta) + self.constant + self._tilt_at(eta)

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
        value = float(losses @ self.weights) + self.constant + self._tilt_at(eta) - self.rounding
        slopes = weights * family.gradient(self.y, mean)
        if self._tilts is not None:
            if self._tilts[weights * curvatures == 0].any():  # such a row would have no minimum
                raise IllConditionedError
            slopes += self._tilts
        return Squares.from_parabolas(self.rows, eta, value, slopes, weights * curvatures)
