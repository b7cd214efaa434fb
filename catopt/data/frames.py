"""One view of pandas frames, other frames, arrays and lists: named columns, never copied whole."""

import sys
from collections import Counter
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from catopt.data import labels
from catopt.errors import InputError

#: A one-dimensional NumPy array or pandas extension array.
Column = Any


class Table(NamedTuple):
    names: tuple[Hashable, ...]  # positions, for an array
    n_rows: int
    column: Callable[[int], Column]
    is_array: bool = False
    spellings: Mapping[Hashable, Mapping[str, Any]] = {}  # of the file that a frame was read from


def as_table(X: Any) -> Table:
    """Check the shape of `X`, and give access to its columns."""
    if isinstance(X, Table):
        return X
    if "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(X):
        raise InputError(
            "sparse input is not supported: pass each factor as one column of levels, not "
            "one-hot encoded, or convert with X.toarray()"
        )
    is_records = isinstance(X, list) and all(isinstance(row, Mapping) for row in X)
    is_structured = isinstance(X, np.ndarray) and X.dtype.names
    if isinstance(X, Mapping | pd.Series) or is_records or is_structured:
        try:
            X = pd.DataFrame(X)
        except ValueError as error:
            raise InputError(f"X is not a table: {error}") from error
    if isinstance(X, pd.DataFrame):
        # The first is private, but builds no Series: with short columns that is most of the time.
        fetch = getattr(X, "_get_column_array", lambda j: X.iloc[:, j])
        names, spellings = tuple(X.columns.tolist()), X.attrs.get("spellings", {})
        return Table(names, len(X), lambda j: as_column(fetch(j)), spellings=spellings)
    if not isinstance(X, np.ndarray | list | tuple):
        import narwhals

        frame = narwhals.from_native(X, pass_through=True)
        if isinstance(frame, narwhals.LazyFrame):
            frame = frame.collect()
        if isinstance(frame, narwhals.DataFrame):
            names = tuple(frame.columns)
            return Table(names, len(frame), lambda j: _from_narwhals(frame.get_column(names[j])))
    array = _as_array(X)
    if array.ndim == 0:
        raise InputError(f"X must be a frame or a 2-D array, not {type(X).__name__}")
    if array.ndim != 2:
        raise InputError(
            f"X must be 2-D with rows of equal length, but has shape {array.shape}. Reshape your "
            "data: X.reshape(-1, 1) for one column, or X.reshape(1, -1) for one row"
        )
    return Table(tuple(range(array.shape[1])), len(array), lambda j: array[:, j], is_array=True)


def as_column(values: Any) -> Column:
    """The values of a series, array or list, without any index. The caller checks the shape."""
    if isinstance(values, pd.Series | pd.Index):
        values = np.asarray(values) if isinstance(values.dtype, np.dtype) else values.array
    if isinstance(values, pd.arrays.SparseArray):
        return np.asarray(values)
    if isinstance(values, pd.api.extensions.ExtensionArray):
        return values
    if not isinstance(values, np.ndarray | list | tuple):
        import narwhals

        series = narwhals.from_native(values, pass_through=True, series_only=True)
        if isinstance(series, narwhals.Series):
            return _from_narwhals(series)
    return _as_array(values)


def _as_array(values: Any) -> np.ndarray:
    if isinstance(values, np.ma.MaskedArray) and np.ma.is_masked(values):
        return np.where(values.mask, np.array(None), values.data)
    if isinstance(values, list | tuple):
        try:
            return np.array(values, dtype=object)  # NumPy would turn numbers beside text into text
        except ValueError as error:
            raise InputError(f"the rows do not have equal lengths: {error}") from error
    return np.asarray(values)


def _from_narwhals(series: Any) -> Column:
    import narwhals

    dtype = series.dtype
    if dtype in (narwhals.Categorical, narwhals.Enum):
        return series.to_pandas().array
    plain = dtype.is_integer() or dtype == narwhals.Boolean
    if dtype.is_float() or dtype == narwhals.Object or (plain and not series.null_count()):
        return series.to_numpy()
    if plain or dtype == narwhals.String:
        return pd.arrays.ArrowExtensionArray(series.to_arrow())
    return as_column(series.to_pandas())


def require_distinct(names: Sequence[Hashable]) -> None:
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"duplicate column names: {labels.listing(repeated)}. Rename them")


def unknown_column(column: Any, names: Sequence[Hashable], argument: str = "") -> InputError:
    where = f" in {argument}" if argument else ""
    return InputError(f"unknown column {column!r}{where}: {labels.suggestion(column, names)}")


def select_columns(names: Sequence[Hashable], wanted: Any, argument: str) -> list[int]:
    """The positions of `wanted`: "all", a mask, or one or more names or positions.

    An integer is a name if some column has that name, and otherwise a position.
    """
    if wanted is None:
        return []
    if isinstance(wanted, str) and wanted == "all":
        return list(range(len(names)))
    is_name = isinstance(wanted, tuple) and wanted in names
    items = list(wanted) if pd.api.types.is_list_like(wanted) and not is_name else [wanted]
    if items and all(isinstance(item, bool | np.bool_) for item in items):
        if len(items) != len(names):
            raise InputError(f"{argument} has {len(items)} flags for {len(names)} columns")
        return np.flatnonzero(items).tolist()
    places = {name: place for place, name in enumerate(names)}
    positions = []
    for item in items:
        if isinstance(item, Hashable) and item in places:
            positions.append(places[item])
        elif not isinstance(item, int | np.integer):
            raise unknown_column(item, names, argument)
        elif -len(names) <= item < len(names):
            positions.append(int(item) % len(names))
        else:
            raise InputError(f"{argument} has position {item}, but there are {len(names)} columns")
    return positions
