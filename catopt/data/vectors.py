"""Checks on the per-row inputs: numeric columns, the response, the weights and the offset."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from catopt.data import labels
from catopt.data.frames import Column, as_column, as_table
from catopt.data.levels import CellTypeError, factorize
from catopt.errors import InputError, option

Keep = NDArray[np.bool_] | None


def count_rows(X: Any) -> int:
    """The number of rows of a table to fit, which must not be empty."""
    table = as_table(X)
    shape = (table.n_rows, len(table.names))
    for size, unit in zip(shape, ("sample(s)", "feature(s)"), strict=True):
        if size == 0:
            raise InputError(f"X has 0 {unit} (shape={shape}) while a minimum of 1 is required.")
    return table.n_rows


def finite_floats(
    column: Column,
    title: str,
    keep: Keep = None,
    allow_log_zero: bool = False,
    may_be_codes: bool = False,
) -> NDArray[np.float64]:
    """A column as floats. Only the rows that `keep` marks need be finite; the rest become 0."""
    kind = column.dtype.kind
    if kind == "c":
        raise InputError(f"Complex data not supported: {title} is complex")
    if kind in "mM":
        raise InputError(f"{title} holds dates or durations: convert them to numbers")
    try:
        if isinstance(column, np.ndarray):
            floats = column.astype(np.float64, copy=False)
        else:
            floats = column.to_numpy(dtype=np.float64, na_value=np.nan)
    except (TypeError, ValueError, OverflowError):
        floats = np.array([_as_float(cell, title, row) for row, cell in enumerate(column)])
    if keep is not None:
        floats = np.where(keep, floats, 0.0)
    finite = floats < np.inf if allow_log_zero else np.isfinite(floats)
    if not finite.all():
        row = int(finite.argmin())
        fault = "a missing value (NaN)" if np.isnan(floats[row]) else "an infinite value (inf)"
        advice = "drop or fill such rows"
        if may_be_codes and not (floats[finite] % 1).any():
            advice += f", or list it in {option('categorical')} if it holds codes"
        raise InputError(f"{title} has {fault} in {first_of(~finite)}: {advice}")
    return floats


def numeric_vector(
    values: Any, name: str, n_rows: int, keep: Keep = None, allow_log_zero: bool = False
) -> NDArray[np.float64]:
    """`values` as finite floats, or -inf if that is allowed, matched to the rows by position."""
    column = _one_per_row(values, name, n_rows)
    return np.ascontiguousarray(finite_floats(column, _title(values, name), keep, allow_log_zero))


def weight_vector(values: Any, n_rows: int) -> NDArray[np.float64]:
    if isinstance(values, int | float):
        values = np.full(n_rows, values)
    weights = numeric_vector(values, "sample_weight", n_rows)
    title = _title(values, "sample_weight")
    if (weights < 0).any():
        raise InputError(f"{title} is negative in {first_of(weights < 0)}")
    if not weights.any():
        raise InputError(f"{title} is zero in every row: at least one weight must be positive")
    with np.errstate(over="ignore"):
        if not np.isfinite(weights.sum()):
            raise InputError(f"the sum of {title} overflows: rescale it")
    return weights


def holds_fractions(values: Any) -> bool:
    """Whether a column is of a type that can: floats, or categories or objects that are floats."""
    column = as_column(values)
    if column.dtype.kind != "O":
        return column.dtype.kind == "f"
    return pd.api.types.infer_dtype(np.asarray(column).ravel()) in (
        "floating",
        "mixed-integer-float",
    )


def binary_vector(
    values: Any, n_rows: int, keep: Keep = None
) -> tuple[NDArray[np.float64], tuple[Any, ...]]:
    """Class labels as 0 and 1, and the two labels in order. Only rows in `keep` count."""
    column, title = _one_per_row(values, "y", n_rows), _title(values, "y")
    if column.dtype.kind == "f":
        finite_floats(column, title, keep)
    codes = np.empty(n_rows, dtype=np.int32)
    levels = factorize(column, title, codes)
    counted = codes if keep is None else np.where(keep, codes, -1)
    if levels[-1] is None and (missing := counted == len(levels) - 1).any():
        raise InputError(f"{title} has a missing value (NaN) in {first_of(missing)}")
    used = np.flatnonzero(np.bincount(counted + 1)[1:])
    classes = [levels[code] for code in used]
    if len(classes) > 2:
        continuous = any(isinstance(label, float) for label in classes)
        advice = ". For more classes, wrap the classifier in scikit-learn's OneVsRestClassifier"
        raise InputError(
            f"Only binary classification is supported. {title} must have two classes, but has "
            f"{len(classes):,}{' and looks continuous' * continuous}: {labels.listing(classes)}"
            + advice
            * (not continuous)
        )
    if len(classes) < 2:
        raise InputError(f"{title} must have two classes, but has one class: {classes[0]!r}")
    if column.dtype.kind == "f":
        classes = [float(label) for label in classes]
    return (codes == used[1]).astype(np.float64), tuple(classes)


def _one_per_row(values: Any, name: str, n_rows: int) -> Column:
    if values is None:
        raise InputError(f"{name} should be a 1d array with one value per row, not None")
    column = as_column(values)
    if column.ndim == 2 and column.shape[1] == 1:
        column = column[:, 0]
    if column.ndim != 1:
        raise InputError(f"{name} should be a 1d array, but has shape {column.shape}")
    if len(column) != n_rows:
        raise InputError(f"{name} has {len(column):,} values, but X has {n_rows:,} rows")
    return column


def _title(values: Any, name: str) -> str:
    column = getattr(values, "name", None)
    return f"{name} (column {column!r})" if isinstance(column, str) and column else name


def first_of(faulty: NDArray[np.bool_]) -> str:
    others = int(faulty.sum()) - 1
    return f"row {faulty.argmax()} (counting from 0)" + (f" and {others:,} more" if others else "")


def _as_float(cell: Any, title: str, row: int) -> float:
    if pd.api.types.is_scalar(cell) and labels.as_level(cell) is None:
        return np.nan
    try:
        return float(cell)
    except OverflowError:
        return np.inf
    except (TypeError, ValueError) as error:
        message = f"{title} must be numeric, but row {row} (counting from 0) holds {cell!r:.80}"
        if isinstance(error, TypeError):
            raise CellTypeError(f"{message}: {error}") from error
        raise InputError(message) from error
