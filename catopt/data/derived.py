"""Factors that are made from others: crossings, interactions, prefixes and special values."""

import numbers
import warnings
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from catopt.data import dates, frames, labels, ordering
from catopt.data.factor import Factor, name_parts, title_of
from catopt.data.finder import LevelFinder
from catopt.data.levels import UNSEEN, Codes, cross, recode
from catopt.data.views import Bands, Prefix, Special, View
from catopt.errors import CatoptWarning, InputError, option

#: A column's distinct values, and its rows as codes into them.
Coded = tuple[Sequence[Any], Codes]
# With no bands given, an ordered column enters an interaction in so many of equal size.
_EVEN_BANDS = 4
# Doubles hold so many digits of a code.
_MOST_DIGITS = 15


class DerivedKeywords(NamedTuple):
    """As users give them, to `Problem`, an estimator, a command or a study."""

    crossed: Any = None
    interactions: Any = None
    prefixes: Any = None
    special: Any = None

    @classmethod
    def of(cls, factors: Iterable[Factor]) -> "DerivedKeywords":
        """Those that give these factors again."""
        found = cls([], [], {}, {})
        for factor in factors:
            if factor.special:
                found.special[factor.name] = list(factor.special)
            if factor.sources and not factor.views:
                found.crossed.append(factor.sources)
            elif len(factor.sources) > 1:
                starts = (
                    list(own.starts) if isinstance(own, Bands) else True for own in factor.views
                )
                found.interactions.append(dict(zip(factor.sources, starts, strict=True)))
            elif factor.views and isinstance(view := factor.views[0], Prefix):
                found.prefixes.setdefault(factor.sources[0], []).append(view.length)
        return found

    def by_place(self, names: Sequence[Hashable]) -> "Plan":
        if isinstance(self.interactions, str) and self.interactions == "auto":
            raise InputError(
                f"{option('interactions')} 'auto' is for a tuned model: name the pairs"
            )
        plan = Plan(
            [tuple(own) for own in _groups(names, self.crossed, "crossed")],
            _groups(names, self.interactions, "interactions"),
            _lists(names, self.prefixes, "prefixes", "{'zip': [1, 2]}"),
            _lists(names, self.special, "special", "{'months': [-9, -8]}"),
        )
        for length in (own for lengths in plan.prefixes.values() for own in lengths):
            if isinstance(length, bool) or not isinstance(length, numbers.Integral) or length < 1:
                raise InputError(
                    f"{option('prefixes')} takes numbers of characters, not {length!r}"
                )
        if both := sorted(plan.replaced & {*plan.interacting, *plan.prefixes}):
            raise InputError(
                f"{title_of(names[both[0]])} is crossed with another, which replaces it. To keep "
                f"both columns, list the pair in {option('interactions')}"
            )
        return plan


class Plan(NamedTuple):
    """The keywords, checked, with each column as its place in the table."""

    crossed: list[tuple[int, ...]]
    interactions: list[dict[int, Any]]  # with the starts of any bands
    prefixes: dict[int, list[Any]]
    special: dict[int, list[Any]]

    @property
    def replaced(self) -> set[int]:
        return {place for places in self.crossed for place in places}

    @property
    def interacting(self) -> set[int]:
        return {place for places in self.interactions for place in places}

    @property
    def n_added(self) -> int:
        """At most."""
        return len(self.interactions) + sum(map(len, self.prefixes.values())) + len(self.special)


def _groups(names: Sequence[Hashable], given: Any, argument: str) -> list[dict[int, Any]]:
    groups: list[dict[int, Any]] = []
    if isinstance(given, Iterator) and argument == "interactions":  # a fit reads them twice
        raise InputError(f"{argument} must be a list, and not an iterator")
    is_listed = pd.api.types.is_list_like(given) and not isinstance(given, Mapping)
    for group in () if given is None else given if is_listed else [given]:
        places = frames.select_columns(
            names, list(group) if isinstance(group, Mapping) else group, argument
        )
        if not 2 <= len(places) == len(set(places)):
            raise InputError(
                f"{argument} takes groups of different columns, such as [('a', 'b')], not {group!r}"
            )
        if any(set(places) == own.keys() for own in groups):
            raise InputError(f"{option(argument)} lists {group!r} twice")
        starts = group.values() if isinstance(group, Mapping) else [True] * len(places)
        groups.append(dict(zip(places, starts, strict=True)))
    return groups


def _lists(names: Sequence[Hashable], given: Any, argument: str, example: str) -> dict[int, Any]:
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise InputError(f"{argument} must be a dict such as {example}, not {given!r}")
    lists = (own if pd.api.types.is_list_like(own) else [own] for own in given.values())
    places = frames.select_columns(names, list(given), argument)
    return {place: list(dict.fromkeys(own)) for place, own in zip(places, lists, strict=True)}


def combine(parts: Sequence[Coded], title: str, codes: Codes) -> list[Any]:
    """Fill `codes`, and return the levels: one part's values, or tuples of several parts'."""
    if len(parts) > 1:
        return cross(parts, title, codes)
    codes[:] = parts[0][1]
    return list(parts[0][0])


