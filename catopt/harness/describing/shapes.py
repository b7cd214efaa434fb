"""The keys of a `[[data]]` entry that order its factors, cap their clusters, or derive more."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from catopt.data import frames
from catopt.data.learning import learn_schema
from catopt.datasets import Dataset
from catopt.harness.describing.entries import SHAPE_KEYS, Entry

_KINDS = (list[str] | dict, dict, int | dict, float | dict, dict, list, dict)


def take_shapes(entry: Entry) -> dict[str, Any]:
    """Those that were given, as `Problem` takes them. It checks their values."""
    given = {key: entry.take(key, kind) for key, kind in zip(SHAPE_KEYS, _KINDS, strict=True)}
    return {key: value for key, value in given.items() if value is not None}


def has_shapes(shapes: Mapping[str, Any]) -> bool:
    """An empty `ordered` only ends a hint, and a derived factor is like any other."""
    return any(own for key, own in shapes.items() if key not in ("interactions", "prefixes"))


def orders(shapes: Mapping[str, Any]) -> dict[str, Any]:
    """{ordered column: its levels in order, or True if it has an order of its own}."""
    ordered = shapes.get("ordered", ())
    own = dict.fromkeys([*shapes.get("monotone", ()), *shapes.get("special", ()), *ordered], True)
    return own | dict(ordered if isinstance(ordered, Mapping) else {})


def made_factors(shapes: Mapping[str, Any]) -> list[str]:
    """The columns that `Problem` may make factors, so that it needs them as they are."""
    pairs = (name for pair in shapes.get("interactions", ()) for name in pair)
    return [*shapes.get("special", ()), *shapes.get("prefixes", ()), *pairs]


def with_ordered_factors(table: Dataset, shapes: Mapping[str, Any]) -> Dataset:
    """Make ordered numbers and dates categories, so that every method faces the same factors."""
    given, names = orders(shapes), list(table.X.columns)
    frames.select_columns(names, list(given), "ordered")
    left = {*table.categorical, *shapes.get("special", ())}  # `Problem` must see special values
    if not (given := {k: v for k, v in given.items() if k in names and k not in left}):
        return table
    schema, data = learn_schema(table.X[list(given)], ordered=given)
    X = table.X.copy()
    for factor, codes in zip(schema.factors, data.codes, strict=True):
        levels = pd.Index([level for level in factor.levels if level is not None], dtype=object)
        X[factor.name] = pd.Categorical.from_codes(np.where(codes < len(levels), codes, -1), levels)
    # A true slope cannot be compared with the effects of levels.
    return replace(table, X=X, coef=None, covariance=None)
