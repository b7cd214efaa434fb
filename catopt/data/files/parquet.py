"""Parquet files. A column is read as it would be in the frame that was saved."""

import base64
import uuid
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from catopt.data import labels
from catopt.data.levels import Codes, factorize
from catopt.errors import InputError

_PANDAS_TYPES = ("pandas.period", "pandas.interval")


class Stored(NamedTuple):
    names: list[str]
    columns: list[Any]  # Arrow arrays
    row_labels: tuple[str, ...]  # the columns that hold the frame's index
    categories: tuple[str, ...]  # those that were categories, even if of numbers


def read_parquet(content: bytes) -> Stored:
    import pyarrow.parquet

    # pandas tells Arrow of its types on first use. Until then a period is read as an integer.
    pa.array(pd.array([], dtype="period[D]"))
    try:
        file = pyarrow.parquet.ParquetFile(pa.BufferReader(content))
        table = file.read()
        written = _written_types(file)
        described = table.schema.pandas_metadata or {}
        index = [name for name in described.get("index_columns", ()) if isinstance(name, str)]
        categories = [name for name, kind in written.items() if pa.types.is_dictionary(kind)]
        categories += [
            column.get("field_name", column.get("name"))
            for column in described.get("columns", ())
            if column.get("pandas_type") == "categorical"
        ]
        uuids = {column.path for column in file.schema if column.logical_type.type == "UUID"}
        columns = [
            _uuid_text(column) if name in uuids else _restored(column, written.get(name))
            for name, column in zip(table.column_names, table.columns, strict=True)
        ]
    except (pa.ArrowException, OSError, ValueError) as error:
        raise InputError(f"it is truncated or damaged: {error}") from error
    if not table.num_rows or not table.num_columns:
        raise InputError("it has no rows of data")
    names = table.column_names
    index = [name for name in names if name in index or name.startswith("__index_level_")]
    return Stored(names, columns, tuple(index), tuple(categories))


def _written_types(file: Any) -> dict[str, Any]:
    """The types before saving. Arrow restores categories of text, but not of anything else."""
    encoded = (file.metadata.metadata or {}).get(b"ARROW:schema")
    if encoded is None:
        return {}
    schema = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(encoded)))
    return {field.name: field.type for field in schema}


def _restored(column: Any, written: Any) -> Any:
    """The column with no dictionary, and with one type for all kinds of text."""
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    elif (
        written is not None
        and pa.types.is_dictionary(written)
        and pa.types.is_temporal(written.value_type)
    ):
        column = column.cast(written.value_type)
    name = _extension(column.type)
    if name == "arrow.uuid":
        return _uuid_text(column)
    if name and name not in (*_PANDAS_TYPES, "arrow.bool8"):
        column = _storage(column)
    if name == "arrow.bool8":
        return _storage(column).cast(pa.bool_())
    if str(column.type) in ("large_string", "string_view", "null"):
        return column.cast(pa.string())
    return column.cast(pa.large_binary()) if str(column.type) == "binary_view" else column


def _extension(kind: Any) -> str | None:
    return kind.extension_name if isinstance(kind, pa.BaseExtensionType) else None


def _storage(column: Any) -> Any:
    if _extension(column.type) is None:
        return column
    return pa.chunked_array([chunk.storage for chunk in column.chunks], column.type.storage_type)


def _uuid_text(column: Any) -> Any:
    cells = [cell and str(uuid.UUID(bytes=cell)) for cell in _storage(column).to_pylist()]
    return pa.chunked_array([cells], pa.string())


def holds_numbers(kind: Any) -> bool:
    return pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)


def as_floats(column: Any) -> Any:
    """A column of numbers or booleans, with NaN for missing values."""
    if pa.types.is_decimal(column.type):
        column = column.cast(pa.string())  # the direct cast is not correctly rounded
    return np.asarray(column.cast(pa.float64(), safe=False))


def as_levels(column: Any, title: str) -> tuple[list[Any], Codes]:
    """The distinct levels of a column that is not text, and each row's code."""
    kind = column.type
    if _extension(kind):
        values = kind.to_pandas_dtype().__from_arrow__(column)
    elif pa.types.is_nested(kind):
        values = np.fromiter(map(_as_tuple, column.to_pylist()), object, len(column))
    elif pa.types.is_floating(kind):
        values = np.asarray(column)
    else:
        values = pd.arrays.ArrowExtensionArray(column)
    codes = np.empty(len(column), dtype=np.int32)
    levels = factorize(values, title, codes)
    if pa.types.is_date(kind) or (pa.types.is_timestamp(kind) and kind.tz is None):
        # As in a CSV. These match the dates themselves, and sort like them.
        levels = [None if level is None else labels.show(level) for level in levels]
    return levels, codes


def _as_tuple(cell: Any) -> Any:
    """Parquet keeps a tuple as a list."""
    return tuple(map(_as_tuple, cell)) if isinstance(cell, list) else cell


def arrow_text(column: Any, rows: Any) -> list[str | None]:
    """Some cells as Arrow spells them. Models saved by earlier versions have such levels."""
    cells = _storage(column).take(rows)
    if not (holds_numbers(cells.type) or pa.types.is_temporal(cells.type)):
        return [None] * len(cells)
    text = cells.cast(pa.string())
    if pa.types.is_temporal(cells.type):
        text = pc.replace_substring_regex(text, r"( 00:00:00)?(\.0+)?$", "")
    return text.to_pylist()
