"""Counts, with a log link."""

from typing import Any

import numpy as np

from catopt.kernels.losses import PowerLoss, RowLoss
from catopt.model.families.base import (
    MAX_EXPONENT,
    Family,
    Vector,
    deal,
    exponential_parabola,
    log_factorial,
    xlogx,
)


class Poisson(Family):
    """The full negative log-likelihood, log(y!) included."""

    key = "poisson"
    link_name = "log"
    limits = (0.0, np.inf)

    def mean(self, eta: Vector) -> Vector:
        return np.exp(np.minimum(eta, MAX_EXPONENT))

    def link(self, mean: Any) -> Any:
        return np.log(mean)

    def losses(self, y: Vector, eta: Vector) -> Vector:
        return self.mean(eta) - y * eta + log_factorial(y)

    def curvature(self, y: Vector, mean: Vector) -> Vector:
        return mean

    def parabola(self, y: Vector, eta: Vector, below: Vector, above: Vector) -> Vector:
        return self.mean(eta) * exponential_parabola(below)

    @property
    def variance_power(self) -> float:
        return 1.0

    def deviances(self, y: Vector, eta: Vector) -> Vector:
        return 2 * (self.mean(eta) - y * eta + xlogx(y) - y)

    def conjugate(self, y: Vector, gradient: Vector) -> Vector:
        return xlogx(y + gradient) - (y + gradient) - log_factorial(y)

    def kernel(self) -> RowLoss:
        return PowerLoss(1.0)

    def may_be_totals(self, y: Vector, weights: Vector) -> bool:
        return bool((weights * y).mean() >= 1)

    def observations(self, y: Vector, weights: Vector) -> float:
        return float(max(weights.sum(), weights @ y))

    def split_totals(
        self, y: Vector, weights: Vector, dispersion: float, n_parts: int, rng: np.random.Generator
    ) -> tuple[Vector, Vector]:
        # Overdispersed events come in bunches, which must stay together.
        parts = np.tile(weights / n_parts, (n_parts, 1))
        return deal(weights * y, dispersion, n_parts, rng) / parts, parts
