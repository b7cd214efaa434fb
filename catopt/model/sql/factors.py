"""A factor's effect as a CASE.

A column's type is not known, so its values are tried as text first, which every type can be cast
to. What is left is read as a number or as a time, if it looks like one.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from catopt.data import labels, ordering
from catopt.data.schema import UNSEEN, Factor
from catopt.model.families import Vector
from catopt.model.sql import values
from catopt.model.sql.dialects import Branch, Writer, case, double

Spellings = Mapping[Hashable, Mapping[str, Any]]
Literal = Callable[[Any], str]

_ORIGIN = "0000-01-01 00:00:00.000000"


def factor_effect(
    sql: Writer, factor: Factor, beta: Vector, weights: Vector, spellings: Spellings
) -> str:
    effects, mean = [double(value) for value in beta], double(float(beta @ weights))
    columns = [
        _Column(sql, sql.column(part.name), values.texts(part, spellings.get(part.name, {})), mean)
        for part in (factor.parts if factor.sources else [factor])
    ]
    if factor.order == ordering.BY_VALUE and not isinstance(factor.levels[0], bool | None):
        return columns[0].bands(factor, effects)
    levels = dict(zip(factor.levels, effects, strict=True))
    if factor.order:  # it may declare levels that had no rows
        absent = [factor.order[k] for k in np.flatnonzero(factor.find(factor.order) == UNSEEN)]
        levels |= zip(absent, [effects[code] for code in factor.place(absent)], strict=True)
    return _nested(columns, {k if factor.sources else (k,): v for k, v in levels.items()})


def numeric_value(sql: Writer, name: Hashable, spellings: Spellings) -> str:
    """A numeric column, which is NULL where training took its value, such as -999, as missing."""
    codes = [labels.alias(text) for text, level in spellings.get(name, {}).items() if level is None]
    value = sql.quantity(name)
    for code in dict.fromkeys(codes):
        if isinstance(code, int | float) and math.isfinite(code):
            value = f"NULLIF({value}, {double(code)})"
    return value


def _nested(columns: Sequence["_Column"], effects: Mapping[tuple[Any, ...], str]) -> str:
    """A CASE on the first column. For a crossed factor, each branch is a CASE on the next."""
    if not columns:
        return effects[()]
    groups: dict[Any, dict[tuple[Any, ...], str]] = defaultdict(dict)
    for level, effect in effects.items():
        groups[level[0]][level[1:]] = effect
    return columns[0].lists({level: _nested(columns[1:], own) for level, own in groups.items()})


@dataclass
class _Column:
    sql: Writer
    name: str  # quoted
    texts: Mapping[Any, Sequence[str]]  # the ways in which each level may be written
    unseen: str

    def lists(self, effects: Mapping[Any, str]) -> str:
        """A list of levels for each effect."""
        sql, others = self.sql, self.unseen
        branches = list(self._by_text(effects))
        blobs = {k.hex().upper(): v for k, v in effects.items() if isinstance(k, bytes)}
        numbers = values.numbers(effects)
        moments = values.moments(effects)
        if None in effects or blobs or numbers or moments:
            branches.append((self._is_missing(), effects.get(None, self.unseen)))
        if blobs:
            branches += _among(sql.hex(self.name), blobs, sql.string)
        if numbers:
            is_wide = values.are_wide(numbers)
            found = _among(self._number(is_wide), numbers, partial(values.number, is_wide=is_wide))
            branches.append((sql.is_number(self.name), case(found, self.unseen)))
        if moments:
            others = self._by_time(lambda key, literal: case(_among(key, moments, literal), others))
        return case(branches, others)

    def bands(self, factor: Factor, effects: list[str]) -> str:
        """Comparisons that put a value in the band that holds it, or else the nearest."""
        sql, known = self.sql, list(self.texts)
        codes = factor.place(known).tolist()
        placed = {
            level: self.unseen if code == UNSEEN else effects[code]
            for level, code in zip(known, codes, strict=True)
        }
        branches = [*self._by_text(placed), (self._is_missing(), placed[None])]
        cuts, last = values.cuts(factor, effects)

        def compare(key: str, literal: Literal, first: Iterable[Branch] = ()) -> str:
            steps = [(f"{key} {sign} {literal(cut)}", effect) for sign, cut, effect in cuts]
            return case([*first, *steps], last)

        example = getattr(factor.levels[0], "left", factor.levels[0])
        if not isinstance(example, pd.Timestamp | pd.Period):
            is_wide = values.are_wide(factor.levels)
            key, literal = self._number(is_wide), partial(values.number, is_wide=is_wide)
            singles = {k: effects[code] for k, code in values.strays(factor, cuts).items()}
            found = compare(key, literal, _among(key, singles, literal))
            return case([*branches, (sql.is_number(self.name), found)], self.unseen)
        text = sql.exact_text(self.name)
        if isinstance(example, pd.Period) and "-" not in str(example):  # a year or a quarter
            shape = "".join("_" if c.isdigit() else c for c in str(example))
            branches.append((f"{text} LIKE '{shape}'", compare(text, lambda cut: f"'{cut}'")))
        # `predict` reads dates in many forms. One that SQL cannot read is not just unseen.
        return case([*branches, (f"{text} LIKE '____-__%'", self._by_time(compare))], "NULL")

    def _by_text(self, effects: Mapping[Any, str]) -> Iterator[Branch]:
        spelled = {text: v for k, v in effects.items() for text in self.texts.get(k, ())}
        return _among(self.sql.key(self.name, spelled), spelled, self.sql.string)

    def _is_missing(self) -> str:
        return f"{self.name} IS NULL OR TRIM({self.sql.text(self.name)}) = ''"

    def _number(self, is_wide: bool) -> str:
        if is_wide:
            return f"CAST({self.sql.text(self.name)} AS DECIMAL(38, 9))"
        return self.sql.number(self.name)

    def _by_time(self, choose: Callable[[str, Literal], str]) -> str:
        """A time with a zone is compared in UTC. One without is on the training data's clock."""
        sql = self.sql
        # ISO text is filled out to the microsecond, so that a date equals its own midnight.
        fill = f"SUBSTRING(xx || SUBSTRING('{_ORIGIN}', LENGTH(xx) + 1, 26), 1, 26)"
        local = sql.write(fill, f"REPLACE({sql.exact_text(self.name)}, 'T', ' ')")
        utc = choose(sql.write(fill, sql.in_utc(self.name)), partial(values.moment, in_utc=True))
        return case([(sql.has_zone(self.name), utc)], choose(local, values.moment))


def _among(key: str, effects: Mapping[Any, str], literal: Literal) -> Iterator[Branch]:
    groups = defaultdict(list)
    for value, effect in effects.items():
        groups[effect].append(literal(value))
    return ((f"{key} IN ({', '.join(own)})", effect) for effect, own in groups.items())
