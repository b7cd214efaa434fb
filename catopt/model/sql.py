"""A fit as one expression of standard SQL."""

import math
import re
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from catopt.data import labels, ordering
from catopt.data.schema import UNSEEN, Factor, Schema
from catopt.errors import InputError, option
from catopt.model.families import Family, Vector
from catopt.model.layout import Layout

_MEANS = {"identity": "{}", "log": "EXP{}", "logit": "(1.0 / (1.0 + EXP(-{})))"}
# Databases limit the depth of an expression, and each term of a plain sum adds one to it.
_MOST_TERMS = 100
_UNWRITABLE = re.compile("[\0\ud800-\udfff]")

Branch = tuple[str, float]  # a condition, and the effect where it holds


def expression(
    schema: Schema,
    layout: Layout,
    beta: Vector,
    intercept: float,
    family: Family,
    linear: bool,
    offset: Hashable | None,
    exposure: Hashable | None,
    dialect: str | None,
) -> str:
    """As `Solution.sql`."""
    for name, column in (("offset", offset), ("exposure", exposure)):
        if not isinstance(column, str | None):
            raise InputError(f"{name} must be a column's name, not {type(column).__name__}")
    if exposure is not None and family.link_name == "identity":
        raise InputError(
            f"an exposure multiplies an expected count, so it does not suit a {family.name} "
            f"model: add a column to the mean with {option('offset')}"
        )
    if not linear and family.link_name not in _MEANS:
        raise InputError(f"the {family.link_name} link has no SQL: ask for {option('linear')}")
    terms = [repr(float(intercept))]
    for term in np.flatnonzero(layout.used(beta)):
        span = layout.span(term)
        if term < layout.n_factors:
            terms.append(_case(schema.factors[term], beta[span], layout.level_weights[span]))
        else:
            terms.append(f"{beta[span].item()!r} * {_identifier(schema.names[term])}")
    if offset is not None:
        terms.append(_identifier(offset))
    if exposure is not None:
        if not linear and family.link_name == "log":  # a product, since zero has no logarithm
            return f"({_identifier(exposure)} * EXP{_sum(terms)})"
        terms.append(f"LN({_identifier(exposure)})")
    return _sum(terms) if linear else _MEANS[family.link_name].format(_sum(terms))


def _sum(terms: list[str]) -> str:
    if len(terms) > _MOST_TERMS:
        return _sum([_sum(terms[k : k + _MOST_TERMS]) for k in range(0, len(terms), _MOST_TERMS)])
    return "(\n  " + "\n  + ".join(terms) + "\n)"


def _case(factor: Factor, values: Vector, weights: Vector) -> str:
    is_by_value = factor.order == ordering.BY_VALUE and not isinstance(
        factor.levels[0], bool | None
    )
    branches = (_bands if is_by_value else _lists)(factor, values.tolist())
    lines = [f"    WHEN {condition} THEN {value!r}" for condition, value in branches]
    return "\n".join(["CASE", *lines, f"    ELSE {float(values @ weights)!r}", "  END"])


def _lists(factor: Factor, values: list[float]) -> Iterator[Branch]:
    """A list of levels for each effect. A crossed factor has one for each of its leading parts."""
    effects = list(zip(factor.levels, values, strict=True))
    if factor.order:  # it may declare levels that had no rows
        absent = [factor.order[k] for k in np.flatnonzero(factor.find(factor.order) == UNSEEN)]
        effects += zip(absent, [values[code] for code in factor.place(absent)], strict=True)
    groups = defaultdict(list)
    for level, value in effects:
        *leading, last = level if factor.sources else (level,)
        groups[value, tuple(leading)].append(last)
    columns = [(p.name, any(isinstance(v, str) for v in p.levels)) for p in factor.parts]
    for (value, first), lasts in groups.items():
        lists = [*([part] for part in first), lasts]
        tests = (_is_among(*column, own) for column, own in zip(columns, lists, strict=True))
        yield " AND ".join(tests), value


def _is_among(name: Hashable, is_text: bool, levels: Sequence[Any]) -> str:
    column = _identifier(name)
    known = [text for level in levels if level is not None for text in _literals(level, name)]
    tests = [f"{column} IN ({', '.join(known)})"] if known else []
    if any(level is None for level in levels):
        # Blank text is missing too, as it is in `predict`.
        tests += [f"{column} IS NULL"] + [f"TRIM({column}) = ''"] * is_text
    return tests[0] if len(tests) == 1 else f"({' OR '.join(tests)})"


def _bands(factor: Factor, values: list[float]) -> Iterator[Branch]:
    """Comparisons that put a value in the band that holds it, or else the nearest."""
    column, present = _identifier(factor.name), [v for v in factor.levels if v is not None]
    if len(present) < len(values):
        yield f"{column} IS NULL", values[-1]
    rest = f"{column} IS NOT NULL"
    for code in np.flatnonzero(np.diff(values[: len(present)])).tolist():
        cut = _boundary(present[code], present[code + 1])
        # Prediction says which side the boundary itself is on.
        below, above = ("<=", ">") if factor.place([cut])[0] <= code else ("<", ">=")
        # As text, a date comes just before its own midnight.
        text = _literals(cut, factor.name)[-1 if below == "<=" else 0]
        yield f"{column} {below} {text}", values[code]
        rest = f"{column} {above} {text}"
    yield rest, values[len(present) - 1]


def _boundary(low: Any, high: Any) -> Any:
    """`ordering.boundaries`, as a value of the levels' own kind."""
    (place,) = ordering.boundaries([low, high])
    example = low.right if isinstance(low, pd.Interval) else low
    if isinstance(example, pd.Timestamp):
        moment = pd.Timestamp(np.datetime64(int(place // 1000), "us"))
        return moment if example.tz is None else moment.tz_localize("UTC").tz_convert(example.tz)
    if isinstance(example, pd.Period):
        return pd.Period(ordinal=int(place // 1), freq=example.freq)
    if isinstance(example, pd.Timedelta):
        return example  # which has no literal
    if isinstance(low, int) and isinstance(high, int) and abs(place) > 2**52:
        return (low + high) // 2  # floats cannot tell such neighbours apart
    return labels.as_level(place)


def _literals(level: Any, name: Hashable) -> list[str]:
    """The ways in which a database may hold this level."""
    if isinstance(level, bool):
        return [str(level).upper()]
    if isinstance(level, int) or (isinstance(level, float) and math.isfinite(level)):
        return [repr(level)]
    if isinstance(level, bytes):
        return [f"X'{level.hex()}'"]
    if isinstance(level, pd.Timestamp):
        return [_quoted(text, "'") for text in dict.fromkeys([labels.show(level), str(level)])]
    if isinstance(level, str | pd.Interval | pd.Period):
        return [_quoted(str(level), "'")]
    raise InputError(
        f"column {name!r} has the level {level!r}, which SQL has no common way to write: "
        "fit it as text or as finite numbers"
    )


def _identifier(name: Hashable) -> str:
    if name == "":
        raise InputError("a column has an empty name, which SQL does not allow")
    return _quoted(labels.show(name), '"')


def _quoted(text: str, quote: str) -> str:
    if found := _UNWRITABLE.search(text):
        raise InputError(f"{text!r} holds the character {found[0]!r}, which SQL text cannot")
    return quote + text.replace(quote, 2 * quote) + quote
