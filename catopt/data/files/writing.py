"""CSV that a spreadsheet opens without running anything."""

import csv
from typing import Any

import pandas as pd

from catopt.data import labels, storage


def csv_text(frame: pd.DataFrame) -> str:
    """`frame` as CSV, without its index. Text that could be a formula gets a leading apostrophe."""
    safe = frame.copy(deep=False)
    has_return = False
    for place, dtype in enumerate(frame.dtypes):
        if dtype.kind not in "iufb":
            cells = frame.iloc[:, place].astype(object).map(_defused, na_action="ignore")
            has_return |= any(isinstance(cell, str) and "\r" in cell for cell in cells)
            safe.isetitem(place, cells)
    # With "\n" as the line end, a "\r" in a cell would go unquoted and start a new row.
    quoting = csv.QUOTE_NONNUMERIC if has_return else csv.QUOTE_MINIMAL
    header = [str(_defused(name)).replace("\r", " ") for name in frame.columns]
    return safe.to_csv(index=False, header=header, lineterminator="\n", quoting=quoting)


def write_csv(path: storage.PathLike, frame: pd.DataFrame) -> None:
    """Write a frame as CSV, atomically and without its index.

    Text that a spreadsheet could run as a formula gets a leading apostrophe. Numbers are unchanged.

    Parameters
    ----------
    path : str or path-like
        The file to write. An existing one is replaced.
    frame : DataFrame
        The table.
    """
    storage.write_text(path, csv_text(frame))


def _defused(cell: Any) -> Any:
    text = str(cell)
    is_formula = text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r"))
    return f"'{text}" if is_formula and isinstance(labels.alias(text), str) else cell
