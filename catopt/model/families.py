"""Families: a loss, its inverse link and its quadratic model."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from catopt.errors import InputError

Vector = NDArray[np.float64]


class Family(ABC):
    name: str

    @abstractmethod
    def losses(self, y: Vector, eta: Vector) -> Vector:
        """Each row's negative log-likelihood at the linear predictor `eta`."""

    @abstractmethod
    def mean(self, eta: Vector) -> Vector:
        """The expected response. The loss has gradient mean − y."""

    def evaluator(self, y: Vector, weights: Vector) -> Callable[[Vector], tuple[float, Vector]]:
        """eta → (mean loss, expected responses), for repeated use on the same rows."""
        return lambda eta: (float(self.losses(y, eta) @ weights), self.mean(eta))

    @abstractmethod
    def curvature(self, mean: Vector) -> Vector:
        """The second derivative of the loss."""

    @abstractmethod
    def link(self, mean: float) -> float:
        """The linear predictor that gives this expected response."""

    def limits(self) -> tuple[float, float]:
        """The expected responses that no finite predictor reaches."""
        return -np.inf, np.inf


class Gaussian(Family):
    """Half the squared error. `L0Fusion` doubles it, as its paper does."""

    name = "gaussian"

    def losses(self, y: Vector, eta: Vector) -> Vector:
        return 0.5 * (y - eta) ** 2

    def mean(self, eta: Vector) -> Vector:
        return eta

    def curvature(self, mean: Vector) -> Vector:
        return np.ones_like(mean)

    def link(self, mean: float) -> float:
        return mean


class Binomial(Family):
    name = "binomial"

    def losses(self, y: Vector, eta: Vector) -> Vector:
        return np.maximum(eta, 0) - y * eta + np.log1p(np.exp(-np.abs(eta)))

    def mean(self, eta: Vector) -> Vector:
        return 1 / (1 + np.exp(np.minimum(-eta, 700)))

    def evaluator(self, y: Vector, weights: Vector) -> Callable[[Vector], tuple[float, Vector]]:
        failures = weights * (1 - y)

        def evaluate(eta: Vector) -> tuple[float, Vector]:
            # The loss is (1 − y)·eta − log(mean), which needs one exponential for both results.
            if eta.min() < -30:
                return float(self.losses(y, eta) @ weights), self.mean(eta)
            inverse = np.exp(-eta)
            inverse += 1
            return float(failures @ eta + np.log(inverse) @ weights), np.reciprocal(
                inverse, inverse
            )

        return evaluate

    def curvature(self, mean: Vector) -> Vector:
        return mean * (1 - mean)

    def link(self, mean: float) -> float:
        return float(np.log(mean / (1 - mean)))

    def limits(self) -> tuple[float, float]:
        return 0.0, 1.0


class Poisson(Family):
    """The full negative log-likelihood, log(y!) included."""

    name = "poisson"

    def losses(self, y: Vector, eta: Vector) -> Vector:
        from scipy.special import gammaln

        return self.mean(eta) - y * eta + gammaln(y + 1)

    def mean(self, eta: Vector) -> Vector:
        return np.exp(np.minimum(eta, 300))

    def evaluator(self, y: Vector, weights: Vector) -> Callable[[Vector], tuple[float, Vector]]:
        constant, counts = float(self.losses(y, np.zeros_like(y)) @ weights) - 1, weights * y

        def evaluate(eta: Vector) -> tuple[float, Vector]:
            mean = self.mean(eta)
            return float(mean @ weights - counts @ eta) + constant, mean

        return evaluate

    def curvature(self, mean: Vector) -> Vector:
        return mean

    def link(self, mean: float) -> float:
        return float(np.log(mean))

    def limits(self) -> tuple[float, float]:
        return 0.0, np.inf


FAMILIES = {family.name: family for family in (Gaussian(), Binomial(), Poisson())}


def family_named(name: str) -> Family:
    if not isinstance(name, str) or name not in FAMILIES:
        raise InputError(f"unknown family {name!r}: choose from {', '.join(FAMILIES)}")
    return FAMILIES[name]
