"""Checks on the per-row inputs: the response, the weights and the offset."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from catopt.errors import InputError


def count_rows(X: Any) -> int:
    return len(X)


def numeric_vector(values: Any, name: str, n_rows: int) -> NDArray[np.float64]:
    """`values` as finite floats, matched to the rows by position."""
    vector = np.ascontiguousarray(values, dtype=np.float64)
    if vector.shape != (n_rows,) or not np.isfinite(vector).all():
        raise InputError(f"{name} must hold {n_rows} finite numbers")
    return vector


def weight_vector(values: Any, n_rows: int) -> NDArray[np.float64]:
    weights = numeric_vector(values, "sample_weight", n_rows)
    if (weights < 0).any() or not weights.any():
        raise InputError("sample_weight must be non-negative and not all zero")
    return weights


def binary_vector(values: Any, n_rows: int) -> tuple[NDArray[np.float64], tuple[Any, ...]]:
    """Class labels as 0 and 1, and the two labels in sorted order."""
    classes, codes = np.unique(np.asarray(values), return_inverse=True)
    if len(classes) != 2:
        raise InputError(f"y must have two classes, but has {len(classes)}")
    return numeric_vector(codes, "y", n_rows), tuple(classes.tolist())
