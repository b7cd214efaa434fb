"""A factor's effect as a CASE.

A column's type is not known, so its values are tried as text first, which every type can be cast
to. What is left is read as a number or as a time, if it looks like one.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from catopt.data import labels, ordering
from catopt.data.schema import UNSEEN, Factor, Schema
from catopt.data.views import NEGATIVE, Prefix, View
from catopt.model.families import Vector
from catopt.model.sql import values
from catopt.model.sql.dialects import Branch, Writer, case, double

Spellings = Mapping[Hashable, Mapping[str, Any]]
Literal = Callable[[Any], str]
#: Writes the CASE on one column, from the expression for each of its levels.
Chooser = Callable[[Mapping[Any, str]], str]

_ORIGIN = "0000-01-01 00:00:00.000000"


def factor_effect(
    sql: Writer, schema: Schema, factor: Factor, beta: Vector, weights: Vector
) -> str:
    effects, mean = [double(value) for value in beta], double(float(beta @ weights))

    def column_of(own: Factor) -> _Column:
        texts = values.texts(own, schema.spellings.get(own.name, {}))
        return _Column(sql, sql.column(own.name), texts, mean)

    def chooser(name: Hashable, part: Factor, view: View | None) -> Chooser:
        if view is None:
            return column_of(part).lists
        return partial(column_of(main := schema.main(name)).through, view, main)

    if not factor.sources:
        outside = effects[-1] if factor.levels[-1] is None else mean
        return column_of(factor).whole(factor, effects, dict.fromkeys(factor.special, outside))
    parts = itertools.zip_longest(factor.sources, factor.parts, factor.views)
    cells = (level if len(factor.sources) > 1 else (level,) for level in factor.levels)
    return _nested([chooser(*part) for part in parts], dict(zip(cells, effects, strict=True)))


def numeric_value(sql: Writer, name: Hashable, spellings: Spellings) -> str:
    """A numeric column, which is NULL where training took its value, such as -999, as missing."""
    codes = [labels.alias(text) for text, level in spellings.get(name, {}).items() if level is None]
    value = sql.quantity(name)
    for code in dict.fromkeys(codes):
        if isinstance(code, int | float) and math.isfinite(code):
            value = f"NULLIF({value}, {double(code)})"
    return value


def _nested(columns: Sequence[Chooser], effects: Mapping[tuple[Any, ...], str]) -> str:
    """A CASE on the first column. If there are more, each branch is a CASE on the next."""
    if not columns:
        return effects[()]
    groups: dict[Any, dict[tuple[Any, ...], str]] = defaultdict(dict)
    for level, effect in effects.items():
        groups[level[0]][level[1:]] = effect
    return columns[0]({level: _nested(columns[1:], own) for level, own in groups.items()})


@dataclass
class _Column:
    sql: Writer
    name: str  # quoted
    texts: Mapping[Any, Sequence[str]]  # the ways in which each level may be written
    unseen: str

    def whole(self, factor: Factor, effects: list[str], special: Mapping[Any, str]) -> str:
        """With an effect for each level of the column's own factor, and for its special values."""
        if factor.order == ordering.BY_VALUE and not isinstance(factor.levels[0], bool | None):
            found = self.bands(factor, effects)
        else:
            levels, order = dict(zip(factor.levels, effects, strict=True)), factor.order or ()
            # An order may declare levels that had no rows.
            absent = [order[k] for k in np.flatnonzero(factor.find(order) == UNSEEN)]
            levels |= zip(absent, [effects[code] for code in factor.place(absent)], strict=True)
            found = self.lists(levels)
        if not special:
            return found
        spelled = {text: level for level in special for text in self.texts.get(level, ())}
        texts = values.texts(Factor(factor.name, factor.special), spelled)
        return f"COALESCE({replace(self, texts=texts, unseen='NULL').lists(special)}, {found})"

    def through(self, view: View, main: Factor, effects: Mapping[Any, str]) -> str:
        """With an effect for each label of a view."""
        if not isinstance(view, Prefix):
            known = [*main.levels, *main.special]
            own = [effects.get(label, self.unseen) for label in view.apply(main, known)]
            special = dict(zip(main.special, own[len(main.levels) :], strict=True))
            return self.whole(main, own[: len(main.levels)], special)
        sql, blank = self.sql, effects.get(None, self.unseen)
        branches = [*self._by_text({None: blank}), (self._is_missing(), blank)]
        present = {label: effect for label, effect in effects.items() if label is not None}
        if not view.width:
            head = sql.write(f"SUBSTRING(TRIM(CAST(xx AS TEXT)), 1, {view.length})", self.name)
            return case(
                [*branches, *_among(sql.key(head, present), present, sql.string)], self.unseen
            )
        # Not every database has FLOOR, so the codes are compared with the ends of their runs.
        ends = {0: present.pop(NEGATIVE, self.unseen)}
        for label, effect in sorted(present.items()):
            ends.setdefault(int(label) * view.step, self.unseen)
            ends[(int(label) + 1) * view.step] = effect
        runs = itertools.groupby(ends, ends.__getitem__)
        steps = [(f"{sql.number(self.name)} < {max(own)}", effect) for effect, own in runs]
        return case([*branches, (sql.is_number(self.name), case(steps, self.unseen))], self.unseen)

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
