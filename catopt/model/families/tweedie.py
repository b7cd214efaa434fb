"""Amounts, with a log link: gamma for severity, and Tweedie for pure premium."""

import numbers
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from catopt.errors import InputError
from catopt.kernels.losses import PowerLoss, RowLoss
from catopt.model.families.base import (
    MAX_EXPONENT,
    Family,
    Mask,
    Vector,
    exponential_parabola,
    xlogx,
)


@dataclass(frozen=True)
class Tweedie(Family):
    """The Tweedie family with a log link. The loss is half the mean deviance.

    Parameters
    ----------
    power : float, default 1.5
        The variance is proportional to the mean to this power, from 1 to 2. Below 2 the response
        may be zero. Outside that range the loss is not convex under a log link.

    Examples
    --------
    >>> import catopt
    >>> shops, costs = [["a"], ["a"], ["b"], ["b"]], [0.0, 4.0, 0.0, 12.0]
    >>> problem = catopt.Problem(shops, costs, family=catopt.Tweedie(1.2))
    >>> catopt.solve(problem, catopt.L0Fusion(0.0)).predict([["a"], ["b"]]).round(3)
    array([2., 6.])
    """

    power: float = 1.5

    key = "tweedie"
    link_name = "log"
    dispersion = None
    weights_are_repeats = False
    limits = (0.0, np.inf)

    def __post_init__(self) -> None:
        if not isinstance(self.power, numbers.Real) or not 1 <= self.power <= 2:
            raise InputError(f"the Tweedie power must be from 1 to 2, not {self.power!r}")
        object.__setattr__(self, "power", float(self.power))

    @property
    def name(self) -> str:
        return self.key if self.power == type(self).power else f"{self.key}({self.power!r})"

    @property
    def support(self) -> str:
        return "y > 0" if self.power == 2 else "y >= 0"

    def is_outside(self, y: Vector) -> Mask:
        return y <= 0 if self.power == 2 else y < 0

    def mean(self, eta: Vector) -> Vector:
        return np.exp(np.clip(eta, -MAX_EXPONENT, MAX_EXPONENT))

    def link(self, mean: Any) -> Any:
        return np.log(mean)

    def losses(self, y: Vector, eta: Vector) -> Vector:
        # In the ratio of the mean to y, which does not cancel near a good fit or a power of 1 or 2.
        rising, falling, is_zero = 2 - self.power, 1 - self.power, y == 0
        logs = np.log(np.where(is_zero, 1.0, y))
        excess = eta - logs
        scales, up = np.exp(rising * logs), _box_cox(excess, rising)
        losses = scales * (up - _box_cox(excess, falling))
        if (is_far := is_zero | (rising * excess > 30)).any():  # there the ratio can overflow
            own = np.where(is_zero, 0, scales)[is_far]
            top = np.exp(np.minimum(rising * eta[is_far], MAX_EXPONENT))
            losses[is_far] = (top - own) / rising - own * _box_cox(excess[is_far], falling)
        return losses

    def gradient(self, y: Vector, mean: Vector) -> Vector:
        return (mean - y) / mean ** (self.power - 1)

    def curvature(self, y: Vector, mean: Vector) -> Vector:
        return ((2 - self.power) * mean + (self.power - 1) * y) / mean ** (self.power - 1)

    def parabola(self, y: Vector, eta: Vector, below: Vector, above: Vector) -> Vector:
        # The curvature is a rising exponential plus a falling one, and each has its own flat end.
        rising, falling = 2 - self.power, self.power - 1
        own = rising * np.exp(rising * eta) * exponential_parabola(rising * below)
        return own + falling * y * np.exp(-falling * eta) * exponential_parabola(falling * above)

    @property
    def variance_power(self) -> float:
        return self.power

    def kernel(self) -> RowLoss:
        # Near a power of 1 or 2, the two terms of the compiled formula cancel.
        is_near_end = 0 < min(self.power - 1, 2 - self.power) < 0.005
        return super().kernel() if is_near_end else PowerLoss(self.power)

    def gradient_range(self, y: Vector) -> tuple[Any, Any]:
        if self.power == 2:
            return -np.inf, 1.0
        return (-y if self.power == 1 else np.where(y > 0, -np.inf, 0.0)), np.inf

    def conjugate(self, y: Vector, gradient: Vector) -> Vector:
        if self.power == 1:
            return xlogx(y + gradient) - gradient - xlogx(y)
        if self.power == 2:
            return gradient * (np.log(y) + 1) + xlogx(1 - gradient)
        rising, paid = 2 - self.power, y > 0
        values = (xlogx(np.maximum(gradient, 0)) - gradient) / rising  # right where y is zero
        eta = self._predictor_with(y[paid], gradient[paid])
        values[paid] = gradient[paid] * eta - self.losses(y[paid], eta)
        return values

    def _predictor_with(self, y: Vector, gradient: Vector) -> Vector:
        """Solve e^(a·t) − e^(−b·t) = gradient / y^a for t = eta − log(y), where a + b = 1."""
        a, b = 2 - self.power, self.power - 1
        # Mirrored to t > 0, its logarithm is a·t + log(1 − e^−t): concave and rising in t. From
        # below the root, Newton's method then climbs to it without passing it.
        target, rate = np.maximum(np.abs(gradient) / y**a, 1e-300), np.where(gradient > 0, a, b)
        t = np.log1p(target)
        for _ in range(200):
            rest = -np.expm1(-t)
            step = (np.log(target / rest) - rate * t) * rest / (rate * rest + 1 - rest)
            t += step
            if (step <= 1e-10 * t).all():
                break
        return np.log(y) + np.copysign(t, gradient)

    def may_be_totals(self, y: Vector, weights: Vector) -> bool:
        return bool(weights.mean() >= 2)

    def split_totals(
        self, y: Vector, weights: Vector, dispersion: float, n_parts: int, rng: np.random.Generator
    ) -> tuple[Vector, Vector]:
        # Exact for gamma. For lower powers the parts have the right mean and variance.
        shapes = weights * y ** (2 - self.power) / (n_parts * max(dispersion, 1e-12))
        draws = np.maximum(rng.gamma(shapes, size=(n_parts, len(y))), 1e-30)
        return y * draws / draws.mean(axis=0), np.tile(weights / n_parts, (n_parts, 1))


@dataclass(frozen=True)
class Gamma(Tweedie):
    """Positive responses whose standard deviation is proportional to their mean."""

    power: float = field(default=2.0, init=False)

    key = "gamma"


def _box_cox(logs: Vector, power: float) -> Vector:
    """(x^power − 1) / power, given log(x)."""
    return np.expm1(np.minimum(power * logs, MAX_EXPONENT)) / power if power else logs
