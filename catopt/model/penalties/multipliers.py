"""Multiples of `L0Fusion`'s prices, by column."""

import numbers
from collections.abc import Hashable, Mapping
from typing import Any

from catopt.data import frames, labels
from catopt.errors import InputError
from catopt.model.families import Vector
from catopt.model.layout import Layout
from catopt.model.penalties.base import MAX_STRENGTH
from catopt.model.penalties.term import Costs

#: {name of a price: {column: its multiple}}
Multipliers = Mapping[str, Mapping[Hashable, float]]


def checked(given: Any, costs: Costs) -> Multipliers | None:
    """A copy, or None if it names no column."""
    if given is None:
        return None
    if not isinstance(given, Mapping):
        raise InputError(f"multipliers must be like {{'ridge': {{'zip': 40}}}}, not {given!r}")
    found: dict[str, dict[Hashable, float]] = {}
    for name, own in given.items():
        if name not in Costs._fields:
            hint = labels.suggestion(name, Costs._fields)
            raise InputError(f"multipliers has no price {name!r}: {hint}")
        if not isinstance(own, Mapping):
            raise InputError(f"the multipliers of {name} must be a dict by column, not {own!r}")
        for column, value in own.items():
            what = f"the multiplier of {name} for {column!r}"
            if not (isinstance(value, numbers.Real) and 0 <= float(value) <= MAX_STRENGTH):
                raise InputError(f"{what} must be a finite, non-negative number, not {value!r}")
            if float(value) * getattr(costs, name) > MAX_STRENGTH:
                raise InputError(f"{what} takes that price past the limit of {MAX_STRENGTH:g}")
            found.setdefault(name, {})[column] = float(value)
    return found or None


def merged(first: Multipliers, second: Multipliers | None) -> Multipliers:
    """Where both name a price of one column, `second` counts."""
    second = second or {}
    return {name: {**first.get(name, {}), **second.get(name, {})} for name in {**first, **second}}


def applied(multipliers: Multipliers, layout: Layout, costs: Vector) -> Vector:
    """Multiply in place a table that has a row of `Costs` for each term."""
    for name, own in multipliers.items():
        place = Costs._fields.index(name)
        for column, value in own.items():
            if column not in layout.positions:
                raise frames.unknown_column(column, layout.names, "multipliers")
            costs[layout.positions[column], place] *= value
    return costs


def to_json(multipliers: Multipliers) -> dict[str, Any]:
    """As pairs, since a column's name need not be text."""
    return {
        name: [[labels.to_json(column), value] for column, value in own.items()]
        for name, own in multipliers.items()
    }


def from_json(stored: dict[str, Any]) -> Multipliers:
    return {
        name: {labels.from_json(column): value for column, value in own}
        for name, own in stored.items()
    }
