"""A file's predictors, read for a new fit or as an earlier fit read them."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

from catopt.data import labels
from catopt.data.files.ordered import read_ordered, read_ordered_as
from catopt.data.files.roles import Roles
from catopt.data.files.spellings import find_spellings
from catopt.data.files.table import FileTable
from catopt.data.schema import Schema
from catopt.errors import InputError, option


def read_features(table: FileTable, roles: Roles) -> dict[Any, Any]:
    """Each feature as numbers or as a category. `roles` are resolved."""
    features = {}
    for name in roles.features:
        if name in roles.ordered:
            kinds = name in roles.numeric, name in roles.categorical
            features[name] = read_ordered(table, name, *kinds)
        elif name in roles.numeric:
            features[name] = table.numbers(name)
        else:
            features[name] = (table.levels if name in roles.categorical else table.inferred)(name)
    table.spellings = {
        name: own
        for name, values in features.items()
        if (own := find_spellings(table, name, values, name in roles.ordered))
    }
    return features


def read_features_as(
    table: FileTable, roles: Roles, schema: Schema
) -> tuple[Roles, dict[Any, Any]]:
    """The resolved roles, and each of a fit's columns."""
    names = _names_in_file(table, roles, schema.columns)
    roles = replace(roles, features=names, exclude=(), categorical=(), numeric=(), ordered=())
    roles = roles.resolved(table)
    ordered = {factor.name: factor for factor in schema.factors if factor.order is not None}
    features = {}
    for column, name in zip(schema.columns, roles.features, strict=True):
        if column in ordered:
            features[column] = read_ordered_as(table, name, ordered[column], schema.finders[column])
        elif column in schema.finders:
            features[column] = table.levels_as(name, schema.finders[column])
        else:
            features[column] = table.numbers(name)
    table.spellings = schema.spellings
    table.ranges = {name: factor.levels for name, factor in ordered.items() if factor.is_cut}
    return roles, features


def _names_in_file(table: FileTable, roles: Roles, columns: Sequence[Hashable]) -> list[str]:
    if roles.features:
        if len(roles.features) != len(columns):
            raise InputError(
                f"{option('features')} must list the fit's {len(columns)} columns, in order"
            )
        return list(roles.features)
    try:
        names = [labels.show(name) for name in table.spelled(columns)]
    except InputError as error:
        raise InputError(f"{table.source}: {error}") from None
    absent = [name for name in names if name not in table.names]
    if absent and list(columns) == list(range(len(columns))):  # it was fitted to an array
        return _names_in_file(table, roles.resolved(table), columns)
    if absent:
        spare = [name for name in table.names if name not in names]
        hint = f". Of its other columns, {labels.suggestion(absent[0], spare)}" if spare else ""
        raise InputError(f"{table.source}: missing column(s) {labels.listing(absent, 12)}{hint}")
    return names
