"""Whether a column that the user did not declare is a factor, and signs that it should not be."""

import unicodedata
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from catopt.data import labels
from catopt.data.frames import Column
from catopt.data.levels import Codes
from catopt.errors import CatoptWarning, InputError

_NUMBERS = {"integer", "floating", "mixed-integer-float", "decimal", "complex"}
_TIMES = {"datetime64", "datetime", "date", "timedelta64", "timedelta"}

# Fewer rows than this say nothing about whether a column is an identifier.
_IDENTIFIER_ROWS, _IDENTIFIER_SHARE = 30, 0.9

# Only these marks are accents: in other scripts, combining marks are vowels and tones.
_UNACCENTED = dict.fromkeys(range(0x300, 0x370)) | str.maketrans("øłđħı", "oldhi")


def is_factor(column: Column, title: str) -> bool:
    """Text, categories and booleans are factors. An object column goes by what it holds."""
    kind = column.dtype.kind
    if isinstance(column, pd.Categorical):
        return True
    held = pd.api.types.infer_dtype(column, skipna=True) if kind == "O" else None
    if kind in "mM" or held in _TIMES:
        raise InputError(
            f"{title} holds dates or durations: list it in categorical to make each one a level, "
            "or convert it to numbers"
        )
    return kind not in "iufc" and held not in _NUMBERS


def reject_stray_words(levels: Sequence[Any], codes: Codes, title: str, keep: Any) -> None:
    """Refuse a column of measurements that a few words turned into text."""
    most_words = len(levels) // 10
    if not isinstance(levels[0], str):  # true numbers sort first, and are stronger evidence
        most_words = max(most_words, len(levels) > 3)
    words, fractions = [], False
    for code, level in enumerate(levels):
        value = labels.alias(level)
        fractions |= isinstance(value, float)
        if isinstance(value, str):
            words.append(code)
            if len(words) > most_words or len(words) > 5:
                return
    if words and fractions:
        first = int(np.isin(codes, words).argmax())
        row = first if keep is None else np.flatnonzero(keep)[first]
        raise InputError(
            f"{title} looks numeric, but row {row} (counting from 0) holds "
            f"{levels[codes[first]]!r}: mend that cell, or list the column in categorical"
        )


def warn_of_identifier(n_levels: int, n_rows: int, title: str) -> None:
    if n_rows >= _IDENTIFIER_ROWS and n_levels >= _IDENTIFIER_SHARE * n_rows:
        warnings.warn(
            f"{title} has {n_levels:,} levels in {n_rows:,} rows, so it looks like an identifier: "
            "consider leaving it out",
            CatoptWarning,
            stacklevel=4,
        )


def warn_of_spellings(factors: Mapping[str, Sequence[Any]]) -> None:
    """One warning for all the factors, given by title, that may spell a level in several ways."""
    reports = []
    for title, levels in factors.items():
        texts = [level for level in levels if isinstance(level, str)]
        keys = list(map(_unaccented, texts))
        if len(set(keys)) == len(keys):
            continue
        groups: dict[str, list[str]] = {}
        for key, text in zip(keys, texts, strict=True):
            groups.setdefault(key, []).append(text)
        first, *others = (group for group in groups.values() if len(group) > 1)
        more = f", and {len(others):,} more such set(s)" if others else ""
        reports.append(f"{title} ({labels.listing(first)}{more})")
    if reports:
        rest = f" and {len(reports) - 5:,} more" if len(reports) > 5 else ""
        warnings.warn(
            f"levels differ only in case, accents or spaces in {', '.join(reports[:5])}{rest}: "
            "they stay apart, so spell them alike if they are the same",
            CatoptWarning,
            stacklevel=4,
        )


def _unaccented(text: str) -> str:
    text = labels.folded(text)
    return text if text.isascii() else unicodedata.normalize("NFD", text).translate(_UNACCENTED)
