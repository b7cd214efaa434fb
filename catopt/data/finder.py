"""The known level that each value of a new column means."""

import re
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import pandas as pd

from catopt.data import dates, labels
from catopt.data.known_dates import KnownDates
from catopt.data.levels import UNSEEN
from catopt.data.matching import Index, Key, Respelled, only, spaced, such_as

_DIGITS = re.compile(r"([+-]?\d{1,100})(?:\.0*)?", re.ASCII)
_CLOCK = re.compile(r"(\d\d?):(\d\d)(?::(\d\d))? ?([ap]m)?", re.ASCII)
_ISO_DATE = re.compile(r"\d{4}-\d\d")
_TRUTHS = {
    **dict.fromkeys(["true", "t", "yes", "y", "1", "1.0", "wahr", "vrai", "verdadero"], True),
    **dict.fromkeys(["false", "f", "no", "n", "0", "0.0", "falsch", "faux", "falso"], False),
}


def _whole_number(label: Any) -> int | None:
    """1234 for "01234", "1234.0" and 1234. Fractions have no key: "1.1" is not "1.10"."""
    match = _DIGITS.fullmatch(spaced(label))
    return int(match[1]) if match else None


def _time_of_day(label: Any) -> tuple[int, int, int] | None:
    if not (match := _CLOCK.fullmatch(labels.folded(label))):
        return None
    hour = int(match[1]) % 12 + 12 * (match[4] == "pm") if match[4] else int(match[1])
    return hour, int(match[2]), int(match[3] or 0)


def _truth(label: Any) -> bool | None:
    return _TRUTHS.get(labels.folded(label))


