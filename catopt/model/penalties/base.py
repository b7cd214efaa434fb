"""What every penalty has, and the registry that files, studies and the command line share."""

import dataclasses
import math
import numbers
from abc import ABC, abstractmethod
from typing import Any, ClassVar, Self

import numpy as np

from catopt.data.schema import Schema
from catopt.errors import InputError
from catopt.model.families import Vector
from catopt.model.layout import Layout

MAX_STRENGTH = 1e150

#: Every subclass that sets `aliases`, by its class's name.
PENALTIES: dict[str, type["Penalty"]] = {}


@dataclasses.dataclass(frozen=True, repr=False)
class Penalty(ABC):
    """A penalty on the coefficients. Subclasses add their parameters as fields."""

    lam: float

    #: Its names in studies and on the command line.
    aliases: ClassVar[tuple[str, ...]]
    #: The Gaussian loss is this multiple of the mean squared error.
    squared_error_scale: ClassVar[float] = 0.5
    #: Whether it makes clusters of levels, and is a `FusionPenalty`.
    fuses: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        if "aliases" in vars(cls):
            PENALTIES[cls.__name__] = cls

    @classmethod
    def includes(cls, kind: type) -> bool:
        """Whether that is this class or a subclass, for a method that is defined for it alone."""
        return issubclass(kind, cls)

    @classmethod
    def require(cls, penalty: Any) -> Self:
        """`penalty`, which must be of this class."""
        if not isinstance(penalty, cls):
            kinds = [name for name, kind in PENALTIES.items() if issubclass(kind, cls)]
            hint = (
                ": fit it with catopt.cap.solve"
                if isinstance(penalty, Penalty) and not penalty.fuses
                else ""
            )
            raise InputError(
                f"penalty must be {' or '.join(kinds) or cls.__name__}, not {penalty!r}{hint}"
            )
        return penalty

    @abstractmethod
    def charge(self, schema: Schema, layout: Layout, beta: Vector) -> float:
        """The penalty term of the objective."""

    def floor(self, layout: Layout) -> float:
        """The part of the penalty that every solution pays."""
        return 0.0

    @property
    def needs_deviations(self) -> bool:
        """Whether it charges numeric coefficients in units of their columns' spread."""
        return False

    def parameters(self) -> dict[str, Any]:
        """The arguments that make this penalty."""
        return dict(vars(self))

    def to_dict(self) -> dict[str, Any]:
        return {"name": type(self).__name__, **self.parameters()}

    @classmethod
    def from_dict(cls, parameters: dict[str, Any]) -> Self:
        """From what `to_dict` gave, less the name."""
        return cls(**parameters)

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
            is_real = isinstance(value, (float, numbers.Real))  # the second test is slow
            if not is_real or not math.isfinite(value) or float(value) < 0:
                raise InputError(f"{name} must be a finite, non-negative number, not {value!r}")
            if float(value) > MAX_STRENGTH:
                raise InputError(f"{name} is {value:g}, and the limit is {MAX_STRENGTH:g}")
            object.__setattr__(self, name, float(value))


def penalty_from_dict(stored: dict[str, Any]) -> Penalty:
    parameters = dict(stored)
    name = parameters.pop("name")
    if name not in PENALTIES:
        raise InputError(f"unknown penalty {name!r}: choose from {', '.join(PENALTIES)}")
    return PENALTIES[name].from_dict(parameters)
