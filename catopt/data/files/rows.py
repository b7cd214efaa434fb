"""A file's columns in their roles: features, target, weights and offset."""

from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from catopt.data import frames, labels
from catopt.data.files.numbers import is_number
from catopt.data.files.options import ReadOptions
from catopt.data.files.ordered import read_ordered, read_ordered_as
from catopt.data.files.reading import open_table
from catopt.data.files.table import FileTable
from catopt.data.schema import Schema
from catopt.data.storage import PathLike
from catopt.errors import InputError, option

_SINGLE_ROLES = ("target", "weights", "offset", "exposure", "trials")
_LIST_ROLES = ("features", "exclude", "categorical", "numeric", "ordered")


@dataclass(frozen=True)
class Roles:
    """Which columns are what, by name or position. By default the features are all the rest."""

    target: str | None = None
    features: Sequence[str] = ()
    exclude: Sequence[str] = ()
    categorical: Sequence[str] = ()  # or ["all"]
    numeric: Sequence[str] = ()  # numbers, even with leading zeros
    weights: str | None = None
    offset: str | None = None
    exposure: str | None = None  # its logarithm is added to the offset
    drop_missing: bool = False
    trials: str | None = None  # the target counts successes among these
    ordered: Sequence[str] = ()  # numbers or dates, whose blanks are a level

    def mentioned(self) -> list[str]:
        """Every column that is named."""
        singles = [getattr(self, role) for role in _SINGLE_ROLES]
        lists = [name for role in _LIST_ROLES for name in getattr(self, role)]
        return [name for name in singles + lists if name is not None]

    def resolved(self, table: FileTable) -> "Roles":
        """The same roles by `table`'s names, with the features listed."""
        found: dict[str, Any] = {r: table.resolve(getattr(self, r), option(r)) for r in _LIST_ROLES}
        for role in _SINGLE_ROLES:
            if (name := getattr(self, role)) is not None:
                found[role] = table.resolve([name], option(role), allow_all=False)[0]
        reserved = {found.get(role) for role in _SINGLE_ROLES}
        if not self.features or list(self.features) == ["all"]:
            names = table.data_columns([*self.categorical, *self.numeric, *self.ordered])
            found["features"] = [name for name in names if name not in reserved]
        found["features"] = [name for name in found["features"] if name not in found["exclude"]]
        if found.get("target") in found["features"]:
            raise InputError(f"the target {found['target']!r} cannot also be a feature")
        if not found["features"]:
            raise InputError(f"{table.source}: no column is left to be a feature")
        frames.require_distinct(found["features"])
        return replace(self, **found)


class Rows(NamedTuple):
    """What `Problem` takes. Factors are the category columns of `X`, and the ordered ones."""

    X: pd.DataFrame
    y: Any
    sample_weight: NDArray[np.float64] | None
    offset: NDArray[np.float64] | None
    kept: NDArray[np.bool_]  # which rows of the file these are
    roles: Roles  # resolved
    table: FileTable  # its `notes` are for the user

    def refuse_target(self, faulty: NDArray[np.bool_], rule: str) -> None:
        """Name the place in the file of the first of these rows that is `faulty`."""
        in_file = self.kept.copy()
        in_file[self.kept] = faulty
        _refuse(self.table, self.roles.target, in_file, rule)


def load_rows(
    path: PathLike, roles: Roles, options: ReadOptions | None = None, as_labels: bool | None = None
) -> Rows:
    """Read a file to fit to. By default the target is read `as_labels` if it holds text."""
    table = open_table(path, options, roles.mentioned())
    roles = roles.resolved(table)
    features = {}
    for name in roles.features:
        if name in roles.ordered:
            kinds = name in roles.numeric, name in roles.categorical
            features[name] = read_ordered(table, name, *kinds)
        elif name in roles.numeric:
            features[name] = table.numbers(name)
        else:
            features[name] = (table.levels if name in roles.categorical else table.inferred)(name)
    return _gather(table, roles, features, as_labels, roles.ordered)


def rows_for_schema(table: FileTable, roles: Roles, schema: Schema, as_labels: bool) -> Rows:
    """Read each of a fit's columns as that fit read it, whatever this file's cells suggest."""
    names = _names_in_file(table, roles, schema.columns)
    roles = replace(roles, features=names, exclude=(), categorical=(), numeric=(), ordered=())
    roles = roles.resolved(table)
    ordered = {factor.name: factor for factor in schema.factors if factor.order is not None}
    known = {part.name: part.levels for factor in schema.factors for part in factor.parts}
    features = {}
    for column, name in zip(schema.columns, roles.features, strict=True):
        if column in ordered:
            features[column] = read_ordered_as(table, name, ordered[column])
        elif column in known:
            features[column] = table.levels_as(name, known[column])
        else:
            features[column] = table.numbers(name)
    return _gather(table, roles, features, as_labels, ordered)


