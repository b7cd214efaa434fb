"""The texts, numbers and times that a database may hold for a factor's levels."""

import datetime
import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from catopt.data import dates, labels, ordering
from catopt.data.schema import Factor
from catopt.errors import InputError
from catopt.model.sql.dialects import double

_TRUTHS = {
    True: ["true", "True", "TRUE", "1", "1.0"],
    False: ["false", "False", "FALSE", "0", "0.0"],
}
_TRUTH_WORDS = {"true": True, "t": True, "yes": True, "false": False, "f": False, "no": False}
_INFINITIES = {math.inf: ["inf", "Inf", "Infinity"], -math.inf: ["-inf", "-Inf", "-Infinity"]}
_NANS = ["nan", "-nan", "NaN"]


class Cut(NamedTuple):
    """Values that are `sign` `place`, and above the cuts before, have this effect."""

    sign: str
    place: Any
    effect: str


def texts(factor: Factor, spellings: Mapping[str, Any]) -> dict[Any, list[str]]:
    """For each level, the texts that stand for it, save those that are read as numbers or times."""
    levels = [level for level in (*factor.levels, *(factor.order or ())) if level is not None]
    kinds = {type(getattr(level, "left", level)) for level in levels}
    compared = kinds if factor.order == ordering.BY_VALUE else set(map(type, levels))
    if compared & {pd.Timedelta, tuple}:
        raise InputError(
            f"column {factor.name!r} has the level {levels[0]!r}, which SQL has no common way to "
            "write: fit it as text or as numbers"
        )
    known = {} if factor.is_cut else {text: v for v in levels for text in _written(v)}
    if kinds == {str}:
        known = _retyped({**known, **spellings}) | known
    elif kinds and all(issubclass(kind, int | float | np.number) for kind in kinds):
        known |= dict.fromkeys(_NANS)
        if factor.order == ordering.BY_VALUE:
            known |= {text: v for v, own in _INFINITIES.items() for text in own}
        if kinds == {int} and set(levels) <= {0, 1}:
            known |= {"false": 0, "true": 1}
    # A code for a missing value, such as -999, may be in a column of doubles.
    codes = [labels.alias(text) for text, level in spellings.items() if level is None]
    known = {repr(float(code)): None for code in codes if type(code) is int} | known
    by_level: dict[Any, list[str]] = {None: []}
    for text, level in (known | dict(spellings)).items():
        by_level.setdefault(level, []).append(text)
    return by_level


def _written(level: Any) -> list[str]:
    if isinstance(level, bool):
        return _TRUTHS[level]
    if isinstance(level, str | pd.Interval | pd.Period):
        return [str(level)]
    return _INFINITIES.get(level, [])


def _retyped(known: Mapping[str, Any]) -> dict[str, Any]:
    """How text prints once a database has made its column booleans, numbers or times of day."""
    present = {text.strip(): level for text, level in known.items() if level is not None}
    for forms in (_truth_forms, _number_forms, _time_forms):
        with suppress(KeyError, ValueError):
            found = defaultdict(set)
            for text, level in present.items():
                for form in forms(text):
                    found[form].add(level)
            return {form: own.pop() for form, own in found.items() if len(own) == 1}
    return {}


def _truth_forms(text: str) -> list[str]:
    return _TRUTHS[_TRUTH_WORDS[text.lower()]]


def _number_forms(text: str) -> list[str]:
    with suppress(ValueError):
        return [str(int(text)), f"{int(text)}.0"]
    return [repr(float(text)), repr(float(text)).removesuffix(".0")]


def _time_forms(text: str) -> list[str]:
    padded = text.zfill(len(text) + 2 - text.index(":"))
    return [str(datetime.time.fromisoformat(padded))]


def numbers(effects: Mapping[Any, str]) -> dict[Any, str]:
    """The levels that are finite numbers, and what each becomes in a column of 32-bit floats."""
    own = {k: v for k, v in effects.items() if type(k) in (int, float) and math.isfinite(k)}
    fractions = [(k, _single(k)) for k in own if isinstance(k, float)]
    return own | {
        float(single): own[k]
        for k, single in fractions
        if labels.as_level(single) == k and float(single) not in own
    }


