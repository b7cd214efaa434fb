"""Squared loss."""

from typing import Any

import numpy as np

from catopt.model.families.base import Family, Vector


class Gaussian(Family):
    """Half the squared error. `L0Fusion` doubles it, as its paper does."""

    key = "gaussian"
    link_name = "identity"
    dispersion = None
    max_curvature = 1.0
    is_least_squares = True

    def mean(self, eta: Vector) -> Vector:
        return eta

    def link(self, mean: Any) -> Any:
        return mean

    def losses(self, y: Vector, eta: Vector) -> Vector:
        return 0.5 * (y - eta) ** 2

    def curvature(self, y: Vector, mean: Vector) -> Vector:
        return np.ones_like(mean)

    def parabola(self, y: Vector, eta: Vector, below: Vector, above: Vector) -> Vector:
        return np.ones_like(eta)

    def conjugate(self, y: Vector, gradient: Vector) -> Vector:
        return gradient * (y + gradient / 2)

    def may_be_totals(self, y: Vector, weights: Vector) -> bool:
        return bool(weights.mean() >= 2)

    def split_totals(
        self, y: Vector, weights: Vector, dispersion: float, n_parts: int, rng: np.random.Generator
    ) -> tuple[Vector, Vector]:
        noise = rng.normal(size=(n_parts, len(y))) * np.sqrt(n_parts * dispersion / weights)
        return y + (noise - noise.mean(axis=0)), np.tile(weights / n_parts, (n_parts, 1))
