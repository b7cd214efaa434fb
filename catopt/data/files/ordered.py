"""Reading a column whose values are to be put in order. Its blanks are the missing level."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from catopt.data import dates, labels
from catopt.data.files.numbers import is_number
from catopt.data.files.table import FileTable
from catopt.data.finder import LevelFinder
from catopt.data.ordering import BY_VALUE
from catopt.data.schema import Factor
from catopt.errors import option


def read_ordered(table: FileTable, name: str, as_numbers: bool, keeps_all: bool) -> Any:
    """Numbers or dates. If it `keeps_all` values they come as a category, which is never cut."""
    values = table.numbers(name) if as_numbers else table.inferred(name)
    # Text may spell numbers, such as the months 01 to 12.
    if not isinstance(values, pd.Categorical) or all(
        isinstance(level, str) and is_number(level) for level in values.categories
    ):
        values = _numbers(table, name)
    else:
        values = _with_dates(table, name, values)
    if not keeps_all or pd.isna(values).all():
        return values
    return _ranked(values, sorted(pd.factorize(values)[1].tolist()))


def read_ordered_as(table: FileTable, name: str, factor: Factor, finder: LevelFinder) -> Any:
    """The column of an ordered factor. The training rows give that same factor again."""
    known = [level for level in factor.levels if level is not None]
    example: Any = known[0] if known else 0
    if factor.is_cut:
        example = labels.as_level(example.left)
    kind = type(example) if factor.order == BY_VALUE else None
    words = [own for own in factor.special if isinstance(own, str)]
    if kind in (int, float) and not (finder.holds_dates or words):
        values = _numbers(table, name)
    else:
        column = table.levels_as(name, finder)
        if kind in (int, float) and not finder.holds_dates:
            found = [labels.alias(v) if v not in words else v for v in column.categories]
            wrong = [v for v in found if not (v in words or isinstance(v, int | float))]
            _refuse(table, name, column, wrong, "is neither a number nor special")
            return np.array([*found, None], dtype=object)[column.codes]
        if kind in (int, pd.Timestamp):
            allowed = int | float if kind is int else pd.Timestamp
            wrong = [level for level in column.categories if not isinstance(level, allowed)]
            wrong = [level for level in wrong if level not in words]
            _refuse(table, name, column, wrong, f"is no date: {dates.ADVICE}")
        values = _plain(column)
    return values if factor.is_cut or not known else _ranked(values, factor.order or known)


def _numbers(table: FileTable, name: str) -> Any:
    values = table.numbers(name)
    if table.lines is None:
        # As levels, so that a stored float32 0.1 is 0.1, as it is in a frame.
        column = table.levels(name)
        if all(isinstance(level, int | float) for level in column.categories):
            values = _plain(column).astype(np.float64)
    return values


def _with_dates(table: FileTable, name: str, column: pd.Categorical) -> Any:
    """The cells, with text read as dates."""
    levels = np.array(column.categories, dtype=object)
    is_text = np.array([isinstance(level, str) for level in levels], dtype=np.bool_)
    texts = levels[is_text].tolist()
    with table.locating([*levels, None], column.codes):
        days = dates.training_dates(texts, f"the ordered column {name!r}")
    pairs = zip(texts, days, strict=True)
    wrong = [text for text, day in pairs if day is None and text not in labels.MISSING_WORDS]
    advice = f"list its levels in order in {option('order')}, or {dates.ADVICE}"
    _refuse(table, name, column, wrong, f"has no order of its own: {advice}")
    levels[is_text] = days
    return np.append(levels, np.array([None]))[column.codes]


def _refuse(
    table: FileTable, name: str, column: pd.Categorical, wrong: list[Any], fault: str
) -> None:
    if wrong:
        with table.locating([*column.categories, None], column.codes):
            raise labels.LabelError(wrong[0], f"the ordered column {name!r}", fault)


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
