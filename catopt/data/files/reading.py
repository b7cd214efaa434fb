"""Open a file of any supported format as a table."""

import warnings
from collections.abc import Collection, Sequence
from typing import Any

import pandas as pd
import pyarrow.compute as pc

from catopt.data import labels
from catopt.data.files import numbers, sources
from catopt.data.files.cells import CellKind
from catopt.data.files.delimited import read_delimited
from catopt.data.files.options import ReadOptions
from catopt.data.files.parquet import read_parquet
from catopt.data.files.records import SAMPLE_ROWS, tidy
from catopt.data.files.table import NO_HEADER, FileTable
from catopt.data.files.workbook import read_workbook
from catopt.data.storage import PathLike
from catopt.errors import CatoptWarning, InputError, option


def read_table(
    path: PathLike,
    columns: Sequence[str | int] | None = None,
    categorical: Sequence[str | int] | str = (),
    **options: Any,
) -> pd.DataFrame:
    """Read CSV, TSV, Parquet or xlsx into a frame of floats and categories.

    The format is found from the file's content, not its extension.

    Parameters
    ----------
    path : str or path-like
        The file, which may be compressed.
    columns : sequence of str or int, optional
        The names or positions to read. By default, all but the row labels.
    categorical : sequence of str or int, or str, default ()
        Columns of numbers to read as factors, or "all".
    **options
        The fields of `ReadOptions`, for when detection is not enough: `delimiter`, `decimal`,
        `encoding`, `header`, `names`, `skip_rows`, `skip_footer`, `sheet` and `missing`.

    Returns
    -------
    DataFrame
        Numeric columns as floats, and factors as categories.

    Warns
    -----
    CatoptWarning
        For each guess that the reader has to make.

    Examples
    --------
    >>> import pandas as pd
    >>> from catopt.data.files import read_table, write_csv
    >>> write_csv("sales.csv", pd.DataFrame({"shop": [1, 2], "price": [12.5, 9.75]}))
    >>> table = read_table("sales.csv", categorical=["shop"])
    >>> table["shop"].dtype.name, table["price"].tolist()
    ('category', [12.5, 9.75])
    """
    columns = [columns] if isinstance(columns, str) else columns
    declared = [categorical] if isinstance(categorical, str) else list(categorical)
    expected = [str(name) for name in [*(columns or ()), *declared]]
    table = open_table(path, ReadOptions(**options), expected)
    names = table.data_columns(declared) if columns is None else table.resolve(columns, "columns")
    factors = table.resolve(declared, "categorical")
    frame = pd.DataFrame({n: (table.levels if n in factors else table.inferred)(n) for n in names})
    for name, column in frame.select_dtypes("category").items():
        # The order in which levels first appear must not pass for a declared one.
        places = sorted(enumerate(column.cat.categories), key=lambda p: labels.sort_key(p[1]))
        frame[name] = column.cat.reorder_categories(column.cat.categories[[k for k, _ in places]])
    for note in table.notes:
        warnings.warn(f"{table.source}: {note}", CatoptWarning, stacklevel=2)
    return frame


def open_table(
    path: PathLike, options: ReadOptions | None = None, expected: Collection[str] = ()
) -> FileTable:
    """Split a file into columns. Names in `expected` help to find the header and the sheet."""
    options = options or ReadOptions()
    source = "standard input" if path == "-" else str(path)
    try:
        content = sources.read_bytes(path)
        if content.startswith(b"PAR1"):
            if options.skip_rows or options.skip_footer:
                skips = f"{option('skip_rows')} and {option('skip_footer')}"
                raise InputError(f"{skips} are for text files and workbooks, not for Parquet")
            names, columns, index, categories = read_parquet(content)
            table = FileTable(source, names, columns, [], unnamed=index, categories=categories)
        else:
            folded = set(map(labels.folded, [*expected, *options.names]))
            table = _open_cells(source, content, options, folded)
    except InputError as error:
        raise InputError(f"{source}: {error}") from error
    if not table.has_header and options.header is None:
        last = len(table.names) - 1
        table.notes.append(
            f"{NO_HEADER}, so the columns are named 0 to {last} (see {option('names')})"
        )
    if options.names:
        table.rename(options.names)
    table.missing = options.missing
    return table


def _open_cells(
    source: str, content: bytes, options: ReadOptions, expected: Collection[str]
) -> FileTable:
    notes: list[str] = []
    if content.startswith(sources.ZIP):
        (head, body, kinds), delimiter = read_workbook(content, options, expected, notes), None
    else:
        text = sources.decode(content, options.encoding, notes)
        head, body, delimiter = read_delimited(text, options, expected, notes)
        body, kinds = tidy(body, head, options, notes), None
    given = head.names or [""] * head.width
    # Spreadsheets leave empty columns around a table.
    used = [p for p, c in enumerate(body.columns) if pc.any(pc.not_equal(c, "")).as_py()]
    places = [p for p in range(head.width) if given[p] or p in used]
    if head.names is None:
        places = list(range(used[0] if delimiter is None else 0, used[-1] + 1))
    names = [given[place] or str(position) for position, place in enumerate(places)]
    columns = [body.columns[place] for place in places]
    labelled = head.names is not None and given[places[0]] in ("", "Unnamed: 0")
    written = [column[:SAMPLE_ROWS] for column in columns]
    if kinds is not None:  # a typed number says nothing of how the text was written
        kinds = kinds[places]
        is_text = kinds[:, :SAMPLE_ROWS] == CellKind.TEXT
        written = [column.filter(mask) for column, mask in zip(written, is_text, strict=True)]
    sample = (cell for column in written for cell in column.to_pylist())
    return FileTable(
        source,
        names,
        columns,
        notes,
        body.lines,
        has_header=head.names is not None,
        unnamed=(names[0],) if labelled else (),
        decimal=options.decimal or numbers.evident_decimal(sample),
        delimiter=delimiter,
        kinds=kinds,
        untidy=[body.untidy[place] for place in places],
    )
