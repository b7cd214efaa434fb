"""Excel workbooks. Cells become text, as in a CSV, and what each one was is kept beside it."""

import datetime
import io
import re
import warnings
from collections.abc import Collection, Iterator
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from catopt.data import labels
from catopt.data.files import xlsx
from catopt.data.files.cells import CellKind, uncalculated
from catopt.data.files.merged import rows_in, unmerge
from catopt.data.files.options import ReadOptions
from catopt.data.files.records import Body, Head, Record, collect, tidy
from catopt.errors import InputError, option


class _Number(str):
    kind = CellKind.NUMBER


class _Error(str):
    kind = CellKind.ERROR


class _Formula(str):
    """One with no stored value. Its text is its address."""

    kind = CellKind.FORMULA


def read_workbook(
    content: bytes, options: ReadOptions, expected: Collection[str], notes: list[str]
) -> tuple[Head, Body, NDArray[np.int8]]:
    """The table, and the `CellKind` of each cell of its body, a row of them for each column."""
    import openpyxl

    try:
        content = xlsx.as_transitional(content)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            sheet = _choose_sheet(book.worksheets, options.sheet, expected, notes)
            records = list(_records(sheet))
        # The public way to these ranges loads each cell as an object, and the whole book twice.
        with sheet._get_source() as xml:
            merged, formulas = xlsx.scan_sheet(xml, xlsx.awaits_calculation(content))
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its XML and zip readers raise
        raise InputError(f"it is damaged, or is not an xlsx workbook: {error}") from error
    records = _with_formulas(records, formulas)
    head = unmerge(records, merged, options, expected, notes)
    if head.names is not None:
        header = [record for record in records if record.line < head.first_line][-1]
        for cell in header.cells:
            if isinstance(cell, _Formula) and not options.names:
                raise InputError(f"in the header, {uncalculated(cell)}")
    records = [record for record in records if record.line >= head.first_line]
    body = tidy(collect(records, head.width), head, options, notes)
    by_line = dict(records)
    kinds = [[getattr(cell, "kind", 0) for cell in by_line[line]] for line in body.lines.tolist()]
    return head, body, np.array(kinds, dtype=np.int8).T


def _with_formulas(records: list[Record], formulas: list[xlsx.Range]) -> list[Record]:
    """Records of one width, in which formulas with no value no longer pass for empty cells."""
    from openpyxl.utils import get_column_letter

    lines = {cells.top for cells in formulas} - {record.line for record in records}
    records = sorted(records + [Record(line, []) for line in lines])
    widths = [len(record.cells) for record in records] + [cells.right + 1 for cells in formulas]
    width = max(widths, default=0)
    for record in records:
        record.cells.extend([""] * (width - len(record.cells)))
    for cells in formulas:
        formula = _Formula(f"{get_column_letter(cells.left + 1)}{cells.top}")
        for record in rows_in(records, cells):
            record.cells[cells.left : cells.right + 1] = [formula] * (cells.right + 1 - cells.left)
    return records


def _choose_sheet(
    sheets: list[Any], wanted: str | None, expected: Collection[str], notes: list[str]
) -> Any:
    """The sheet asked for, or else the first visible one with the most of the expected names."""
    by_title = {sheet.title: sheet for sheet in sheets}
    if wanted is not None:
        if wanted not in by_title:
            raise InputError(f"it has no sheet {wanted!r}: {labels.suggestion(wanted, by_title)}")
        return by_title[wanted]
    merits = {}
    for sheet in sheets:
        if top := [record.cells for record in islice(_records(sheet), 20)]:
            named = len({labels.folded(cell) for row in top for cell in row}.intersection(expected))
            is_table = sum(len(row) > 1 for row in top) > 1
            merits[sheet.title] = sheet.sheet_state == "visible", named, is_table
    if not sheets:
        raise InputError("it has no worksheet")
    if not merits:
        return sheets[0]  # it may hold only formulas
    title = max(merits, key=merits.__getitem__)
    if len(merits) > 1:
        notes.append(
            f"read the sheet {title!r}, of {labels.listing(merits)} (see {option('sheet')})"
        )
    return by_title[title]


def _records(sheet: Any) -> Iterator[Record]:
    sheet.reset_dimensions()  # some programs record the size wrongly
    for line, row in enumerate(sheet.iter_rows(), start=1):
        cells = [_text(cell) for cell in row]
        while cells and not cells[-1].strip():
            cells.pop()
        if cells:
            yield Record(line, cells)


def _text(cell: Any) -> str:
    value = cell.value
    if value is None:
        return ""
    if cell.data_type == "e" and value != "#N/A":  # that one is a gap, as in a CSV
        return _Error(value)
    if isinstance(value, str):
        return value
    if isinstance(value, datetime.date | float):
        value = labels.as_level(value)
    if type(value) is int and re.fullmatch("00+", cell.number_format or ""):
        return str(value).zfill(len(cell.number_format))  # a postcode, shown with its zeros
    return _Number(value) if type(value) in (int, float) else labels.show(value)
