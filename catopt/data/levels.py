"""A column's distinct levels, and its rows as codes into them."""

import itertools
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
    if column.dtype.kind == "c":
        raise InputError(f"Complex data not supported: {title} is complex")
    if isinstance(column, np.ndarray) and not column.dtype.isnative:
        column = column.astype(column.dtype.newbyteorder())
    values, used, has_missing = _raw_codes(column, title, codes)
    if len(used) > MAX_LEVELS:
        raise InputError(
            f"{title} has {len(used):,} levels, and the limit is {MAX_LEVELS:,}: "
            "drop it if it is an identifier, or pool its rare levels"
        )
    found = _as_levels(values if len(used) == len(values) else values[used])
    if has_missing:
        used, found = np.append(used, -1), [*found, None]
    elif len(used) == len(values) and values.dtype.kind in "iu" and found == sorted(found):
        return found
    lookup = np.empty(len(values) + 1, dtype=np.int32)
    levels, lookup[used] = _ordered(found)
    if len(used) != len(values) or levels != found or levels[-1:] == [None]:
        recode(codes, lookup)
    return levels


def cross(parts: Sequence[tuple[Sequence[Any], Codes]], title: str, codes: Codes) -> list[Any]:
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
        chunk[:] = lookup.take(chunk)


def _chunks(codes: Codes) -> Iterator[Codes]:
    return (codes[start : start + _CHUNK] for start in range(0, len(codes), _CHUNK))


def used_codes(codes: Codes, size: int) -> NDArray[np.intp]:
    """Which of the codes from 0 to `size` - 1 occur."""
    present = np.zeros(size + 1, dtype=np.bool_)  # the last is for code -1
    # Unless some levels are rare, the first few rows have them all.
    first = codes[: max(16 * size, 1024)]
    for chunk in itertools.chain(_chunks(first), _chunks(codes[len(first) :])):
        present[chunk.astype(np.intp)] = True
        if size < _CHUNK and len(first) < len(codes) and present[:-1].all():
            break
    return present[:-1].nonzero()[0]


def _raw_codes(column: Column, title: str, codes: Codes) -> tuple[Any, NDArray[np.intp], bool]:
    """Fill `codes`. Give the values that they index, those in use, and whether any code is -1."""
    if isinstance(column, pd.Categorical):
        codes[:] = narrow = column.codes
        values = as_column(column.categories)
        return values, used_codes(codes, len(values)), narrow.min(initial=0) < 0
    try:
        codes[:], values = pd.factorize(column)
    except (TypeError, NotImplementedError) as error:
        raise CellTypeError(
            f"{title} has a cell that cannot be a level ({error}): "
            "each argument must be a string, a number or a date"
        ) from error
    return values, np.arange(len(values)), codes.min(initial=0) < 0


def _as_levels(values: Any) -> list[Any]:
    kind = values.dtype.kind
    if kind in "iub":
        return values.tolist()
    if kind in "fmM":  # `tolist` would widen float32, and turn nanosecond dates into integers
        cells = np.asarray(values)
    elif isinstance(values, pd.arrays.ArrowExtensionArray):
        cells = values.__arrow_array__().to_pylist()
    else:
        cells = values.tolist()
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
