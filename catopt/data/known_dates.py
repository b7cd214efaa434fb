"""New dates among a fit's own, which help to tell whether the day or the month comes first."""

from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd

from catopt.data import dates, labels

_SAMPLE = 50


class KnownDates:
    """The levels of a factor, as dates. If they are text, they may have several readings too."""

    def __init__(self, levels: Sequence[Any], spellings: Iterable[str]) -> None:
        self._levels = levels
        self._known = dates.readings(levels, "")
        #: How the training data wrote dates.
        self._habit = self._known if self._known.marks else dates.readings(list(spellings), "")
        self._dates = [date for date in next(iter(self._known.by_order.values())) if date]
        # 9999-12-31 and the like stand for "never".
        years = [date.year for date in self._dates if 1800 < date.year < 2200] or [2000]
        self._years = min(years), max(years)

    @classmethod
    def of(cls, levels: Sequence[Any], spellings: Iterable[str]) -> "KnownDates | None":
        """None unless most of the levels are dates. A range stands for its two ends."""
        ends = [
            end
            for level in levels
            for end in ((level.left, level.right) if isinstance(level, pd.Interval) else (level,))
            if end is not None
        ]
        sample = ends[:: len(ends) // _SAMPLE + 1]
        if 2 * sum(map(dates.is_date, sample)) <= len(sample):
            return None
        try:
            return cls(ends, spellings)
        except labels.LabelError:  # codes that only look like dates
            return None

    def fits(self, values: Sequence[Any], title: str) -> list[list[Any] | None]:
        """The levels that are each value's date, or None if it is no date. For unordered factors.

        Of several readings, one wins if it finds a level wherever another does, and more.
        """
        new, pairs = self._read(values, title)
        outcomes = []
        for known_order, order in pairs:
            index = self._index(known_order)
            outcomes.append([date and self._look_up(date, index) for date in new.by_order[order]])
        hits = [{place for place, found in enumerate(own) if found} for own in outcomes]
        best = max(range(len(pairs)), key=lambda k: len(hits[k]))
        for own, found in zip(outcomes, hits, strict=True):
            if own != outcomes[best] and not found < hits[best]:
                if len({tuple(column) for column in new.by_order.values()}) > 1:
                    raise new.unclear(values, title)
                raise self._known.unclear(self._levels, f"the fit's levels of {title}")
        return outcomes[best]

    def read(self, values: Sequence[Any], title: str, lists_all: bool) -> dates.Dates:
        """Each value's date, for an ordered factor. It `lists_all` its dates unless it has ranges.

        Later and earlier dates are to be expected here. So one reading wins only if it gives known
        dates, and each of the others gives some date that falls between two of those.
        """
        new, pairs = self._read(values, title)
        zone = self._dates[0].tz
        options = {
            tuple(date and dates.in_zone(date, zone) for date in new.by_order[order])
            for _, order in pairs
        }
        if len(options) > 1 and lists_all:
            known = {dates.in_zone(date, zone) for date in self._dates}
            low, high = min(known), max(known)
            unknown = {own: {date for date in own if date} - known for own in options}
            if any(not own for own in unknown.values()):
                options = {own for own in options if not any(low < d < high for d in unknown[own])}
        if len(options) > 1:
            raise new.unclear(values, title)
        return list(options.pop())

    def _read(
        self, values: Sequence[Any], title: str
    ) -> tuple[dates.Readings, list[tuple[str, str]]]:
        """The values' readings, and the orders that the levels and they may have together."""
        new = dates.readings(values, title, self._years)
        pairs = [(known, order) for known in self._known.by_order for order in new.by_order]
        if new.marks and new.marks == self._habit.marks:  # they look as the training data did
            alike = [(k, o) for k, o in pairs if o in self._habit.by_order and k in (o, "")]
            pairs = alike or pairs
        return new, pairs

    def _index(self, order: str) -> dict[pd.Timestamp, list[Any]]:
        """A time with a zone is found as that instant, and as what its own clock showed."""
        index: dict[pd.Timestamp, list[Any]] = {}
        for level, date in zip(self._levels, self._known.by_order[order], strict=True):
            if date is not None:
                for key in (date.tz_convert("UTC"), date.tz_localize(None)) if date.tz else (date,):
                    index.setdefault(key, []).append(level)
        return index

    def _look_up(self, date: pd.Timestamp, index: dict[pd.Timestamp, list[Any]]) -> list[Any]:
        if date.tz is None:
            return index.get(date, [])
        if self._dates[0].tz is not None:
            return index.get(date.tz_convert("UTC"), [])
        return index.get(date.tz_localize(None)) or index.get(date.tz_convert(None), [])
