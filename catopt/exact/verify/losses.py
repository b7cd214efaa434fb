"""The families' losses, written out again. Each is a row's excess over its infimum."""

import numpy as np
from scipy.special import expit, gammaln, xlogy

from catopt.model.families import Binomial, Family, Gamma, Poisson, Tweedie, Vector

_LEAST_REACH = 0.01


class Logistic:
    power = None

    def infima(self, y: Vector) -> Vector:
        return -xlogy(y, y) - xlogy(1 - y, 1 - y)

    def excess(self, y: Vector, eta: Vector) -> Vector:
        return y * np.logaddexp(0, -eta) + (1 - y) * np.logaddexp(0, eta) - self.infima(y)

    def derivatives(self, y: Vector, eta: Vector) -> tuple[Vector, Vector]:
        event, other = expit(eta), expit(-eta)
        return event * (1 - y) - other * y, event * other

    def parabola(self, y: Vector, eta: Vector, below: Vector, above: Vector) -> Vector:
        """The curvature has one peak, so only the two ends need checking."""
        ends, rarer = [], expit(-np.abs(eta))
        for step in (-np.maximum(below, _LEAST_REACH), np.maximum(above, _LEAST_REACH)):
            step = np.where(eta > 0, -step, step)
            near = np.minimum(step, 600)
            ends.append((np.log1p(rarer * np.expm1(near)) + (step - near) - rarer * step) / step**2)
        return 2 * np.minimum(*ends)

    def slope_range(self, y: Vector) -> tuple[Vector, Vector]:
        return -y, 1 - y

    def tilted(self, y: Vector, slopes: Vector) -> Vector:
        """The least of excess − slope·eta."""
        return self.infima((y + slopes).clip(0, 1)) - self.infima(y)


class LogLink:
    """The slope is e^(a·eta) − y·e^(−b·eta), where a = 2 − power and b = power − 1."""

    def __init__(self, power: float, is_count: bool) -> None:
        self.power, self._a, self._b, self._is_count = power, 2 - power, power - 1, is_count

    def infima(self, y: Vector) -> Vector:
        return (y - xlogy(y, y) + gammaln(y + 1)) * self._is_count

    def excess(self, y: Vector, eta: Vector) -> Vector:
        a, b, logs = self._a, self._b, np.log(np.where(y > 0, y, 1))
        rise = np.expm1(np.minimum(a * (eta - logs), 30)) / a if a else eta - logs
        fall = np.expm1(b * (logs - eta)) / b if b else logs - eta
        is_near = (y > 0) & (a * (eta - logs) < 30)
        far = (np.exp(a * eta) - y**a) / (a or 1) + y**a * np.where(y > 0, fall, 0)
        return np.where(is_near, y**a * (rise + fall), far)

    def _terms(self, y: Vector, eta: Vector) -> tuple[Vector, Vector]:
        return np.exp(self._a * eta), np.where(y > 0, y * np.exp(-self._b * eta), 0)

    def derivatives(self, y: Vector, eta: Vector) -> tuple[Vector, Vector]:
        rising, falling = self._terms(y, eta)
        return rising - falling, self._a * rising + self._b * falling

    def parabola(self, y: Vector, eta: Vector, below: Vector, above: Vector) -> Vector:
        """Each exponential is flattest at one end."""
        total = np.zeros(len(eta))
        for term, rate, reach in zip(
            self._terms(y, eta), (self._a, self._b), (below, above), strict=True
        ):
            reach = np.maximum(rate * reach, _LEAST_REACH)
            total += 2 * rate * term * (np.expm1(-reach) + reach) / reach**2
        return total

    def slope_range(self, y: Vector) -> tuple[Vector, Vector]:
        low = np.where((y > 0) & (self._b > 0), -np.inf, -y)
        return low, np.full(len(y), np.inf if self._a else 1.0)

    def tilted(self, y: Vector, slopes: Vector) -> Vector:
        """The least of excess − slope·eta."""
        if not self._b:
            mean = (y + slopes).clip(0)
            return slopes - xlogy(mean, mean) + xlogy(y, y)
        if not self._a:
            return -slopes * (1 + np.log(y)) - xlogy(1 - slopes, 1 - slopes)
        eta, step = np.zeros(len(y)), 512.0
        for _ in range(54):
            eta -= np.copysign(step, self.derivatives(y, eta)[0] - slopes)
            step /= 2
        found = np.where(np.abs(eta) < 1000, self.excess(y, eta) - slopes * eta, -np.inf)
        return np.where(y > 0, found, (slopes - xlogy(slopes, slopes)) / self._a)


Loss = Logistic | LogLink


def loss_of(family: Family) -> Loss | None:
    """None for squared loss, and for a family that is not catopt's own."""
    if type(family) is Binomial:
        return Logistic()
    if type(family) is Poisson:
        return LogLink(1.0, True)
    if isinstance(family, Tweedie) and type(family) in (Tweedie, Gamma):
        return LogLink(family.power, False)
    return None
