"""What every solver needs of a loss, and the registry of families by name."""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, Literal

import numpy as np
from numpy.typing import NDArray

from catopt.data import vectors
from catopt.errors import InputError
from catopt.kernels.losses import CallbackLoss, RowLoss
from catopt.model import newton

Vector = NDArray[np.float64]
Mask = NDArray[np.bool_]

#: Every subclass that sets a `key`.
FAMILIES: dict[str, type["Family"]] = {}

# Predictors are capped here before an exponential, which then cannot overflow.
MAX_EXPONENT = 300.0
# A parabola is made to hold at least this far, since over less its formula would cancel.
LEAST_REACH = 0.01


class Family(ABC):
    """A loss for each row that is convex in its linear predictor, `eta`.

    Up to a constant the loss is linear in y, so rows with the same predictors can be averaged.
    """

    key: ClassVar[str]
    #: "identity", "logit" or "log".
    link_name: ClassVar[str]
    #: The variance of a response over its curvature, or None if it has to be estimated.
    dispersion: ClassVar[float | None] = 1.0
    #: Whether a weight counts repeats of a row, or else the observations that it is a mean of.
    weights_are_repeats: ClassVar[bool] = True
    #: The expected responses that no finite predictor reaches.
    limits: ClassVar[tuple[float, float]] = (-np.inf, np.inf)
    #: The most that the loss's second derivative can be.
    max_curvature: ClassVar[float] = np.inf
    #: Whether the loss is half the squared error, so that one quadratic model is exact.
    is_least_squares: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        if "key" in vars(cls):
            FAMILIES[cls.key] = cls
        if "losses" in vars(cls):  # what a parent knew of its own loss would make bounds false
            for name in {"kernel", "parabola", "variance_power"} - vars(cls).keys():
                setattr(cls, name, vars(Family)[name])

    @property
    def name(self) -> str:
        """The text from which `as_family` makes this family again."""
        return self.key

    @property
    def is_probability(self) -> bool:
        """Whether the expected response is the chance of an event."""
        return self.limits == (0, 1)

    @property
    def ratio_name(self) -> str | None:
        """What the exponential of a coefficient is called, if the link gives it a meaning."""
        return {"log": "relativity", "logit": "odds_ratio"}.get(self.link_name)

    @property
    def exposure_role(self) -> Literal["offset", "weight"] | None:
        """How an exposure enters a fit: as a log offset, or as the weight of a rate.

        An amount over twice the exposure has twice the variance, which only the weight says. As an
        offset, it would let the briefest rows set the rate.
        """
        if self.link_name == "identity":
            return None
        return "offset" if self.weights_are_repeats else "weight"

    @abstractmethod
    def mean(self, eta: Vector) -> Vector:
        """The expected response."""

    @abstractmethod
    def link(self, mean: Any) -> Any:
        """The linear predictor that gives this expected response."""

    @abstractmethod
    def losses(self, y: Vector, eta: Vector) -> Vector:
        """Each row's loss, which is never negative."""

    def gradient(self, y: Vector, mean: Vector) -> Vector:
        """The loss's derivative in `eta`. This is that of a canonical link."""
        return mean - y

    @abstractmethod
    def curvature(self, y: Vector, mean: Vector) -> Vector:
        """The loss's second derivative in `eta`."""

    def deviances(self, y: Vector, eta: Vector) -> Vector:
        """Twice each row's loss above its least. That least is zero unless this is overridden."""
        return 2 * self.losses(y, eta)

    def gradient_range(self, y: Vector) -> tuple[Any, Any]:
        """The least and greatest gradient of each row: where `conjugate` is finite."""
        return self.limits[0] - y, self.limits[1] - y

    @abstractmethod
    def conjugate(self, y: Vector, gradient: Vector) -> Vector:
        """Each row's supremum over `eta` of gradient·eta − loss, within `gradient_range`."""

    def parabola(self, y: Vector, eta: Vector, below: Vector, above: Vector) -> Vector:
        """The curvature of a parabola that touches each row's loss at `eta`, and stays under it
        from `eta − below` to `eta + above`. Certificates need it, and the larger the better.
        """
        raise NotImplementedError

    @property
    def has_parabolas(self) -> bool:
        return type(self).parabola is not Family.parabola

    @property
    def variance_power(self) -> float | None:
        """p, if the gradient is mean^(2 − p) − y·mean^(1 − p) under a log link.

        Rows can then be averaged even if their offsets differ.
        """
        return None

    def kernel(self) -> RowLoss:
        """The loss and its derivatives, for compiled code. By default it calls these methods."""
        return CallbackLoss(self)

    def deviances_of(self, y: Vector) -> Callable[[Vector], Vector]:
        """eta → `deviances`, for repeated use on the same rows. Tiny ones may lose digits."""
        kernel, y = self.kernel(), np.ascontiguousarray(y, np.float64)
        if isinstance(kernel, CallbackLoss):
            return partial(self.deviances, y)
        infima = kernel.infima(y)
        return lambda eta: kernel.deviances(y, infima, np.ascontiguousarray(eta, np.float64))

    @property
    def support(self) -> str:
        """The valid responses, in words."""
        low, high = self.limits
        return f"y >= {low:g}" if high == np.inf else f"{low:g} <= y <= {high:g}"

    def is_outside(self, y: Vector) -> Mask:
        """Which responses are not valid."""
        return (y < self.limits[0]) | (y > self.limits[1])

    def classes_of(
        self, y: Any, n_rows: int, keep: Mask | None = None, is_weighted: bool = False
    ) -> tuple[Vector, tuple[Any, ...]] | None:
        """If the responses are class labels: their codes, and the labels."""
        return None

    def read(self, y: Any, n_rows: int, keep: Mask | None = None, name: str = "y") -> Vector:
        """Numeric responses as floats. Only the rows in `keep` need be valid."""
        values = vectors.numeric_vector(y, name, n_rows, keep)
        outside = self.is_outside(values) if keep is None else self.is_outside(values) & keep
        if outside.any():
            row = int(outside.argmax())
            raise InputError(
                f"the {self.name} family needs {self.support}, but {name} is {values[row]:g} in "
                f"row {row} (counting from 0)"
            )
        return values

    def null_intercept(
        self, y: Vector, weights: Vector, offset: Vector | None = None, margin: float = 1e-9
    ) -> float:
        """The best intercept alone. If that is infinite, its mean stays `margin` from the limit."""
        mean, (low, high) = float(y @ weights / weights.sum()), self.limits
        if not low < mean < high:
            y = y.clip(low + margin, high - margin)
            mean = float(y[0])
        if offset is None:
            return float(self.link(mean))

        guess = self._guess_intercept(y, weights / weights.sum(), offset)
        if self.variance_power is not None:
            return guess

        def propose(point: newton.Coefficients) -> tuple[Vector, float]:
            means = self.mean(offset + point.intercept)
            curvature = max(float(self.curvature(y, means) @ weights), 1e-300)
            # On an exponential a plain step can be endless, and its logarithm is about right.
            step = float(self.gradient(y, means) @ weights) / curvature
            step = step if self.is_least_squares else np.copysign(np.log1p(abs(step)), step)
            return point.beta, point.intercept - step

        def evaluate(beta: Vector, intercept: float) -> tuple[newton.Coefficients, float]:
            loss = float(self.losses(y, offset + intercept) @ weights)
            return newton.Coefficients(beta, intercept), loss

        start, loss = evaluate(np.zeros(0), guess)
        return float(newton.minimise(start, loss, propose, evaluate, 1e-15 * loss)[0].intercept)

    def _guess_intercept(self, y: Vector, weights: Vector, offset: Vector) -> float:
        """The weights sum to one. It is exact if there is a `variance_power`."""
        if self.link_name != "log":
            return float(self.link(y @ weights) - offset @ weights)
        if (power := self.variance_power) is None or power == 1:
            return float(np.log(y @ weights)) - log_sum_exp(offset, weights)
        observed = log_sum_exp((1 - power) * offset, weights * y)
        return observed - log_sum_exp((2 - power) * offset, weights)

    def may_be_totals(self, y: Vector, weights: Vector) -> bool:
        """Whether each row could be the sum or the mean of several observations."""
        return False

    def observations(self, y: Vector, weights: Vector) -> float:
        """About how many observations such rows hold, at least."""
        return float(weights.sum())

    def split_totals(
        self, y: Vector, weights: Vector, dispersion: float, n_parts: int, rng: np.random.Generator
    ) -> tuple[Vector, Vector]:
        """Draw the responses and weights of independent parts of each row's observations.

        Each has one row for each part, and the parts' weighted mean is `y`. This is called only if
        `may_be_totals`. By default the row is held out whole.
        """
        owners = rng.integers(n_parts, size=len(y))
        return np.tile(y, (n_parts, 1)), weights * (owners == np.arange(n_parts)[:, None])


