"""Reading a column whose values are to be put in order. Its blanks are the missing level."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from catopt.data import labels
from catopt.data.files.numbers import MISSING_WORDS, is_number
from catopt.data.files.table import FileTable
from catopt.data.ordering import BY_VALUE
from catopt.data.schema import Factor
from catopt.errors import InputError, option


def read_ordered(table: FileTable, name: str, as_numbers: bool, keeps_all: bool) -> Any:
    """Numbers or dates. If it `keeps_all` values they come as a category, which is never cut."""
    values = table.numbers(name) if as_numbers else table.inferred(name)
    # Text may spell numbers, such as the months 01 to 12.
    if not isinstance(values, pd.Categorical) or all(
        isinstance(level, str) and is_number(level) for level in values.categories
    ):
        values = _numbers(table, name)
    else:
        advice = f"list its levels in order in {option('order')}, or write dates as 2024-01-31"
        values = _with_dates(table, name, values, f"has no order of its own: {advice}")
    if not keeps_all or pd.isna(values).all():
        return values
    return _ranked(values, sorted(pd.factorize(values)[1].tolist()))


def read_ordered_as(table: FileTable, name: str, factor: Factor) -> Any:
    """The column of an ordered factor. The training rows give that same factor again."""
    known = [level for level in factor.levels if level is not None]
    example: Any = known[0] if known else 0
    if factor.is_cut:
        example = labels.as_level(example.left)
    if factor.order == BY_VALUE and type(example) in (int, float):
        values = _numbers(table, name)
    elif factor.order == BY_VALUE and isinstance(example, pd.Timestamp):
        fault = "is no date: write dates as 2024-01-31"
        values = _with_dates(table, name, table.levels(name), fault, example.tz)
    else:
        values = _plain(table.levels_as(name, factor.levels))
    return values if factor.is_cut or not known else _ranked(values, factor.order or known)


def _numbers(table: FileTable, name: str) -> Any:
    values = table.numbers(name)
    if table.lines is None:
        # As levels, so that a stored float32 0.1 is 0.1, as it is in a frame.
        column = table.levels(name)
        if all(isinstance(level, int | float) for level in column.categories):
            return _plain(column).astype(np.float64)
    return values


def _with_dates(
    table: FileTable, name: str, column: pd.Categorical, fault: str, zone: Any = None
) -> Any:
    """The cells, with text read as dates. Only ISO 8601 will do: 03/04/2024 could be either."""
    levels = np.array(column.categories, dtype=object)
    is_text = np.array([isinstance(level, str) for level in levels], dtype=np.bool_)
    texts = pd.Index(levels[is_text], dtype=object)
    # pandas would read "now" and "today" too.
    written = [text if text[:4].isdecimal() else None for text in texts]
    dates = pd.to_datetime(written, format="ISO8601", errors="coerce", utc=True)
    if len(wrong := texts[dates.isna() & ~texts.isin(MISSING_WORDS)]):
        place = table.where(int((column == wrong[0]).argmax()))
        raise InputError(
            f"{table.source}: {wrong[0]!r:.80} in the ordered column {name!r}, {place}, {fault}"
        )
    levels[is_text] = dates.tz_convert(zone).astype(object)
    return np.append(levels, np.array([None]))[column.codes]


def _plain(column: pd.Categorical) -> Any:
    return np.append(np.array(column.categories, dtype=object), np.array([None]))[column.codes]


def _ranked(values: Any, order: Sequence[Any]) -> pd.Categorical:
    """An ordered category. Values that `order` lacks come after it."""
    codes, found = pd.factorize(values)
    levels = [labels.as_level(value) for value in found.tolist()]
    places = {level: place for place, level in enumerate(dict.fromkeys([*order, *levels]))}
    lookup = np.array([*(places[level] for level in levels), -1])
    index = pd.Index(list(places), dtype=object, tupleize_cols=False)
    return pd.Categorical.from_codes(lookup[codes], index, ordered=True)
