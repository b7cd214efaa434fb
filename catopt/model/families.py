"""Families: a loss, its inverse link and its quadratic model."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from catopt.errors import InputError

Vector = NDArray[np.float64]


def deal(amounts: Vector, unit: float, n_parts: int, rng: np.random.Generator) -> Vector:
    """Deal each amount out at random, in pieces of about `unit`. Gives one row for each part."""
    pieces = np.round(amounts / unit).clip(1, 1e15).astype(np.int64)
    return rng.multinomial(pieces, np.full(n_parts, 1 / n_parts)).T * (amounts / pieces)


class Family(ABC):
    name: str
    #: The variance of a response over its curvature, or None if it has to be estimated.
    dispersion: float | None = 1.0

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

    def may_be_totals(self, y: Vector, weights: Vector) -> bool:
        """Whether each row could be the sum or the mean of several observations."""
        return False

    def observations(self, y: Vector, weights: Vector) -> float:
        """About how many observations such rows hold, at least."""
        return float(weights.sum())

    def split_totals(
        self, y: Vector, weights: Vector, dispersion: float, n_parts: int, rng: np.random.Generator
    ) -> Vector:
        """Draw the responses that equal shares of each row's observations might have had.

        Gives one row for each part. The parts are independent, and their mean is `y`.
        """
        raise NotImplementedError


class Gaussian(Family):
    """Half the squared error. `L0Fusion` doubles it, as its paper does."""

    name = "gaussian"
    dispersion = None

    def losses(self, y: Vector, eta: Vector) -> Vector:
        return 0.5 * (y - eta) ** 2

    def mean(self, eta: Vector) -> Vector:
        return eta

    def curvature(self, mean: Vector) -> Vector:
        return np.ones_like(mean)

    def link(self, mean: float) -> float:
        return mean

    def may_be_totals(self, y: Vector, weights: Vector) -> bool:
        return bool(weights.mean() >= 2)

    def split_totals(
        self, y: Vector, weights: Vector, dispersion: float, n_parts: int, rng: np.random.Generator
    ) -> Vector:
        noise = rng.normal(size=(n_parts, len(y))) * np.sqrt(n_parts * dispersion / weights)
        return y + (noise - noise.mean(axis=0))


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

    def may_be_totals(self, y: Vector, weights: Vector) -> bool:
        return bool((weights * y).mean() >= 1)

    def observations(self, y: Vector, weights: Vector) -> float:
        return float(max(weights.sum(), weights @ y))

    def split_totals(
        self, y: Vector, weights: Vector, dispersion: float, n_parts: int, rng: np.random.Generator
    ) -> Vector:
        # Overdispersed events come in bunches, which must stay together.
        return deal(weights * y, dispersion, n_parts, rng) * (n_parts / weights)


FAMILIES = {family.name: family for family in (Gaussian(), Binomial(), Poisson())}


def family_named(name: str) -> Family:
    if not isinstance(name, str) or name not in FAMILIES:
        raise InputError(f"unknown family {name!r}: choose from {', '.join(FAMILIES)}")
    return FAMILIES[name]
