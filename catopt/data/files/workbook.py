"""Excel workbooks. Cells become text, so that a sheet and its CSV export read alike."""

import datetime
import io
import re
import unicodedata
import warnings
from collections.abc import Collection, Iterator
from itertools import islice
from typing import Any

from catopt.data import labels
from catopt.data.files.options import ReadOptions
from catopt.data.files.records import SAMPLE_ROWS, Body, Head, Record, collect, find_head
from catopt.errors import InputError


def read_workbook(
    content: bytes, options: ReadOptions, expected: Collection[str], notes: list[str]
) -> tuple[Head, Body]:
    import openpyxl

    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            sheet = _choose_sheet(book.worksheets, options.sheet, expected, notes)
            records = list(_records(sheet, options.skip_rows or 0))
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its XML and zip readers raise
        raise InputError(f"it is damaged, or is not an xlsx workbook: {error}") from error
    width = max((len(record.cells) for record in records), default=0)
    for record in records:
        record.cells.extend([""] * (width - len(record.cells)))
    head = find_head(records[:SAMPLE_ROWS], options, expected, notes)
    return head, collect((r for r in records if r.line >= head.first_line), head.width)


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
        if top := [record.cells for record in islice(_records(sheet, 0), 20)]:
            named = len({cell.strip() for row in top for cell in row}.intersection(expected))
            is_table = sum(len(row) > 1 for row in top) > 1
            merits[sheet.title] = sheet.sheet_state == "visible", named, is_table
    if not merits:
        raise InputError("it is empty")
    title = max(merits, key=merits.__getitem__)
    if len(merits) > 1:
        notes.append(f"read the sheet {title!r}, of {labels.listing(merits)} (see --sheet)")
    return by_title[title]


def _records(sheet: Any, skip: int) -> Iterator[Record]:
    sheet.reset_dimensions()  # some programs record the size wrongly
    for line, row in enumerate(sheet.iter_rows(), start=1):
        cells = [_text(cell) for cell in row]
        while cells and not cells[-1].strip():
            cells.pop()
        if cells and line > skip:
            yield Record(line, cells)


def _text(cell: Any) -> str:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, str):
        return unicodedata.normalize("NFC", value)
    if isinstance(value, datetime.date | float):
        value = labels.as_level(value)
    if type(value) is int and re.fullmatch("00+", cell.number_format or ""):
        return str(value).zfill(len(cell.number_format))  # a postcode, shown with its zeros
    return labels.show(value)
