"""Labels (levels, classes and column names): their identity, order, display and storage."""

import datetime
import difflib
import math
import re
import unicodedata
from collections.abc import Iterable
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from catopt.errors import InputError

MISSING_TEXT = "(missing)"
#: A missing value in a column of numbers. In a column of text these are levels.
MISSING_WORDS = (
    *("NA", "N/A", "n/a", "na", "#N/A", "<NA>", "NaN", "nan", "NAN"),
    *("null", "NULL", "None", "\\N", "?", "."),
)

# No leading zero: "01234" is a code, not the number 1234.
_NUMBER = re.compile(r"[+-]?(?:(?:0|[1-9]\d*)(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d{1,3})?", re.ASCII)
_WHOLE = re.compile(r"([+-]?\d{1,100})(?:\.0*)?")
_TRUTH = {"true": True, "false": False}
_STORABLE = (bytes, pd.Timestamp, pd.Timedelta, pd.Interval, pd.Period)


class LabelError(InputError):
    """One value of a column is at fault. A file can add where that value is."""

    def __init__(self, value: Any, title: str, fault: str) -> None:
        super().__init__(value, title, fault)

    def __str__(self) -> str:
        return "{!r:.80} in {} {}".format(*self.args)


def as_level(value: Any) -> Any:
    """The one form of a cell's value: None if missing, 3 for 3.0, text for an unknown type."""
    if isinstance(value, str):
        return str.__str__(value) if value.strip() else None
    if isinstance(value, tuple):
        return tuple(map(as_level, value))
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return None
    if isinstance(value, datetime.date | np.datetime64):
        return pd.Timestamp(value)
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return pd.Timedelta(value)
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, int | np.integer):
        return int(value)
    if isinstance(value, float | np.floating | Decimal):
        number = float(str(value))  # by way of text, so that a float32 0.1 is 0.1
        return int(value) if number.is_integer() and abs(number) < 2**63 else number
    return value if isinstance(value, _STORABLE) else str(value)


def alias(level: Any) -> Any:
    """What a level shares with its spelling as text: 3 for "3.0", "2024-01-31" for that date."""
    if isinstance(level, pd.Period):
        return alias(str(level))  # a year is spelled as a number
    if not isinstance(level, str):
        return level if level is None or isinstance(level, int | float) else show(level)
    text = level.strip()
    if _NUMBER.fullmatch(text):
        whole = _WHOLE.fullmatch(text)
        return int(whole[1]) if whole else float(text)
    return _TRUTH.get(text.lower(), text)


def tidied(text: str) -> str:
    """Text as a file's cell is read: trimmed, and with one form for each accented letter."""
    return unicodedata.normalize("NFC", text.replace("\u200b", "")).strip()


def folded(label: Any) -> str:
    """A label's text, without regard to case, spaces or the kind of apostrophe."""
    # Capitals first, since they lose the dot that tells the Turkish i from ı.
    return " ".join(tidied(show(label).upper().casefold()).replace("’", "'").split())


def sort_key(level: Any) -> tuple[Any, ...]:
    """Numbers, then text, then other kinds, then the missing level."""
    if isinstance(level, int | float):
        return 0, level
    if isinstance(level, str):
        return 1, level
    if isinstance(level, tuple):
        return 2, tuple(map(sort_key, level))
    if isinstance(level, pd.Interval):
        return 3, sort_key(as_level(level.left)), sort_key(as_level(level.right)), level.closed
    if isinstance(level, pd.Timedelta):
        return 4, level
    return (6,) if level is None else (5, str(level))


def show(level: Any) -> str:
    """A label as people read it. A crossed level is its parts, joined by colons."""
    if level is None:
        return MISSING_TEXT
    if isinstance(level, tuple):
        return ":".join(map(show, level))
    if isinstance(level, bytes):
        return level.decode(errors="backslashreplace")
    if isinstance(level, pd.Timestamp):
        return str(level).removesuffix(" 00:00:00")
    return str(level)


def as_texts(name: Any) -> tuple[str, ...]:
    """The texts that a column's name may become in a file."""
    in_parquet = tuple(map(str, name)) if isinstance(name, tuple) else name
    return show(name), str(in_parquet)


def printable(label: Any) -> str:
    """`show`, with control characters spelled out so that a terminal does not obey them."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in show(label))


def suggestion(wanted: Any, known: Iterable[Any]) -> str:
    """The end of an error message: the nearest of the `known` labels, or else the first few."""
    labels = list(known)[:10_000]
    folded = {show(label).casefold(): label for label in labels}
    if nearest := difflib.get_close_matches(show(wanted).casefold(), folded, n=1):
        return f"did you mean {folded[nearest[0]]!r}?"
    return f"there are {listing(labels, 12)}"


def listing(labels: Iterable[Any], most: int = 5) -> str:
    """The first few labels, for a message."""
    every = list(labels)
    shown = ", ".join(MISSING_TEXT if label is None else repr(label) for label in every[:most])
    return shown + (", …" if len(every) > most else "")


def to_json(label: Any) -> Any:
    """A label as strict JSON. Kinds that JSON lacks become {kind: value}."""
    if isinstance(label, np.number | np.bool_) and not isinstance(label, np.timedelta64):
        label = label.item()
    if label is None or isinstance(label, str | int):
        return label
    if isinstance(label, float):
        return label if math.isfinite(label) else {"float": str(label)}
    if isinstance(label, tuple):
        return [to_json(part) for part in label]
    if isinstance(label, bytes):
        return {"bytes": label.hex()}
    if isinstance(label, datetime.datetime | np.datetime64):
        return {"timestamp": pd.Timestamp(label).isoformat()}
    if isinstance(label, datetime.date):
        return {"date": label.isoformat()}
    if isinstance(label, datetime.timedelta | np.timedelta64):
        return {"timedelta": pd.Timedelta(label).isoformat()}
    if isinstance(label, pd.Interval):
        return {"interval": [to_json(label.left), to_json(label.right), label.closed]}
    if isinstance(label, pd.Period):
        return {"period": [label.ordinal, label.freqstr]}
    return to_json(as_level(label))


def _interval(left: Any, right: Any, closed: Any) -> pd.Interval:
    """Its ends need one time zone, but are stored with offsets, which summer time changes."""
    return pd.Interval(
        left, right.tz_convert(left.tz) if getattr(left, "tz", None) else right, closed
    )


_READERS: dict[str, Any] = {
    "float": float,
    "bytes": bytes.fromhex,
    "timestamp": pd.Timestamp,
    "date": datetime.date.fromisoformat,
    "timedelta": pd.Timedelta,
    "interval": lambda parts: _interval(*map(from_json, parts)),
    "period": lambda parts: pd.Period(ordinal=parts[0], freq=parts[1]),
}


def from_json(stored: Any) -> Any:
    """The inverse of `to_json`."""
    if isinstance(stored, list):
        return tuple(map(from_json, stored))
    if not isinstance(stored, dict):
        return stored
    if len(stored) != 1 or next(iter(stored)) not in _READERS:
        raise InputError(f"{stored!r} is not a stored label")
    ((kind, value),) = stored.items()
    return _READERS[kind](value)
