"""One categorical term of a fit, and its levels."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from catopt.data import labels, ordering
from catopt.data.finder import LevelFinder
from catopt.data.levels import UNSEEN, Codes
from catopt.errors import InputError


@dataclass(frozen=True)
class Factor:
    """A categorical column. `None` is the missing level.

    A crossed factor names its `sources`, and each of its levels is a tuple of theirs. An ordered
    factor has an `order`, as `ordering.Ordered` describes it, and its levels are in that order.
    """

    name: Hashable
    levels: tuple[Any, ...]
    sources: tuple[Hashable, ...] = ()
    order: tuple[Any, ...] | None = None
    is_cut: bool = False  # its levels are ranges between quantiles

    @cached_property
    def index(self) -> pd.Index:
        """The levels, as the index of the factor's coefficients."""
        dtype = object if self.levels[-1] is None else None
        return pd.Index(list(self.levels), dtype=dtype, name=self.name, tupleize_cols=False)

    def code(self, level: Any) -> int:
        value = labels.as_level(level)
        if self.find([value])[0] == UNSEEN:
            is_split = isinstance(value, tuple) and len(value) == len(self.sources)
            pairs = zip(self.parts, value, strict=True) if is_split else [(self, value)]
            meant = [
                part._finder.respell([v], title_of(part.name)).warned()[0] for part, v in pairs
            ]
            value = tuple(meant) if is_split else meant[0]
        (code,) = self.find([value])
        if code == UNSEEN:
            hint = labels.suggestion(level, self.levels)
            raise InputError(f"column {self.name!r} has no level {level!r}: {hint}")
        return int(code)

    def find(self, levels: Sequence[Any]) -> Codes:
        """The code of each very same level, or UNSEEN. `Schema.encode` takes other spellings."""
        if self.sources:
            levels = [self._respelled(level) for level in levels]
        return np.fromiter(map(self._finder.find, levels), np.int32, len(levels))

    def place(self, levels: Sequence[Any]) -> Codes:
        """As `find`, but a new value of an ordered factor gets the code of the nearest level."""
        codes = self.find(levels)
        if self.order is not None and len(new := np.flatnonzero(codes == UNSEEN)):
            codes[new] = ordering.nearest(
                self.levels, self.order, [levels[k] for k in new.tolist()]
            )
        return codes

    @cached_property
    def _finder(self) -> LevelFinder:
        return LevelFinder(self.levels)

    @cached_property
    def parts(self) -> list["Factor"]:
        """A factor for each input column that this one is made from."""
        if not self.sources:
            return [Factor(self.name, self.levels)]
        columns = zip(self.sources, zip(*self.levels, strict=True), strict=True)
        return [Factor(name, tuple(dict.fromkeys(levels))) for name, levels in columns]

    def _respelled(self, level: Any) -> Any:
        """A crossed level with each part as training spelled it."""
        if not isinstance(level, tuple) or len(level) != len(self.sources):
            return level
        return tuple(
            value if (code := part._finder.find(value)) == UNSEEN else part.levels[code]
            for part, value in zip(self.parts, level, strict=True)
        )


def title_of(name: Hashable) -> str:
    return f"column {name!r}"
