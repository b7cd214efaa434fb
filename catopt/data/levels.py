"""A column's distinct levels, and its rows as codes into them."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from catopt.data import labels
from catopt.data.frames import Column, as_column
from catopt.errors import InputError

UNSEEN = -1
#: In one factor. Each level is a Python object, and is written out in a saved model.
MAX_LEVELS = 10_000_000

Codes = NDArray[np.int32]

# NumPy widens indices to 64 bits: a chunk at a time, that copy stays in the cache.
_CHUNK = 1 << 14


class CellTypeError(InputError, TypeError):
    """A cell holds a list, a dict or the like."""


def factorize(column: Column, title: str, codes: Codes) -> list[Any]:
    """Fill `codes`, and return the levels that occur, in order. `title` is for messages."""
    values, present = _raw_codes(column, title, codes)
    used = np.flatnonzero(present[:-1])
    require_few(len(used), title)
    found = _as_levels(values if len(used) == len(values) else values[used])
    lookup = np.zeros(len(present), dtype=np.int32)
    if values.dtype.kind in "iu" and not present[-1] and found == sorted(found):
        if len(used) < len(values):
            lookup[used] = np.arange(len(used))
            recode(codes, lookup)
        return found
    if present[-1]:
        used, found = np.append(used, -1), [*found, None]
    levels, lookup[used] = _ordered(found)
    recode(codes, lookup)
    return levels


def cross(parts: Sequence[tuple[list[Any], Codes]], title: str, codes: Codes) -> list[Any]:
    """`factorize` for the combinations of several factors. Each level is a tuple."""
    levels: list[Any] = [()]
    codes[:] = 0
    for part_levels, part_codes in parts:
        size = len(part_levels)
        pairs = factorize(codes.astype(np.int64) * size + part_codes, title, codes)
        levels = [(*levels[pair // size], part_levels[pair % size]) for pair in pairs]
    return levels


def recode(codes: Codes, lookup: Codes) -> None:
    """Replace each code by its entry in `lookup`, in place. Code -1 takes the last."""
    for chunk in _chunks(codes):
        lookup.take(chunk.astype(np.intp), out=chunk, mode="wrap")


def require_few(n_levels: int, title: str) -> None:
    if n_levels > MAX_LEVELS:
        raise InputError(
            f"{title} has {n_levels:,} levels, and the limit is {MAX_LEVELS:,}: "
            "drop it if it is an identifier, or pool its rare levels"
        )


class LevelFinder:
    """Finds new values among known levels. 3, 3.0 and "3" match; two texts must be equal."""

    def __init__(self, levels: Sequence[Any]) -> None:
        self._codes = dict(zip(levels, range(len(levels)), strict=True))
        self._aliases: dict[tuple[bool, Any], int] | None = None

    def find(self, level: Any) -> int:
        code = self._codes.get(level)
        if code is not None:
            return code
        if self._aliases is None:
            aliases: dict[tuple[bool, Any], int] = {}
            for known, place in self._codes.items():
                key = isinstance(known, str), labels.alias(known)
                aliases[key] = UNSEEN if key in aliases else place  # "1.1" or "1.10"? Neither.
            self._aliases = aliases
        return self._aliases.get((not isinstance(level, str), labels.alias(level)), UNSEEN)


def _chunks(codes: Codes) -> Iterator[Codes]:
    return (codes[start : start + _CHUNK] for start in range(0, len(codes), _CHUNK))


def _raw_codes(column: Column, title: str, codes: Codes) -> tuple[Any, NDArray[np.bool_]]:
    """Codes into some values, and which values occur. The extra last flag is for code -1."""
    if column.dtype.kind == "c":
        raise InputError(f"Complex data not supported: {title} is complex")
    if isinstance(column, np.ndarray):
        column = np.ascontiguousarray(column)  # one strided pass instead of several
    if isinstance(column, pd.Categorical):
        codes[:] = column.codes
        values = as_column(column.categories)
    elif (values := _integer_range(column)) is not None:
        np.subtract(column, values[0], out=codes, casting="unsafe")
    else:
        try:
            codes[:], values = pd.factorize(column)
        except (TypeError, NotImplementedError) as error:
            raise CellTypeError(
                f"{title} has a cell that cannot be a level ({error}): "
                "each argument must be a string, a number or a date"
            ) from error
        return values, np.append(np.ones(len(values), dtype=np.bool_), codes.min(initial=0) < 0)
    present = np.zeros(len(values) + 1, dtype=np.bool_)
    present[-1] = codes.min(initial=0) < 0
    for chunk in _chunks(codes):
        present[chunk.astype(np.intp)] = True
        if len(values) < _CHUNK and present[:-1].all():
            break
    return values, present


def _integer_range(column: Column) -> NDArray[Any] | None:
    """Every integer from the least to the greatest, if a table of them is cheaper than hashing."""
    if not isinstance(column, np.ndarray) or column.dtype.kind not in "iu" or not len(column):
        return None
    low, high = int(column.min()), int(column.max())
    if high - low > min(2 * len(column) + 1000, MAX_LEVELS, np.iinfo(column.dtype).max):
        return None
    return np.arange(high - low + 1, dtype=column.dtype) + column.dtype.type(low)


def _as_levels(values: Any) -> list[Any]:
    if values.dtype.kind in "iub":
        return values.tolist()
    if values.dtype == np.float64:
        return [int(v) if v.is_integer() and abs(v) < 2**63 else v for v in values.tolist()]
    # Not `tolist` for the rest: it widens float32, and turns nanosecond dates into integers.
    cells = np.asarray(values) if values.dtype.kind in "fmM" else values.tolist()
    return [v if type(v) is str and v.strip() else labels.as_level(v) for v in cells]


def _ordered(found: list[Any]) -> tuple[list[Any], list[int]]:
    """The distinct levels in order, and the place of each of `found` among them."""
    kinds = set(map(type, found)) - {type(None)}
    if str in kinds and len(kinds) > 1:
        # A spreadsheet column can hold both 3 and "3".
        others = {labels.alias(level): level for level in found if not isinstance(level, str)}
        found = [others.get(labels.alias(v), v) if isinstance(v, str) else v for v in found]
    distinct = dict.fromkeys(found)
    last = [distinct.pop(None)] if None in distinct else []
    plain = kinds == {str} or kinds <= {int, float}
    levels = sorted(distinct, key=None if plain else labels.sort_key) + last
    places = dict(zip(levels, range(len(levels)), strict=True))
    return levels, [places[level] for level in found]