class LevelFinder:
    """Finds new values among the levels of one column.

    `spellings` are the training file's. If the levels ascend `by_value`, new dates are read too.
    """

    def __init__(
        self,
        levels: Sequence[Any],
        spellings: Mapping[str, Any] | None = None,
        by_value: bool = False,
    ) -> None:
        self.levels, self._spellings, self._by_value = levels, spellings or {}, by_value
        self._codes = dict(zip(levels, range(len(levels)), strict=True))

    def find(self, level: Any) -> int:
        """The code of the very same level, or UNSEEN. 3, 3.0 and "3" are the same."""
        code = self._codes.get(level)
        if code is not None:
            return code
        fits = self._same(level)
        return self._codes[fits[0]] if len(fits) == 1 else UNSEEN

    def respell(self, values: Sequence[Any], title: str) -> Respelled:
        """The level that each distinct value of a new column means. `title` names the column."""
        if self._by_value and not self._spellings and self._are_like_levels(values):
            return Respelled(list(values))
        found = [self._same(value) for value in values]
        exact = list(found)
        if all(found) or (self._by_value and not self.holds_dates):
            found = [fits or self._number(v) for v, fits in zip(values, found, strict=True)]
        else:
            days = self._as_dates(values, exact, title)
            found = [
                own if own is not None else fits or self._loosely(value)
                for value, fits, own in zip(values, exact, days, strict=True)
            ]
        rows = zip(values, found, strict=True)
        levels = [only(value, fits, title) if fits else value for value, fits in rows]
        news = [
            (value, level)
            for value, level, before in zip(values, levels, exact, strict=True)
            if before != [level] and self._is_news(value, level)
        ]
        return Respelled(levels, f"in {title}, took {such_as(news)}" if news else "")

    @property
    def holds_dates(self) -> bool:
        return self._dates is not None

    def _same(self, value: Any) -> list[Any]:
        """Without any loose match. Both "1.1" and "1.10" are the same as the number 1.1."""
        if (code := self._codes.get(value)) is not None:
            return [self.levels[code]]
        if value in self._read_before:
            return [self._read_before[value]]
        is_text = isinstance(value, str)
        aliases = self._aliases[not is_text]
        return aliases.get(labels.alias(value), []) if aliases else []

    @cached_property
    def _read_before(self) -> dict[Any, Any]:
        """A gap that the training file marked as "-999" may now come as a number."""
        gaps = [labels.alias(text) for text, level in self._spellings.items() if level is None]
        return {gap: None for gap in gaps if not isinstance(gap, bool)} | dict(self._spellings)

    @cached_property
    def _aliases(self) -> dict[bool, dict[Any, list[Any]]]:
        aliases: dict[bool, dict[Any, list[Any]]] = {False: {}, True: {}}
        for level in self.levels:
            aliases[isinstance(level, str)].setdefault(labels.alias(level), []).append(level)
        return aliases

    @cached_property
    def _index(self) -> Index:
        present = [level for level in self.levels if level is not None]
        pairs = [*zip(present, present, strict=True), *self._spellings.items()]
        if not self._aliases[True]:  # among text, "NA" is Namibia
            pairs += [(word, None) for word in labels.MISSING_WORDS]
        keys: list[Key] = [spaced, labels.folded, _whole_number, _time_of_day]
        if len(present) < 10 and set(map(_truth, present)) == {False, True}:
            keys.append(_truth)
        return Index(pairs, keys)

    def _loosely(self, value: Any) -> list[Any]:
        return [] if value is None else self._index.fits(value)

    def _number(self, value: Any) -> list[Any]:
        """Among ordered numbers, "07" is 7 even if that is not a level."""
        if not isinstance(value, str):
            return []
        return self._loosely(value) or ([] if (n := _whole_number(value)) is None else [n])

    @cached_property
    def _dates(self) -> KnownDates | None:
        return KnownDates.of(self.levels, self._spellings)

    def _as_dates(
        self, values: Sequence[Any], exact: list[list[Any]], title: str
    ) -> list[list[Any] | None]:
        """The fits of each value that is a date.

        The whole column is read alike. If it shows that its months come first, then its 03/04/2024
        is not the 03/04/2024 of a fit whose days came first.
        """
        if self._dates is None:
            return [None] * len(values)
        gapless = [None if fits == [None] else v for v, fits in zip(values, exact, strict=True)]
        if self._by_value:
            lists_all = not isinstance(self.levels[0], pd.Interval)
            days = self._dates.read(gapless, title, lists_all)
            return [day and [self._like_levels(day)] for day in days]
        found = self._dates.fits(gapless, title)
        pairs = [(own, fits) for own, fits in zip(found, exact, strict=True) if own is not None]
        if sum(bool(own) for own, _ in pairs) < sum(bool(fits) for _, fits in pairs):
            # Most of the column is as in training, so a stray date has turned the reading round.
            stray = next(
                v
                for v, own, fits in zip(values, found, exact, strict=True)
                if own is not None and not fits
            )
            raise dates.mixed_orders(stray, next(filter(None, exact))[0], title)
        return [
            fits if own and fits and fits[0] in own else own
            for own, fits in zip(found, exact, strict=True)
        ]

    @property
    def _example(self) -> Any:
        return labels.as_level(getattr(self.levels[0], "left", self.levels[0]))

    def _are_like_levels(self, values: Sequence[Any]) -> bool:
        kinds = {int, float} if isinstance(self._example, int | float) else {type(self._example)}
        return set(map(type, values)) <= {*kinds, type(None)}

    def _like_levels(self, day: pd.Timestamp) -> Any:
        example = self._example
        if isinstance(example, pd.Period):
            return day.to_period(example.freq)
        return day if isinstance(example, pd.Timestamp) else int(f"{day:%Y%m%d}")

    def _is_news(self, value: Any, level: Any) -> bool:
        """For an ordered factor, a date that is typed as one, or in ISO 8601, needs no note."""
        if not self._by_value:
            return value is not level
        is_usual = isinstance(value, pd.Timestamp | pd.Period) or (
            isinstance(value, str) and _ISO_DATE.match(value) is not None
        )
        return not is_usual and labels.alias(value) != level and value is not level