def as_family(family: "str | Family") -> Family:
    """A family from its name, such as "poisson" or "tweedie(1.2)"."""
    if isinstance(family, Family):
        return family
    parts = re.fullmatch(r"(\w+)(?:\((\d+\.?\d*)\))?", family) if isinstance(family, str) else None
    if parts is None or parts[1] not in FAMILIES:
        raise InputError(f"unknown family {family!r}: choose from {', '.join(FAMILIES)}")
    try:
        return FAMILIES[parts[1]](*([] if parts[2] is None else [float(parts[2])]))
    except TypeError:
        raise InputError(f"the {parts[1]} family takes no number, as in {family!r}") from None


def deal(amounts: Vector, unit: float, n_parts: int, rng: np.random.Generator) -> Vector:
    """Deal each amount out at random, in pieces of about `unit`. Gives one row for each part."""
    pieces = np.round(amounts / unit).clip(1, 1e15).astype(np.int64)
    return rng.multinomial(pieces, np.full(n_parts, 1 / n_parts)).T * (amounts / pieces)


def log_sum_exp(exponents: Vector, weights: Vector) -> float:
    """log Σ weights·exp(exponents), without overflow."""
    top = exponents[weights > 0].max()
    return float(top + np.log(np.exp(np.minimum(exponents - top, 0)) @ weights))


def exponential_parabola(reach: Vector) -> Vector:
    """The most curvature of a parabola that touches eˣ at zero, and is under it from −reach up."""
    reach = np.maximum(reach, LEAST_REACH)
    return 2 * (np.expm1(-reach) + reach) / reach**2


def xlogx(values: Vector) -> Vector:
    """x·log(x), which is zero at zero."""
    return values * np.log(np.maximum(values, 1e-300))


def log_factorial(y: Any) -> Vector:
    from scipy.special import gammaln

    y = np.asarray(y)
    logs, is_needed = np.zeros(y.shape), (y != 0) & (y != 1)  # most counts of claims are not
    logs[is_needed] = gammaln(y[is_needed] + 1)
    return logs