def _single(value: float) -> np.float32:
    with np.errstate(over="ignore"):
        return np.float32(value)


def moments(effects: Mapping[Any, str]) -> dict[pd.Timestamp, str]:
    """The levels that are times, or that a database may have made times, as it may "2024-04"."""
    present = [level for level in effects if level is not None]
    if not all(isinstance(v, str | pd.Period) and dates.is_date(v) for v in present):
        return {k: v for k, v in effects.items() if isinstance(k, pd.Timestamp)}
    try:
        readings = dates.readings(present, "").by_order.values()
    except InputError:  # codes that only look like dates
        return {}
    found: dict[pd.Timestamp, str] = {}
    for reading in readings:
        for level, time in zip(present, reading, strict=True):
            if time is not None:  # NULL if 03/04 and 04/03 could each be this date
                effect = effects[level]
                found[time] = effect if found.get(time, effect) == effect else "NULL"
    return found


def cuts(factor: Factor, effects: Sequence[str]) -> tuple[list[Cut], str]:
    """Where the effect of an ordered factor changes, and the effect above all of those."""
    present = [level for level in factor.levels if level is not None]
    found = []
    for code in range(len(present) - 1):
        if effects[code] != effects[code + 1]:
            place = _boundary(present[code], present[code + 1])
            # Prediction says which side the boundary itself is on.
            sign = "<=" if factor.place([place])[0] <= code else "<"
            found.append(Cut(sign, place, effects[code]))
    return found, effects[len(present) - 1]


def _boundary(low: Any, high: Any) -> Any:
    """`ordering.boundaries`, as a value of the levels' own kind."""
    (place,) = ordering.boundaries([low, high])
    example = low.right if isinstance(low, pd.Interval) else low
    if isinstance(example, pd.Timestamp):
        time = pd.Timestamp(np.datetime64(int(place // 1000), "us"))
        return time if example.tz is None else time.tz_localize("UTC").tz_convert(example.tz)
    if isinstance(example, pd.Period):
        return pd.Period(ordinal=int(place // 1), freq=example.freq)
    if isinstance(low, int) and isinstance(high, int) and abs(place) > 2**52:
        return (low + high) // 2  # floats cannot tell such neighbours apart
    return labels.as_level(place)


def strays(factor: Factor, cuts: Iterable[Cut]) -> dict[float, int]:
    """32-bit floats that a cast to double takes across a cut, and the codes that they should get.

    Prediction reads the 32-bit 1.35 as 1.35, and a database as 1.35000002.
    """
    singles = [_single(cut.place) for cut in cuts if isinstance(cut.place, float)]
    widened = [float(single) for single in singles]
    codes = factor.place([labels.as_level(single) for single in singles])
    ends = {getattr(v, end, v) for v in factor.levels for end in ("left", "right")}
    found = zip(widened, codes.tolist(), factor.place(widened), strict=True)
    return {value: code for value, code, other in found if code != other and value not in ends}


def are_wide(levels: Iterable[Any]) -> bool:
    """Whether these are integers that doubles cannot all tell apart."""
    ends = [labels.as_level(getattr(level, "right", level)) for level in levels]
    sizes = [abs(end) for end in ends if isinstance(end, int)]
    return 2**52 < max(sizes, default=0) < 10**28


def number(value: float, is_wide: bool) -> str:
    if isinstance(value, int) and (is_wide or abs(value) <= 2**52):
        return str(value)
    # SQLite can misread the last bit of the shortest form, if that has many digits.
    return double(value) if abs(value) < 1e9 and round(value, 4) == value else f"{value:.16e}"


def moment(time: pd.Timestamp | pd.Period, in_utc: bool = False) -> str:
    """ISO text to the microsecond. A period stands for its last moment."""
    if isinstance(time, pd.Period):
        time = time.end_time
    if in_utc and time.tz is not None:
        time = time.tz_convert("UTC")
    return f"'{time.tz_localize(None).isoformat(' ', 'microseconds')}'"
