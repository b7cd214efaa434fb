"""What descent, paths, tuning and the block bound need of a penalty."""

import dataclasses
import math
import numbers
from abc import ABC, abstractmethod
from typing import Any, ClassVar, Self

import numpy as np

from catopt.errors import InputError
from catopt.kernels import rows
from catopt.kernels.blocks import BlockPenalty
from catopt.model.families import Vector
from catopt.model.layout import Layout

MAX_STRENGTH = 1e150


@dataclasses.dataclass(frozen=True, repr=False)
class Penalty(ABC):
    """A penalty on the coefficients. Subclasses add their parameters as fields."""

    lam: float

    #: The Gaussian loss is this multiple of the mean squared error.
    squared_error_scale: ClassVar[float]

    @abstractmethod
    def value(self, layout: Layout, beta: Vector) -> float:
        """The penalty term of the objective."""

    @abstractmethod
    def kernel(self) -> BlockPenalty:
        """A new compiled one-factor solver."""

    @abstractmethod
    def scaled(self, factor: float) -> Self:
        """The penalty that asks `factor` times the gain in loss before it splits a cluster."""

    def is_convex(self, layout: Layout) -> bool:
        """Whether descent alone finds the optimum."""
        return self.lam == 0 or not layout.penalized[: layout.n_factors].any()

    def floor(self, layout: Layout) -> float:
        """The part of the penalty that every solution pays."""
        return 0.0

    def check(self, layout: Layout) -> None:  # noqa: B027
        """Raise `InputError` if the penalty is not defined for this layout."""

    @property
    def sees_standardized(self) -> bool:
        """Whether it charges numeric coefficients in units of their columns' spread."""
        return False

    def as_seen(self, layout: Layout, beta: Vector) -> Vector:
        """The coefficients in the units in which they are charged."""
        return beta * layout.standard_scales if self.sees_standardized else beta

    def parameters(self) -> dict[str, Any]:
        """The arguments that make this penalty. `standardize` is left out unless it is set."""
        return {name: value for name, value in vars(self).items() if value is not False}

    def to_dict(self) -> dict[str, Any]:
        return {"name": type(self).__name__, **self.parameters()}

    def __repr__(self) -> str:
        arguments = ", ".join(f"{name}={value!r}" for name, value in self.parameters().items())
        return f"{type(self).__name__}({arguments})"

    def _require_flag(self, name: str) -> None:
        if not isinstance(value := getattr(self, name), bool | np.bool_):
            raise InputError(f"{name} must be True or False, not {value!r}")
        object.__setattr__(self, name, bool(value))

    def _require_non_negative(self, *names: str) -> None:
        for name in names:
            value = getattr(self, name)
            if not isinstance(value, numbers.Real) or not math.isfinite(value) or float(value) < 0:
                raise InputError(f"{name} must be a finite, non-negative number, not {value!r}")
            if float(value) > MAX_STRENGTH:
                raise InputError(f"{name} is {value:g}, and the limit is {MAX_STRENGTH:g}")
            object.__setattr__(self, name, float(value))


def check_penalty(penalty: Any, layout: Layout | None = None) -> None:
    if not isinstance(penalty, Penalty):
        raise InputError(f"penalty must be an L0Fusion or a Scope, not {penalty!r}")
    if layout is not None:
        penalty.check(layout)


def penalty_from_dict(stored: dict[str, Any]) -> Penalty:
    kinds: dict[str, Any] = {kind.__name__: kind for kind in Penalty.__subclasses__()}
    parameters = dict(stored)
    name = parameters.pop("name")
    if name not in kinds:
        raise InputError(f"unknown penalty {name!r}: choose from {', '.join(kinds)}")
    return kinds[name](**parameters)


def sorted_gaps(layout: Layout, beta: Vector) -> Vector:
    """The gaps between neighbouring coefficients within each block, aligned with `fusible`."""
    gaps = beta[layout.fusible.levels]
    rows.sort_to_gaps(gaps, layout.fusible.starts)
    return gaps
