"""The ways in which a derived factor sees one of its columns.

Each maps the column's values to labels. `main` is the column's own factor.
"""

import math
from collections.abc import Sequence
from dataclasses import astuple, dataclass
from typing import Any

import numpy as np

from catopt.data import labels
from catopt.data.levels import UNSEEN

#: The label of a value that has no place in a view. No level has it.
NOWHERE = "\0"
#: The label of every value that is neither special nor missing.
ORDINARY = "(ordinary)"
#: The prefix of every negative number, such as −1 for "unknown".
NEGATIVE = "-"


@dataclass(frozen=True)
class Prefix:
    """A code's leading characters. If `width` is set, the codes are numbers of so many digits."""

    length: int
    width: int = 0

    @property
    def step(self) -> int:
        """How many whole numbers share a prefix."""
        return 10 ** (self.width - self.length)

    def apply(self, main: Any, values: Sequence[Any]) -> list[Any]:
        return [None if value is None else self._of(value) for value in values]

    def _of(self, value: Any) -> str:
        if not self.width:
            return labels.show(value).strip(" ")[: self.length]
        try:
            number = float(value)
        except (TypeError, ValueError):
            return NOWHERE
        if not number < 10**self.width:
            return NOWHERE
        return NEGATIVE if number < 0 else f"{math.floor(number) // self.step:0{self.length}}"


@dataclass(frozen=True)
class Bands:
    """An ordered column's bands. `starts` has the first level of each but the lowest."""

    starts: tuple[Any, ...]
    names: tuple[str, ...]

    def apply(self, main: Any, values: Sequence[Any]) -> list[Any]:
        codes = main.place(values)
        bands = np.searchsorted(main.place(self.starts), codes, "right").tolist()
        return [
            NOWHERE if code == UNSEEN else None if main.levels[code] is None else self.names[band]
            for code, band in zip(codes.tolist(), bands, strict=True)
        ]


@dataclass(frozen=True)
class Special:
    """Tells apart the values that share an ordered column's level outside its order."""

    def apply(self, main: Any, values: Sequence[Any]) -> list[Any]:
        pairs = zip(values, main.which_special(values), main.place(values), strict=True)
        return [
            main.special[own]
            if own != UNSEEN
            else None
            if value is None
            else ORDINARY
            if code != UNSEEN
            else NOWHERE
            for value, own, code in pairs
        ]


View = Prefix | Bands | Special
_KINDS: dict[str, Any] = {"prefix": Prefix, "bands": Bands, "special": Special}


def to_json(view: View | None) -> Any:
    return view and [type(view).__name__.lower(), *labels.to_json(astuple(view))]


def from_json(stored: Any) -> View | None:
    return stored and _KINDS[stored[0]](*labels.from_json(list(stored[1:])))