def _names_in_file(table: FileTable, roles: Roles, columns: Sequence[Hashable]) -> list[str]:
    if roles.features:
        if len(roles.features) != len(columns):
            raise InputError(
                f"{option('features')} must list the fit's {len(columns)} columns, in order"
            )
        return list(roles.features)
    names = [
        next((name for name in labels.spellings(column) if name in table.names), None)
        or labels.show(column)
        for column in columns
    ]
    absent = [name for name in names if name not in table.names]
    if absent and list(columns) == list(range(len(columns))):  # it was fitted to an array
        return _names_in_file(table, roles.resolved(table), columns)
    if absent:
        spare = [name for name in table.names if name not in names]
        hint = f". Of its other columns, {labels.suggestion(absent[0], spare)}" if spare else ""
        raise InputError(f"{table.source}: missing column(s) {labels.listing(absent, 12)}{hint}")
    return names


def _gather(
    table: FileTable,
    roles: Roles,
    features: dict[Any, Any],
    as_labels: bool | None,
    ordered: Collection[Hashable],
) -> Rows:
    as_labels = as_labels if roles.trials is None else False
    y = None if roles.target is None else _target(table, roles.target, as_labels)
    names = roles.weights, roles.offset, roles.exposure, roles.trials
    numbers = [None if name is None else table.numbers(name) for name in names]
    weights, offset, exposure, trials = numbers
    kept = np.ones(len(table), dtype=np.bool_) if weights is None else weights != 0
    required = [
        (name, np.where(np.isnan(values), 0, values) if name in ordered else values)
        for name, values in features.items()
        if values.dtype.kind == "f"
    ]
    required += [(roles.target, y), *zip(names, numbers, strict=True)]
    if trials is not None:
        kept &= (trials != 0) | (False if y is None else y > 0)
    kept &= ~_incomplete(table, required, kept, roles.drop_missing)
    if not kept.any():
        raise InputError(f"{table.source}: no row is left: each has a gap or a weight of zero")

    if weights is not None:
        _refuse(table, roles.weights, (weights < 0) & kept, "at least 0 to be a weight")
    if trials is not None and y is not None:
        _refuse(table, roles.trials, (trials < 0) & kept, "at least 0 to be a number of trials")
        rule = f"from 0 to {roles.trials!r} to be a number of successes"
        _refuse(table, roles.target, ((y < 0) | (y > trials)) & kept, rule)
        y, weights = y / np.where(kept, trials, 1), trials if weights is None else weights * trials
    if exposure is not None:
        _refuse(table, roles.exposure, (exposure <= 0) & kept, "above 0 to be an exposure")
        offset = np.log(np.where(kept, exposure, 1)) + (0 if offset is None else offset)
    X = pd.DataFrame({name: values[kept] for name, values in features.items()}, copy=False)
    y = None if y is None else pd.Series(y[kept], name=roles.target)
    weights, offset = (None if values is None else values[kept] for values in (weights, offset))
    return Rows(X, y, weights, offset, kept, roles, table)


def _refuse(table: FileTable, name: str | None, faulty: NDArray[np.bool_], rule: str) -> None:
    if faulty.any():
        place = table.where(int(faulty.argmax()))
        raise InputError(f"{table.source}: column {name!r} must be {rule}, but {place} is not")


def _target(table: FileTable, name: str, as_labels: bool | None) -> Any:
    if as_labels is None:
        values = table.inferred(name)
        if not isinstance(values, pd.Categorical):
            return values
        as_labels = not all(is_number(str(level)) for level in values.categories)  # such as 01, 02
    return (table.levels if as_labels else table.numbers)(name)


def _incomplete(
    table: FileTable, required: list[tuple[Any, Any]], counted: NDArray[np.bool_], drop: bool
) -> NDArray[np.bool_]:
    """The counted rows with a missing or infinite value, which are an error unless `drop`."""
    faulty, first = np.zeros(len(table), dtype=np.bool_), None
    for name, values in required:
        if values is not None:
            gaps = counted & (values.isna() if hasattr(values, "isna") else ~np.isfinite(values))
            faulty |= gaps
            if first is None and gaps.any():
                row = int(gaps.argmax())
                fault = "a missing" if pd.isna(values[row]) else "an infinite"
                first = f"column {name!r} has {fault} value in {table.where(row)}"
    share = f"{faulty.sum():,} of {len(table):,} rows"
    if first and not drop:
        raise InputError(
            f"{table.source}: {first}. {option('drop_missing')} leaves out such rows ({share})"
        )
    if first:
        table.notes.append(f"dropped {share} for missing or infinite values")
    return faulty
