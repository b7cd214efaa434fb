"""One view of pandas frames, other frames, arrays and lists: named columns, never copied whole."""

import sys
from collections import Counter
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from catopt.data import labels
from catopt.data.matching import match_names
from catopt.errors import InputError

#: A one-dimensional NumPy array or pandas extension array.
Column = Any


class Table(NamedTuple):
    names: tuple[Hashable, ...]  # positions, for an array
    n_rows: int
    column: Callable[[int], Column]
    is_array: bool = False
    #: Of a frame that was read from a file, `FileTable`'s "spellings" and "ranges".
    attrs: Mapping[Hashable, Any] = {}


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
        return Table(
            tuple(X.columns.tolist()), len(X), lambda j: as_column(fetch(j)), attrs=X.attrs
        )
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
    if isinstance(values, pd.arrays.ArrowExtensionArray):
        return pd.arrays.ArrowExtensionArray(_without_views(values.__arrow_array__()))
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


def _without_views(column: Any) -> Any:
    """An Arrow column in a type that pandas and Arrow's own functions can work on."""
    import pyarrow as pa

    kind = column.type.value_type if pa.types.is_dictionary(column.type) else column.type
    plain = {"string_view": pa.large_string(), "binary_view": pa.large_binary()}.get(str(kind))
    if plain is None:
        return column
    if kind != column.type:
        plain = pa.dictionary(column.type.index_type, plain, column.type.ordered)
    return column.cast(plain)


def _from_narwhals(series: Any) -> Column:
    import narwhals

    if is_arrow := series.implementation.is_pyarrow():
        series = narwhals.from_native(_without_views(series.to_native()), series_only=True)
    dtype = series.dtype
    if dtype in (narwhals.Categorical, narwhals.Enum):
        # narwhals's own conversion gives Arrow's missing cells a level that is not missing.
        return (series.to_native() if is_arrow else series).to_pandas().array
    if str(dtype) in ("Int128", "UInt128"):  # which neither NumPy nor Arrow has
        return np.array(series.to_list(), dtype=object)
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
    texts = [item for item in items if isinstance(item, str)]
    spelled = dict(zip(texts, match_names(texts, names).warned(), strict=True))
    positions = []
    for item in (spelled[item] if isinstance(item, str) else item for item in items):
        if isinstance(item, Hashable) and item in places:
            positions.append(places[item])
        elif not isinstance(item, int | np.integer):
            raise unknown_column(item, names, argument)
        elif -len(names) <= item < len(names):
            positions.append(int(item) % len(names))
        else:
            raise InputError(f"{argument} has position {item}, but there are {len(names)} columns")
    return positions