def seen_through(view: View | None, main: Factor, column: Coded) -> Coded:
    if view is None:
        return column
    found = view.apply(main, column[0])
    places = {label: place for place, label in enumerate(dict.fromkeys(found))}
    return list(places), np.array([places[label] for label in found], np.int32)[column[1]]


def derive(parts: Sequence[tuple[View | None, Factor, Coded]], codes: Codes) -> Factor:
    """The factor that stands beside these columns. It fills `codes`."""
    views, mains, _ = zip(*parts, strict=True)
    sources = tuple(main.name for main in mains)
    name = labels.show(sources)
    if isinstance(views[0], Prefix | Special):
        name += f"[:{views[0].length}]" if isinstance(views[0], Prefix) else " (special)"
    levels = combine([seen_through(*part) for part in parts], title_of(name), codes)
    return Factor(name, tuple(levels), sources, views=views)


def prefix_of(main: Factor, length: int) -> Prefix:
    """A number has lost its leading zeros, so it is filled out to the width of the longest."""
    present, title = [level for level in main.levels if level is not None], title_of(main.name)
    if main.order is not None or not all(type(own) in (str, int, float) for own in present):
        raise InputError(
            f"{option('prefixes')} takes unordered text or numbers, and {title} is not"
        )
    codes = [own for own in present if isinstance(own, str) or own >= 0]
    texts = [own if isinstance(own, str) else f"{own:f}".partition(".")[0] for own in codes]
    widths = {len(text) if text.isascii() and text.isdigit() else np.inf for text in texts}
    are_numbers = len(widths) == 1 or not any(isinstance(own, str) for own in present)
    width = max(widths) if are_numbers and 0 < max(widths, default=0) <= _MOST_DIGITS else 0
    view = Prefix(int(length), int(width))
    if (width and length > width) or len(set(view.apply(main, present))) == len(present):
        raise InputError(
            f"the first {length} characters already tell all the codes of {title} apart: give "
            f"{option('prefixes')} a smaller number"
        )
    return view


def bands_of(main: Factor, starts: Any, codes: Codes) -> Bands | None:
    """How a column enters an interaction. If `starts` is True, the bands have about equal rows."""
    title, present = title_of(main.name), sum(level is not None for level in main.levels)
    if main.special and not present:
        raise InputError(f"{title} has only special values, and so no bands to interact by")
    if main.order is None or not present:
        if starts is not True:
            raise InputError(f"{title} has no order, so give it True in {option('interactions')}")
        return None
    if starts is True:
        counts = np.bincount(codes)[:present]
        bands = (counts.cumsum() - counts / 2) * _EVEN_BANDS // counts.sum()
        firsts: Any = 1 + np.flatnonzero(np.diff(bands))
    else:
        given = starts if pd.api.types.is_list_like(starts) else [starts]
        firsts = ordering.first_from(main.levels, main.order, [*map(labels.as_level, given)])
        if UNSEEN in firsts:
            raise InputError(
                f"the bands of {title} must start at values in its order, not {starts!r}"
            )
        firsts = np.unique(firsts[(firsts > 0) & (firsts < present)])
    names = (name_parts(main, own)[0] for own in np.split(np.arange(present), firsts))
    return Bands(tuple(main.levels[first] for first in firsts.tolist()), tuple(names))


def read_special(
    wanted: Sequence[Any],
    levels: list[Any],
    spellings: Mapping[str, Any],
    may_convert: bool,
    title: str,
) -> tuple[tuple[Any, ...], list[Any], dict[str, Any]]:
    """The special values as the column has them; its levels, with text read as dates; and how."""
    values = [value for value in map(labels.as_level, wanted) if value is not None]
    words = {v for v in values if isinstance(v, str) and v in levels and not dates.is_date(v)}
    days = ordering.text_dates([v for v in levels if v not in words], title) if may_convert else {}
    levels = [days.get(level, level) for level in levels]
    spellings = {
        **spellings,
        **{text: day for text, day in days.items() if text != labels.show(day)},
    }
    if known := sorted(set(levels) - words - {None}, key=labels.sort_key):
        finder = LevelFinder(known, spellings, not any(isinstance(v, str) for v in known))
        others = [value for value in values if value not in words]
        meant = dict(zip(others, finder.respell(others, title)[0], strict=True))
        values = [own for value in values if (own := meant.get(value, value)) is not None]
    if not set(values) & set(levels):
        message = f"{title} has none of its special values, {labels.listing(values)}"
        warnings.warn(message, CatoptWarning, stacklevel=5)
    return tuple(dict.fromkeys(values)), levels, spellings


def set_aside(special: Sequence[Any], levels: list[Any], codes: Codes) -> list[Any]:
    """Make these values missing, and give the levels that are left."""
    levels = [None if level in special else level for level in levels]
    left = sorted(set(levels), key=labels.sort_key)
    lookup = {level: code for code, level in enumerate(left)}
    recode(codes, np.array([lookup[level] for level in levels], np.int32))
    return left
