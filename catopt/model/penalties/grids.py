"""What the penalties' grids are built from.

Each parameter is a number, a sequence, or None for values chosen from the data. A path starts
where the model is empty, and ends well below the gain in loss that noise alone offers.
"""

import itertools
import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from catopt.errors import InputError
from catopt.model.families import Family, Vector
from catopt.model.layout import Layout

P = TypeVar("P")

# The ratio of neighbouring penalties, in terms of the gain in loss that a split must bring.
STEP = 1.6
# The last penalty asks this share of what one useless parameter gains.
DEPTH = 0.1


class NullModel(NamedTuple):
    """The quadratic model of the loss where only the unpenalised terms are fitted."""

    gradient: Vector  # per coefficient
    curvatures: Vector  # the Hessian's diagonal
    curvature: float  # the mean of a row's
    dispersion: float  # Pearson's estimate of the noise, relative to the family's variance

    @property
    def gains(self) -> Vector:
        """Twice what moving each coefficient alone would gain."""
        return self.gradient**2 / np.where(self.curvatures > 0, self.curvatures, np.inf)


class DataScale(Protocol):
    """What a grid needs to know of a problem. Its fits are made only if they are asked for."""

    layout: Layout
    family: Family
    sample_size: float

    def null_model(self, with_numeric: bool = False) -> NullModel:
        """`with_numeric` fits the numeric columns too."""

    def noise(self) -> float:
        """The dispersion that a good model would leave. It errs low."""

    def standardized(self) -> "DataScale":
        """The same, for numeric columns in the units of a standardising penalty."""


def in_units(scale: DataScale, standardize: bool | None, strength: Any) -> tuple[DataScale, bool]:
    """By default, a `strength` that is chosen here does not depend on a numeric column's units."""
    if standardize is None:
        standardize = strength is None and scale.layout.size > scale.layout.n_levels
    return (scale.standardized() if standardize else scale), standardize


def loss_scale(family: Family, squared_error_scale: float) -> float:
    """The loss is this multiple of the mean deviance, up to a constant."""
    return squared_error_scale if family.is_least_squares else 0.5


def price_range(
    scale: DataScale, squared_error_scale: float, multiples: Vector
) -> tuple[float, float]:
    """A price that no term can pay out of its gain in loss, and one that noise can.

    Each term pays its own multiple of that price.
    """
    layout, unit = scale.layout, loss_scale(scale.family, squared_error_scale)
    pays = layout.penalized & (multiples > 0)
    if not pays.any():
        return 0.0, 0.0
    gains = np.bincount(layout.term_of, scale.null_model().gains, layout.n_terms)
    top = 1.5 * (unit * gains[pays] / multiples[pays]).max()
    return top, DEPTH * (unit / scale.sample_size) * scale.noise() / multiples[pays].min()


def as_values(name: str, given: Any) -> list[float]:
    """A parameter's distinct values, largest first. None gives no values."""
    if given is None:
        return []
    values = list(given) if np.iterable(given) else [np.asarray(given).item()]
    if not values or not all(isinstance(value, numbers.Real) for value in values):
        raise InputError(f"{name} must be a number, a sequence of numbers or None, not {given!r}")
    return sorted({float(value) for value in values}, reverse=True)


def product(make: Callable[..., P], **axes: Sequence[float]) -> list[list[P]]:
    """Every combination, in paths along the first parameter that varies."""
    along = next((name for name, values in axes.items() if len(values) > 1), "lam")
    steps = axes.pop(along)
    return [
        [make(**{along: step}, **dict(zip(axes, others, strict=True))) for step in steps]
        for others in itertools.product(*axes.values())
    ]


def ladder(top: float, bottom: float, length: int | None, step: float = STEP) -> list[float]:
    """Values that fall evenly in logs, by `step` unless there is a `length`."""
    if length is not None and (not isinstance(length, numbers.Integral) or length < 2):
        raise InputError(f"n_lams must be a whole number of at least 2, or None, not {length!r}")
    if top <= 0:
        return [0.0]
    bottom = min(max(bottom, top / step**50), top / step**8)
    length = length or 1 + math.ceil(math.log(top / bottom, step) - 1e-6)
    return np.geomspace(top, bottom, length).tolist()
