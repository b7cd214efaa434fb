"""Rows with the same predictors as one row. Every family's loss then changes by a constant."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from catopt.data.schema import Encoded
from catopt.model.families import Family, Vector

# Offsets that are further apart than this are not averaged, since their exponentials could vanish.
_OFFSET_RANGE = 100


class Pools(NamedTuple):
    """One entry for each distinct row, in the order of first appearance."""

    examples: NDArray[np.intp]  # one of its rows
    y: Vector
    weights: Vector
    offset: Vector | None


def pool(
    data: Encoded, family: Family, y: Vector, weights: Vector, offset: Vector | None
) -> Pools | None:
    """None if all rows differ."""
    power, columns = family.variance_power, [*data.codes, *data.numeric]
    if offset is not None and (power is None or np.ptp(offset) > _OFFSET_RANGE):
        columns, power = [*columns, offset], None
    patterns = _patterns(columns, len(y))
    if (count := int(patterns.max()) + 1) == len(y):
        return None
    examples = np.empty(count, dtype=np.intp)
    examples[patterns] = np.arange(len(y))
    totals = np.bincount(patterns, weights).astype(np.float64)

    def means(values: Vector) -> Vector:
        return np.bincount(patterns, weights * values) / totals

    if offset is None or power is None:
        return Pools(examples, means(y), totals, None if offset is None else offset[examples])
    # The loss has two terms, in mean^(2 − p) and y·mean^(1 − p). Each keeps its sum.
    pooled = means(offset)
    excess = offset - pooled[patterns]
    if power < 2:
        shifts = np.log1p(means(np.expm1((2 - power) * excess))) / (2 - power)
        pooled, excess = pooled + shifts, excess - shifts[patterns]
    return Pools(examples, means(y * np.exp((1 - power) * excess)), totals, pooled)


def _patterns(columns: Iterable[NDArray[Any]], n_rows: int) -> NDArray[np.intp]:
    keys, count = np.zeros(n_rows, dtype=np.int64), 1
    for column in columns:
        codes = column if column.dtype.kind == "i" else pd.factorize(column + 0.0)[0]
        if (size := int(codes.max()) + 1) == n_rows:
            return np.arange(n_rows)
        if count * size >= 2**63:
            keys = pd.factorize(keys)[0].astype(np.int64)
            count = int(keys.max()) + 1
        keys *= size
        keys += codes
        count *= size
    return pd.factorize(keys)[0]
