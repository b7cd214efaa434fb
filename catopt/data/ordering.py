"""The order of a factor's levels, and where new values fall in it."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from catopt.data import dates, labels
from catopt.data.finder import LevelFinder
from catopt.data.frames import Column
from catopt.data.levels import UNSEEN, Codes, recode
from catopt.errors import CatoptWarning, InputError, option

#: A column with more distinct values than this is cut into `N_QUANTILES` ranges.
MOST_VALUES, N_QUANTILES = 1000, 256
#: The `order` of levels that ascend by their own values.
BY_VALUE = ()

_NANOSECONDS = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}
_KINDS = (int | float, pd.Timestamp, pd.Timedelta, pd.Period)


class Ordered(NamedTuple):
    levels: list[Any]  # with the missing level last
    order: tuple[Any, ...]  # as it was declared, with levels that have no rows; or BY_VALUE
    is_cut: bool = False
    spellings: Mapping[str, Any] = {}  # of dates that came as text


def put_in_order(
    column: Column,
    levels: list[Any],
    codes: Codes,
    given: Any,
    may_cut: bool,
    title: str,
    ranges: Sequence[pd.Interval] = (),
    special: Sequence[Any] = (),
) -> Ordered:
    """Sort a factor's `levels`, and renumber its `codes` to match.

    `given` is the user's order. If an earlier fit cut these rows, it did so into `ranges`.
    The `special` values have been set aside already.
    """
    if given is None and isinstance(column, pd.Categorical):
        given = _declared(column, title, special)
    if given is not None:
        return _in_given_order(levels, codes, _without(special, _read_order(given, title)), title)
    spellings = text_dates(levels, title)
    if spellings:
        read = [spellings.get(level, level) for level in levels]
        levels = sorted(set(read), key=labels.sort_key)
        recode(codes, _ranks(levels, read))
    present = [level for level in levels if level is not None]
    if present and _kind(present) is None:
        raise InputError(
            f"{title} holds {labels.listing(present, 3)}, which have no order of their own: list "
            f"its levels in order in {option('ordered')}, or make it an ordered category"
        )
    by_value = np.argsort(_ends(present)[0], kind="stable").tolist()
    levels = _sorted_as([present[k] for k in by_value], levels, codes)
    if (
        may_cut
        and len(present) > MOST_VALUES
        and not isinstance(present[0], pd.Interval | pd.Period)
    ):
        return Ordered(_cut(levels, len(present), codes, title, ranges), BY_VALUE, True)
    new = {text: day for text, day in spellings.items() if text != labels.show(day)}
    return Ordered(levels, BY_VALUE, spellings=new)


def _in_given_order(levels: list[Any], codes: Codes, order: tuple[Any, ...], title: str) -> Ordered:
    present = [level for level in levels if level is not None]
    ranks = _ranks(order, present)
    if UNSEEN in ranks:  # the order may spell them in another way
        absent = [level for level, rank in zip(present, ranks, strict=True) if rank == UNSEEN]
        taken = set(ranks.tolist())
        spare = [entry for rank, entry in enumerate(order) if rank not in taken]
        meant = LevelFinder(absent).respell(spare, f"the order of {title}").warned()
        respelled = dict(zip(spare, meant, strict=True))
        order = _read_order([respelled.get(entry, entry) for entry in order], title)
        ranks = _ranks(order, present)
    if UNSEEN in ranks:
        absent = [level for level, rank in zip(present, ranks, strict=True) if rank == UNSEEN]
        raise InputError(f"the order of {title} lacks {labels.listing(absent)}")
    own = [present[k] for k in np.argsort(ranks).tolist()]
    is_by_value = _kind(order) is not None and (np.diff(_ends(order)[0]) > 0).all()
    return Ordered(_sorted_as(own, levels, codes), BY_VALUE if is_by_value else order)


def text_dates(levels: Sequence[Any], title: str) -> dict[str, Any]:
    """The date of each level that is text, or None if it marks a gap. Empty unless all have one."""
    texts = [level for level in levels if isinstance(level, str)]
    written = [text for text in texts if text not in labels.MISSING_WORDS]
    if not written or not dates.is_date(written[0]):
        return {}
    days = dict(zip(texts, dates.training_dates(texts, title), strict=True))
    return days if all(map(days.get, written)) else {}


def _without(special: Sequence[Any], order: Iterable[Any]) -> tuple[Any, ...]:
    finder = LevelFinder(special)
    return tuple(level for level in order if not special or finder.find(level) == UNSEEN)


def _declared(column: Column, title: str, special: Sequence[Any]) -> list[Any]:
    order = list(_without(special, map(labels.as_level, column.categories)))
    if column.ordered:
        return order
    days = text_dates(order, title)
    if days and all(map(days.get, order)):
        return sorted(order, key=days.__getitem__)
    if all(isinstance(v, str) and not isinstance(labels.alias(v), str) for v in order):
        return sorted(order, key=labels.alias)  # "9" comes before "10"
    if _kind(order) is None and order == sorted(order, key=labels.sort_key) and len(order) > 2:
        raise InputError(
            f"{title} is a category that is not marked as ordered, and lists its levels by the "
            f"alphabet ({labels.listing(order)}): give their order in {option('ordered')}, or "
            "mark it as ordered"
        )
    return order


def _read_order(given: Any, title: str) -> tuple[Any, ...]:
    if not pd.api.types.is_list_like(given, allow_sets=False):
        raise InputError(f"the order of {title} must be a list of its levels, not {given!r}")
    order = tuple(level for level in map(labels.as_level, given) if level is not None)
    if not order or len(set(order)) < len(order):
        raise InputError(f"the order of {title} must list each level once: {labels.listing(order)}")
    return order


def _ranks(order: Sequence[Any], levels: Sequence[Any]) -> Codes:
    return np.fromiter(map(LevelFinder(order).find, levels), np.int32, len(levels))


def _sorted_as(present: list[Any], levels: list[Any], codes: Codes) -> list[Any]:
    ordered = present + [None] * (len(levels) - len(present))
    if ordered != levels:
        recode(codes, _ranks(ordered, levels))
    return ordered


def _quantiles(counts: NDArray[np.intp], stands_alone: NDArray[np.bool_]) -> NDArray[np.intp]:
    """A number for each value's range. A value with two ranges' worth of rows takes just one."""
    while True:
        shared = np.where(stands_alone, 0, counts)
        # A value that stands alone may also part the range around it.
        n_runs = np.count_nonzero(np.diff(stands_alone.astype(np.int8), prepend=1) < 0)
        n_ranges = N_QUANTILES - stands_alone.sum() - (n_runs - 1)
        is_heavy = shared * n_ranges >= 2 * shared.sum()
        if not is_heavy.any():
            break
        stands_alone = stands_alone | is_heavy
    quantiles = (np.cumsum(shared) - shared) * n_ranges // shared.sum()
    return quantiles + 2 * np.cumsum(stands_alone) - stands_alone


def _cut(
    levels: list[Any], n_present: int, codes: Codes, title: str, earlier: Sequence[pd.Interval]
) -> list[Any]:
    """Ranges of about equal numbers of rows, each from its least value to its greatest."""
    present = levels[:n_present]
    if earlier:
        quantiles: NDArray[Any] = nearest(earlier, BY_VALUE, present)
    else:
        quantiles = _quantiles(np.bincount(codes)[:n_present], np.isinf(_ends(present)[0]))
    _, firsts, bins = np.unique(quantiles, return_index=True, return_inverse=True)
    ends = zip(firsts.tolist(), [*firsts[1:].tolist(), n_present], strict=True)
    ranges = [pd.Interval(levels[first], levels[end - 1], "both") for first, end in ends]
    recode(codes, np.append(bins, len(ranges)).astype(np.int32))
    warnings.warn(
        f"{title} has {n_present:,} distinct values, so it was first cut at quantiles into "
        f"{len(ranges)} ranges: list it in {option('categorical')} too to keep every value",
        CatoptWarning,
        stacklevel=5,
    )
    return ranges + levels[n_present:]


def _kind(levels: Sequence[Any]) -> Any:
    """The one kind of value, of those that have an order, that these levels or their ends are."""
    types = {
        type(labels.as_level(v.left)) if isinstance(v, pd.Interval) else type(v) for v in levels
    }
    return next((kind for kind in _KINDS if all(issubclass(each, kind) for each in types)), None)


def _place(level: Any) -> float:
    if isinstance(level, pd.Timestamp | pd.Timedelta):
        return int(level.asm8.astype(np.int64)) * _NANOSECONDS[level.unit]
    return level.ordinal if isinstance(level, pd.Period) else level


def _ends(levels: Sequence[Any]) -> NDArray[np.longdouble]:
    """The least and the greatest value of each level, wide enough for 64-bit integers."""
    pairs = [(v.left, v.right) if isinstance(v, pd.Interval) else (v, v) for v in levels]
    places = [(_place(low), _place(high)) for low, high in pairs]
    return np.array(places, np.longdouble).reshape(-1, 2).T


def boundaries(levels: Sequence[Any]) -> NDArray[np.longdouble]:
    """Halfway between neighbours that ascend by value. No finite value is near to infinity."""
    lows, highs = _ends(levels)
    with np.errstate(invalid="ignore"):
        halfway = highs[:-1] / 2 + lows[1:] / 2
    most = np.finfo(np.float64).max
    return np.nan_to_num(halfway, posinf=most, neginf=-most)


def nearest(levels: Sequence[Any], order: tuple[Any, ...], values: Sequence[Any]) -> Codes:
    """The code of the level that holds each value, or is nearest. UNSEEN if it has no place."""
    present = [level for level in levels if level is not None]
    if not present:
        return np.full(len(values), UNSEEN, dtype=np.int32)
    scale, places = _on_one_scale(present, order, values)
    # A value on a boundary goes to the lower level, unless only the upper interval holds it.
    is_left_closed = order == BY_VALUE and getattr(present[0], "closed", None) == "left"
    codes = boundaries(scale).searchsorted(places, "right" if is_left_closed else "left")
    return np.where(np.isnan(places), UNSEEN, codes).astype(np.int32)


def first_from(levels: Sequence[Any], order: tuple[Any, ...], values: Sequence[Any]) -> Codes:
    """The code of the first level that reaches each value. UNSEEN if it has no place."""
    scale, places = _on_one_scale([level for level in levels if level is not None], order, values)
    codes = _ends(scale)[1].searchsorted(places)
    return np.where(np.isnan(places), UNSEEN, codes).astype(np.int32)


def _on_one_scale(
    present: list[Any], order: tuple[Any, ...], values: Sequence[Any]
) -> tuple[list[Any], NDArray[Any]]:
    """The levels, or their ranks in a given order; and the values' places among those, or NaN."""
    if order == BY_VALUE:
        kind = _kind(present[:1])
        return present, np.array([_read_place(v, kind, present[0]) for v in values], np.longdouble)
    ranks = _ranks(order, values)
    return _ranks(order, present).tolist(), np.where(ranks == UNSEEN, np.nan, ranks)


def _read_place(value: Any, kind: Any, example: Any) -> float:
    """A file may give a number, a duration or a period as text. `LevelFinder` reads dates."""
    if isinstance(value, pd.Interval):
        return float(_ends([value]).mean()) if _kind([value]) == kind else np.nan
    if isinstance(value, str) and kind is not pd.Timestamp:
        with suppress(ValueError):
            if kind is pd.Period:
                value = pd.Period(value, example.freq)
            else:
                value = pd.Timedelta(value) if kind is pd.Timedelta else labels.alias(value)
    if not isinstance(value, kind):
        return np.nan
    if kind is pd.Timestamp:
        value = dates.in_zone(value, getattr(example, "left", example).tz)
    return _place(value.asfreq(example.freq) if kind is pd.Period else value)


def hint_at_order(titles: Sequence[str]) -> None:
    if titles:
        warnings.warn(
            f"the order of the categories of {', '.join(titles[:5])} is not used, so any levels "
            f"may fuse. List the column in {option('ordered')} to fit bands of neighbours, or "
            "give that an empty list to end this hint",
            CatoptWarning,
            stacklevel=4,
        )
