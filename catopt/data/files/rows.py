"""A file's columns in their roles: features, target, weights and offset."""

from collections.abc import Collection, Hashable
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from catopt.data.files.features import read_features, read_features_as
from catopt.data.files.numbers import is_number
from catopt.data.files.options import ReadOptions
from catopt.data.files.reading import open_table
from catopt.data.files.roles import Roles
from catopt.data.files.table import FileTable
from catopt.data.levels import factorize
from catopt.data.schema import Schema
from catopt.data.storage import PathLike
from catopt.errors import InputError, option

#: How the family takes an exposure. With None it has no use for one, nor for an offset of -inf.
ExposureRole = Literal["offset", "weight"] | None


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
    path: PathLike,
    roles: Roles,
    options: ReadOptions | None = None,
    as_labels: bool | None = None,
    exposure_role: ExposureRole = None,
) -> Rows:
    """Read a file to fit to. By default the target is read `as_labels` if it holds text."""
    table = open_table(path, options, roles.mentioned())
    roles = roles.resolved(table)
    features = read_features(table, roles)
    return _gather(table, roles, features, as_labels, roles.ordered, exposure_role)


def rows_for_schema(
    table: FileTable,
    roles: Roles,
    schema: Schema,
    as_labels: bool,
    exposure_role: ExposureRole = None,
) -> Rows:
    """Read each of a fit's columns as that fit read it, whatever this file's cells suggest."""
    roles, features = read_features_as(table, roles, schema)
    ordered = [factor.name for factor in schema.factors if factor.order is not None]
    # A column that became a factor after it was read has lost its blank rows, as a number does.
    whole = [f.name for f in schema.factors if None not in f.levels and f.name in features]
    whole *= roles.drop_missing and roles.target is not None
    return _gather(table, roles, features, as_labels, ordered, exposure_role, whole)


def _gather(
    table: FileTable,
    roles: Roles,
    features: dict[Any, Any],
    as_labels: bool | None,
    ordered: Collection[Hashable],
    exposure_role: ExposureRole,
    whole: Collection[Hashable] = (),
) -> Rows:
    as_labels = as_labels if roles.trials is None else False
    y = None if roles.target is None else _target(table, roles.target, as_labels)
    names = roles.weights, roles.offset, roles.exposure, roles.trials
    numbers = [None if name is None else table.numbers(name) for name in names]
    weights, offset, exposure, trials = numbers
    kept = np.ones(len(table), dtype=np.bool_) if weights is None else weights != 0
    required = [
        (name, values)
        for name, values in features.items()
        if (values.dtype.kind == "f" and name not in ordered)
        or (name in whole and hasattr(values, "isna"))
    ]
    is_unexposed = np.zeros(len(table), dtype=np.bool_) if exposure is None else exposure == 0
    if offset is not None and exposure_role is not None:
        is_unexposed |= offset == -np.inf
        if y is None:  # such a row can be predicted
            numbers[1] = np.where(is_unexposed, 0, offset)
    required += [(roles.target, y), *zip(names, numbers, strict=True)]
    if y is not None and is_unexposed.any():
        has_events = _has_events(y)
        if count := (kept & is_unexposed & ~has_events).sum():
            table.notes.append(f"left out {count:,} of {len(table):,} rows for having no exposure")
        kept &= ~is_unexposed | has_events
    if trials is not None:
        kept &= (trials != 0) | (False if y is None else y > 0)
    kept &= ~_incomplete(table, required, kept, roles.drop_missing)
    if not kept.any():
        raise InputError(f"{table.source}: no row is left: each has a gap, or counts for nothing")

    X = pd.DataFrame({name: values[kept] for name, values in features.items()}, copy=False)
    X.attrs.update(spellings=table.spellings, ranges=table.ranges)
    if weights is not None:
        _refuse(table, roles.weights, (weights < 0) & kept, "at least 0 to be a weight")
    if trials is not None and y is not None:
        _refuse(table, roles.trials, (trials < 0) & kept, "at least 0 to be a number of trials")
        rule = f"from 0 to {roles.trials!r} to be a number of successes"
        _refuse(table, roles.target, ((y < 0) | (y > trials)) & kept, rule)
        y, weights = y / np.where(kept, trials, 1), trials if weights is None else weights * trials
    if exposure is not None:
        _refuse(table, roles.exposure, (exposure < 0) & kept, "at least 0 to be an exposure")
        if y is not None:
            rule = f"above 0 where {roles.target!r} has events"
            _refuse(table, roles.exposure, is_unexposed & kept, rule)
        exposure = np.where(kept, exposure, 1)
        if y is not None and exposure_role == "weight":
            y, weights = y / exposure, exposure if weights is None else weights * exposure
            X.attrs["weights_are_exposure"] = True
        else:
            with np.errstate(divide="ignore"):
                offset = np.log(exposure) + (0 if offset is None else offset)
    y = None if y is None else pd.Series(y[kept], name=roles.target)
    weights, offset = (None if values is None else values[kept] for values in (weights, offset))
    return Rows(X, y, weights, offset, kept, roles, table)


def _has_events(y: Any) -> NDArray[np.bool_]:
    """Where the target is a number other than 0, or a class other than the first."""
    if not isinstance(y, pd.Categorical):
        return np.abs(y) > 0
    codes = np.empty(len(y), dtype=np.int32)
    factorize(y, "the target", codes)
    return (codes > 0) & ~y.isna()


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
