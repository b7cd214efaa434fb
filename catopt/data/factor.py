"""One categorical term of a fit, and its levels."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from catopt.data import labels, ordering
from catopt.data.finder import LevelFinder
from catopt.data.levels import UNSEEN, Codes
from catopt.data.views import View
from catopt.errors import InputError


@dataclass(frozen=True)
class Factor:
    """A categorical column. `None` is the missing level.

    A derived factor names its `sources`, and if there are several, each level is a tuple of theirs.
    With `views`, one for each source, it stands beside them. With none it is crossed, and replaces
    them. An ordered factor has an `order`, as `ordering.Ordered` describes it, and its levels
    are in that order.
    """

    name: Hashable
    levels: tuple[Any, ...]
    sources: tuple[Hashable, ...] = ()
    order: tuple[Any, ...] | None = None
    is_cut: bool = False  # its levels are ranges between quantiles
    views: tuple[View | None, ...] = ()
    special: tuple[Any, ...] = ()  # values that take the missing level, outside the order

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
        if len(self.sources) > 1:
            levels = [self._respelled(level) for level in levels]
        return np.fromiter(map(self._finder.find, levels), np.int32, len(levels))

    def place(self, levels: Sequence[Any]) -> Codes:
        """As `find`, but a new value of an ordered factor gets the code of the nearest level."""
        codes = self.find(levels)
        if self.order is not None and len(new := np.flatnonzero(codes == UNSEEN)):
            codes[new] = ordering.nearest(
                self.levels, self.order, [levels[k] for k in new.tolist()]
            )
        if self.special:
            is_special = self.which_special(levels) != UNSEEN
            codes[is_special] = len(self.levels) - 1 if self.levels[-1] is None else UNSEEN
        return codes

    def which_special(self, values: Sequence[Any]) -> Codes:
        """Each value's place in `special`, or UNSEEN."""
        return np.fromiter(map(LevelFinder(self.special).find, values), np.int32, len(values))

    @cached_property
    def _finder(self) -> LevelFinder:
        return LevelFinder(self.levels)

    @cached_property
    def parts(self) -> list["Factor"]:
        """A factor for each input column that this one is made from."""
        if len(self.sources) < 2:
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


def name_parts(factor: Factor, members: NDArray[np.intp]) -> list[str]:
    """The names of these levels, with a range for each run of an ordered factor's neighbours."""
    levels = factor.levels
    if factor.order is None:
        return [_name(levels[code]) for code in members]
    has_missing = levels[members[-1]] is None
    present = members[: len(members) - has_missing]
    runs = np.split(present, np.flatnonzero(np.diff(present) > 1) + 1)
    ranges = [_range(levels[run[0]], levels[run[-1]]) for run in runs if len(run)]
    return ranges + [*map(_name, factor.special), labels.MISSING_TEXT] * has_missing


def _name(level: Any) -> str:
    name = labels.show(level)
    return f'"{name}"' if "," in name else name


def _range(low: Any, high: Any) -> str:
    over = under = ""
    if isinstance(low, pd.Interval):
        over, low = "over " * low.open_left, labels.as_level(low.left)
    if isinstance(high, pd.Interval):
        under, high = "under " * high.open_right, labels.as_level(high.right)
    return _name(low) if low == high else f"{over}{_name(low)} to {under}{_name(high)}"
