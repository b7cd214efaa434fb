"""The columns and levels that a fit knows, and the encoding of tables against them."""

import itertools
import warnings
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from catopt.data import frames, labels, ordering, vectors, views, zones
from catopt.data.derived import Coded, combine, seen_through
from catopt.data.factor import Factor, title_of
from catopt.data.finder import LevelFinder
from catopt.data.levels import UNSEEN, Codes, factorize, recode, used_codes
from catopt.data.matching import match_names
from catopt.errors import CatoptWarning, InputError

__all__ = ["UNSEEN", "Encoded", "Factor", "Schema"]


class Encoded(NamedTuple):
    """A table as the kernels take it: one contiguous row per column."""

    codes: NDArray[np.int32]  # (factors, rows); UNSEEN for a level that the schema lacks
    numeric: NDArray[np.float64]  # (numeric columns, rows)

    def take(self, rows: NDArray[Any]) -> "Encoded":
        return Encoded(self.codes.take(rows, axis=1), self.numeric.take(rows, axis=1))


@dataclass(frozen=True)
class Schema:
    """Coefficients are stored flat: each factor's levels in turn, then the numeric columns."""

    columns: tuple[Hashable, ...]  # the input's columns, in its order
    factors: tuple[Factor, ...]
    numeric: tuple[Hashable, ...]
    #: {column: {text of the training file: the level that it was read as}}, where those differ.
    spellings: Mapping[Hashable, Mapping[str, Any]] = field(default_factory=dict, compare=False)

    @cached_property
    def names(self) -> tuple[Hashable, ...]:
        """The terms in coefficient order."""
        return tuple(factor.name for factor in self.factors) + self.numeric

    def position(self, column: Hashable) -> int:
        """The place of a column in `names`."""
        if isinstance(column, str) and column not in (*self.names, *self.columns):
            (column,) = match_names([column], (*self.names, *self.columns)).warned()
        if column in self.names:
            return self.names.index(column)
        for factor in self.factors:
            if column in factor.sources:
                raise InputError(f"column {column!r} was replaced by the factor {factor.name!r}")
        raise frames.unknown_column(column, self.names)

    def main(self, column: Hashable) -> Factor:
        """The factor of an input column that others are derived from."""
        return self.factors[self.names.index(column)]

    @cached_property
    def finders(self) -> dict[Hashable, LevelFinder]:
        """For each input column of a factor, what finds its levels in new data."""
        finders = {}
        for factor in (factor for factor in self.factors if not factor.views):
            # A given order may list levels that have no rows.
            spare = [v for v in factor.order or () if factor.find([v])[0] == UNSEEN]
            by_value = factor.order == ordering.BY_VALUE
            for part in factor.parts:
                spellings = self.spellings.get(part.name)
                # As a level, a word would keep a column of dates from being read as dates.
                words = {own: own for own in factor.special if isinstance(own, str)}
                known = [*part.levels, *spare, *(own for own in factor.special if own not in words)]
                finders[part.name] = LevelFinder(known, {**(spellings or {}), **words}, by_value)
        return finders

    def encode(self, X: Any, unseen: str = "mean") -> Encoded:
        """Code new rows. Unseen levels give one warning, or an error if `unseen` is "error"."""
        if unseen not in ("mean", "error"):
            raise InputError(f"unseen must be 'mean' or 'error', not {unseen!r}")
        table = frames.as_table(X)
        places = self._locate(table)
        codes = np.empty((len(self.factors), table.n_rows), dtype=np.int32)
        reports, notes = [], {}

        def read(name: Hashable, row: Codes) -> Coded:
            found = factorize(table.column(places[name]), title_of(name), row)
            found, notes[name] = self.finders[name].respell(found, title_of(name))
            return found, row

        def read_part(name: Hashable, view: views.View | None) -> Coded:
            column = read(name, np.empty(table.n_rows, dtype=np.int32))
            return seen_through(view, self.main(name), column) if view else column

        for row, factor in zip(codes, self.factors, strict=True):
            if factor.sources:
                parts = itertools.zip_longest(factor.sources, factor.views)
                levels = combine([read_part(*part) for part in parts], title_of(factor.name), row)
            else:
                levels = list(read(factor.name, row)[0])
            if tuple(levels) == factor.levels:
                continue
            lookup = factor.place(levels)
            recode(row, lookup)
            new = [levels[code] for code in np.flatnonzero(lookup == UNSEEN)]
            if new and not factor.views:  # a new cell or prefix falls back on its columns
                reports.append(
                    f"{title_of(factor.name)} has {len(new):,} unseen level(s) in "
                    f"{np.count_nonzero(row == UNSEEN):,} row(s) ({labels.listing(new, 3)})"
                )
        numeric = numeric_matrix(table, [places[name] for name in self.numeric], None)
        for name, values in zip(self.numeric, numeric, strict=True):
            gaps = [
                gap
                for gap in map(labels.alias, self.spellings.get(name, ()))
                if type(gap) in (int, float)
            ]
            if gaps:
                vectors.finite_floats(
                    np.where(np.isin(values, gaps), np.nan, values), title_of(name)
                )
        if any(notes.values()):
            warnings.warn("; ".join(filter(None, notes.values())), CatoptWarning, stacklevel=3)
        if reports and unseen == "error":
            raise InputError("; ".join(reports))
        if reports:
            message = "; ".join(reports) + ": these get the factor's mean effect"
            warnings.warn(message, CatoptWarning, stacklevel=3)
        return Encoded(codes, numeric)

    def _locate(self, table: frames.Table) -> dict[Hashable, int]:
        """Where each column is in `table`: by name, or by position if either side has no names."""
        size = len(self.columns)
        names = self.columns if table.is_array else match_names(self.columns, table.names).warned()
        places = {name: place for place, name in enumerate(table.names)}
        absent = [name for name in names if name not in places]
        if table.is_array or (absent and self.columns == tuple(range(size))):
            if len(table.names) != size:
                raise InputError(
                    f"X has {len(table.names)} features, but catopt is expecting {size} "
                    "features as input"
                )
            return {name: place for place, name in enumerate(self.columns)}
        if absent:
            spare = [name for name in table.names if name not in names]
            hint = f". Of the other columns, {labels.suggestion(absent[0], spare)}" if spare else ""
            raise InputError(f"missing column(s) {labels.listing(absent, 12)}{hint}")
        if len(set(table.names)) < len(table.names):
            frames.require_distinct([name for name in table.names if name in names])
        return {column: places[name] for column, name in zip(self.columns, names, strict=True)}

    def narrowed(self, data: Encoded) -> tuple["Schema", list[NDArray[np.int32]]]:
        """Drop the levels that have no rows in `data`. Also give each factor's old-to-new codes."""
        factors, recodings = [], []
        for factor, codes in zip(self.factors, data.codes, strict=True):
            used = used_codes(codes, len(factor.levels))
            recodings.append(np.full(len(factor.levels), UNSEEN, dtype=np.int32))
            recodings[-1][used] = np.arange(len(used))
            if len(used) < len(factor.levels):
                factor = replace(factor, levels=tuple(factor.levels[k] for k in used.tolist()))
            factors.append(factor)
        return replace(self, factors=tuple(factors)), recodings

    def to_dict(self) -> dict[str, Any]:
        store = labels.to_json
        spellings = [
            [store(name), {text: store(level) for text, level in own.items()}]
            for name, own in self.spellings.items()
        ]
        named = [
            [store(part.name), zone]
            for factor in self.factors
            for part in factor.parts
            if (zone := zones.name_of(part.levels))
        ]
        extras = {"spellings": spellings, "zones": named}
        return self.identity() | {key: value for key, value in extras.items() if value}

    def identity(self) -> dict[str, Any]:
        """The part of `to_dict` that is the same however the data were saved, for fingerprints."""
        store = labels.to_json
        factors = [
            {"name": store(f.name), "levels": store(f.levels), "sources": store(f.sources)}
            | ({} if f.order is None else {"order": store(f.order), "is_cut": f.is_cut})
            | ({"views": list(map(views.to_json, f.views))} if f.views else {})
            | ({"special": store(f.special)} if f.special else {})
            for f in self.factors
        ]
        return {"columns": store(self.columns), "factors": factors, "numeric": store(self.numeric)}

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Schema":
        load = labels.from_json
        named = {load(name): zone for name, zone in stored.get("zones", ())}

        def read(f: dict[str, Any]) -> Factor:
            name, sources = load(f["name"]), load(list(f.get("sources", ())))
            zone = tuple(map(named.get, sources)) if len(sources) > 1 else named.get(name)
            levels = zones.restored(load(list(f["levels"])), zone)
            order = zones.restored(load(list(f["order"])), zone) if "order" in f else None
            seen = tuple(map(views.from_json, f.get("views", ())))
            special = zones.restored(load(list(f.get("special", ()))), named.get(name))
            return Factor(name, levels, sources, order, bool(f.get("is_cut")), seen, special)

        factors = tuple(map(read, stored["factors"]))
        spellings = {
            load(name): {text: load(level) for text, level in own.items()}
            for name, own in stored.get("spellings", ())
        }
        columns, numeric = load(list(stored["columns"])), load(list(stored["numeric"]))
        schema = cls(columns, factors, numeric, spellings)
        needed = {name for f in factors for name in f.sources or (f.name,)} | set(schema.numeric)
        if needed != set(schema.columns):
            raise InputError("the terms do not match the columns")
        mains = {factor.name for factor in factors if not factor.sources}
        for factor in factors:
            if factor.views and not (
                len(factor.views) == len(factor.sources) and mains >= {*factor.sources}
            ):
                raise InputError(f"{factor.name!r} is not made from the other factors")
            if not 0 < len(set(factor.levels)) == len(factor.levels):
                raise InputError(f"the levels of {factor.name!r} are absent or repeated")
        return schema


def numeric_matrix(
    table: frames.Table, places: list[int], keep: vectors.Keep
) -> NDArray[np.float64]:
    matrix = np.empty((len(places), table.n_rows if keep is None else int(keep.sum())))
    for row, place in zip(matrix, places, strict=True):
        title = title_of(table.names[place])
        floats = vectors.finite_floats(table.column(place), title, keep, may_be_codes=True)
        row[:] = floats if keep is None else floats[keep]
    return matrix
