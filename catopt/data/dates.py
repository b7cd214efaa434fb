"""A column of text as dates. Whether the day or the month comes first is never guessed."""

import datetime
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import pandas as pd

from catopt.data import labels

#: For each value of a column, its date, or None if it is not one.
Dates = list[pd.Timestamp | None]

ADVICE = "write dates as 2024-01-31"

_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_MONTHS = {
    name[:length]: number
    for number, name in enumerate(_MONTH_NAMES.split(), start=1)
    for length in (3, 4, len(name))
}
_DATE = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    r"(?P<date>\d{8}|(?:\d{1,4}|[a-z]{3,9})(?:[-/., ]{0,2}(?:(?<!\d)\d{1,4}|[a-z]{3,9})){1,2})\.?"
    r"(?:(?:t(?=\d\d)|,? (?=\d\d?:))"
    r"(?P<time>\d\d?(?::?\d\d){0,2}(?:[.,]\d+)?(?: ?[ap]m)?"
    r"(?: ?(?:z|utc|gmt|[+-]\d\d:?(?:\d\d)?))?))?",
    re.ASCII,
)
_ORDINAL = re.compile(r"(?<=\d)(?:st|nd|rd|th)\b")
_PART = re.compile(r"\d+|[a-z]+")
_SPREADSHEET_EPOCH = pd.Timestamp("1899-12-30")
# A number further than this from the known dates counts something other than a spreadsheet's days.
_SERIAL_YEARS = 20
# With no dates to go by, a year of two digits is taken to lie within 50 of this one.
_MIDDLE_YEAR = 1990


class Readings(NamedTuple):
    """The ways to read a column."""

    #: By "dmy", "mdy" or "ymd", for each order that suits all of it. "" if no date depends on that.
    by_order: dict[str, Dates]
    #: The marks between the parts of those dates that do depend on it, such as "/".
    marks: set[str]

    def unclear(self, values: Sequence[Any], title: str) -> labels.LabelError:
        """The error for a column that has several readings."""
        for value, *dates in zip(values, *self.by_order.values(), strict=True):
            if len(options := dict.fromkeys(dates)) > 1:
                either = " or ".join(f"{date.day} {date:%B %Y}" for date in options)
                fault = f"could be {either}, and the other dates do not say which: {ADVICE}"
                return labels.LabelError(value, title, fault)
        raise AssertionError("the readings agree")


def readings(values: Sequence[Any], title: str, years: tuple[int, int] | None = None) -> Readings:
    """Read all the values alike. `years` spans the dates that a fit knows, if there is one."""
    parsed = [_parse(value, years) for value in values]
    orders, marks, decider = ["dmy", "mdy", "ymd"], set(), None
    for value, own in zip(values, parsed, strict=True):
        if own and "" not in own:
            marks.add(value.strip().lstrip("0123456789")[0])
            if not (left := [order for order in orders if order in own]):
                raise mixed_orders(value, decider, title)
            if left != orders:
                orders, decider = left, value
    by_order = {
        order: [own.get(order, own.get("")) for own in parsed]
        for order in (orders if marks else [""])
    }
    return Readings(by_order, marks)


def mixed_orders(value: Any, other: Any, title: str) -> labels.LabelError:
    fault = f"has its day and month in another order than {other!r}: {ADVICE}"
    return labels.LabelError(value, title, fault)


def training_dates(values: Sequence[Any], title: str) -> Dates:
    """The one reading of a column that no fit has seen. Times with a zone are put in UTC."""
    found = readings(values, title)
    dates, *others = found.by_order.values()
    if any(other != dates for other in others):
        raise found.unclear(values, title)
    for value, date in zip(values, dates, strict=True):
        # Programs differ on whether 55 is 1955 or 2055.
        if date is not None and 1940 <= date.year < 1969 and str(date.year) not in str(value):
            fault = f"could be in {date.year} or {date.year + 100}: {ADVICE}"
            raise labels.LabelError(value, title, fault)
    return [None if date is None else in_zone(date, None) for date in dates]


def is_date(value: Any) -> bool:
    return bool(_parse(value, None))


def in_zone(date: pd.Timestamp, zone: Any) -> pd.Timestamp:
    """A time with no zone is taken as local to `zone`. If that is None, others are put in UTC."""
    if date.tz is not None:
        return date.tz_convert(zone)
    if zone is None:
        return date
    return date.tz_localize(zone, ambiguous=True, nonexistent="shift_forward")


def _parse(value: Any, years: tuple[int, int] | None) -> dict[str, pd.Timestamp]:
    """The value's date under each order in which it is one. Under "" if it shows its own order."""
    if isinstance(value, pd.Timestamp | pd.Period):
        return {"": value.start_time if isinstance(value, pd.Period) else value}
    value = labels.alias(value)
    if type(value) in (int, float) and not 19000101 <= value < 22000101:
        return _serial(value, years)
    match = _DATE.fullmatch(_ORDINAL.sub("", " ".join(str(value).lower().split())))
    if match is None:
        return {}
    middle = _MIDDLE_YEAR if years is None else sum(years) // 2
    dates = {
        order: _build(parts, match["time"], middle)
        for order, parts in _arrangements(match["date"]).items()
    }
    return {order: date for order, date in dates.items() if date is not None}


def _arrangements(text: str) -> dict[str, Sequence[str]]:
    """The year, month and day, under each order that people write in this style."""
    if text.isdigit():
        return {"": (text[:4], text[4:6], text[6:])}
    parts = _PART.findall(text)
    if len(parts) == 1:
        return {}
    has_year_first = len(parts[0]) == 4 and parts[0].isdigit()
    if len(parts) == 2:  # a month stands for its first day
        year, month = parts if has_year_first else parts[::-1]
        return {"": (year, month, "1")} if len(year) == 4 else {}
    first, second, third = parts
    if has_year_first:
        return {"": parts}
    if first.isalpha() or second.isalpha():
        return {"": (third, first, second) if first.isalpha() else (third, second, first)}
    orders = {"dmy": (third, second, first), "mdy": (third, first, second)}
    return {**orders, "ymd": parts} if "-" in text and len(third) == 2 else {**orders}


def _build(parts: Sequence[str], time: str | None, middle: int) -> pd.Timestamp | None:
    year, month, day = parts
    if len(year) not in (2, 4) or len(day) > 2:
        return None
    try:
        whole = int(year) if len(year) == 4 else (int(year) - middle + 50) % 100 + middle - 50
        date = datetime.date(whole, _MONTHS.get(month) or int(month), int(day))
        return pd.Timestamp(f"{date}T{time.upper().replace(',', '.')}" if time else date)
    except ValueError:
        return None


def _serial(number: float, years: tuple[int, int] | None) -> dict[str, pd.Timestamp]:
    """A spreadsheet's count of days. Small ones are more likely years, or not dates at all."""
    year = 1900 + number / 365.25 if 3000 < number < 100_000 else None
    if not (years and year and years[0] - _SERIAL_YEARS < year < years[1] + _SERIAL_YEARS):
        return {}
    return {"": _SPREADSHEET_EPOCH + pd.Timedelta(seconds=round(number * 86400))}
