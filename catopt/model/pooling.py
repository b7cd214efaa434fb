"""Rows with the same predictors as one row. Every family's loss then changes by a constant."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from catopt.model.families import Family, Vector

# Offsets that are further apart than this are not averaged, since their exponentials could vanish.
_OFFSET_RANGE = 100

#: For each row, the number of its distinct row. Those are counted in the order of first appearance.
Patterns = NDArray[np.int32]


class Pools(NamedTuple):
    """One entry for each distinct row, in the order of first appearance."""

    examples: NDArray[np.intp]  # one of its rows
    y: Vector
    weights: Vector
    offset: Vector | None


def pool(
    patterns: Patterns, family: Family, y: Vector, weights: Vector, offset: Vector | None
) -> Pools | None:
    """None if all rows differ."""
    power = family.variance_power
    if offset is not None and (power is None or np.ptp(offset) > _OFFSET_RANGE):
        patterns, power = find_patterns([patterns, offset], len(y)), None
    if (count := int(patterns.max()) + 1) == len(y):
        return None
    examples, owners = np.empty(count, dtype=np.intp), patterns.astype(np.intp)
    examples[owners] = np.arange(len(y))
    totals = np.bincount(owners, weights).astype(np.float64)

    def means(values: Vector) -> Vector:
        return np.bincount(owners, weights * values) / totals

    if offset is None or power is None:
        return Pools(examples, means(y), totals, None if offset is None else offset[examples])
    # The loss has two terms, in mean^(2 − p) and y·mean^(1 − p). Each keeps its sum.
    pooled = means(offset)
    excess = offset - pooled[owners]
    if power < 2:
        shifts = np.log1p(means(np.expm1((2 - power) * excess))) / (2 - power)
        pooled, excess = pooled + shifts, excess - shifts[owners]
    return Pools(examples, means(y * np.exp((1 - power) * excess)), totals, pooled)


def find_patterns(columns: list[NDArray[Any]], n_rows: int) -> Patterns:
    keys, count = np.zeros(n_rows, dtype=np.int64), 1
    for column in columns:
        codes = column if column.dtype.kind == "i" else pd.factorize(column + 0.0)[0]
        if (size := int(codes.max()) + 1) == n_rows:
            return np.arange(n_rows, dtype=np.int32)
        if count * size >= 2**63:
            keys = pd.factorize(keys)[0].astype(np.int64)
            count = int(keys.max()) + 1
        keys *= size
        keys += codes
        count *= size
    return pd.factorize(keys)[0].astype(np.int32)


def patterns_of_part(patterns: Patterns, rows: NDArray[Any]) -> Patterns:
    """Those of some rows, numbered anew. It spares each fold the hashing."""
    own, places = patterns.take(rows), np.arange(len(rows), dtype=np.int32)
    firsts = np.full(len(patterns), len(rows), dtype=np.int32)
    np.minimum.at(firsts, own, places)
    firsts = firsts.take(own)
    return np.cumsum(firsts == places, dtype=np.int32).take(firsts) - np.int32(1)
