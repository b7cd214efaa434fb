"""From the rows of a text file or a sheet to a table: titles, the header, the body, footers."""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from catopt.data.files.numbers import MISSING_WORDS, is_number
from catopt.data.files.options import ReadOptions
from catopt.errors import InputError

#: How many rows decide the delimiter, the header and the decimal mark.
SAMPLE_ROWS = 200

_TOTAL = re.compile(r"((grand |sub)?totals?|sum|summe|gesamt):?", re.IGNORECASE)


class Record(NamedTuple):
    """A row that is not blank."""

    line: int  # from 1
    cells: list[str]


class Head(NamedTuple):
    names: list[str] | None  # None if the table has no header
    width: int
    first_line: int  # of the data


class Body(NamedTuple):
    columns: list[Any]  # Arrow text
    lines: NDArray[np.int64]
    lengths: NDArray[np.int64]  # how many cells each row had


def usual(values: Iterable[int]) -> int:
    """The commonest value, and of equally common ones the largest."""
    return max(Counter(values).items(), key=lambda item: item[::-1])[0]


def find_head(
    sample: Sequence[Record], options: ReadOptions, expected: Collection[str], notes: list[str]
) -> Head:
    """Find where the table starts. `expected` holds names that its header may have."""
    if not sample:
        raise InputError("it is empty")
    rows = [[cell.strip() for cell in record.cells] for record in sample]
    width = usual(map(len, rows))
    body = [row for row in rows if len(row) == width]
    body = body[len(body) // 4 + 1 :]  # past any titles and the header
    start = 0
    if options.skip_rows is None:
        filled = usual(map(_filled, body or rows))
        while start < len(rows) - 1 and _is_title(rows[start], rows[start + 1], width, filled):
            start += 1
    columns = [Counter(cells) for cells in zip(*body, strict=True)]
    numeric = [_mostly_numbers(column) for column in columns]

    def is_header(place: int) -> bool:
        return _is_header(rows[place], rows[place + 1 :], numeric)

    def n_expected(place: int) -> int:
        return len({cell for cell in rows[place] if cell in expected and not is_number(cell)})

    has_header = options.header
    if has_header is not False and options.skip_rows is None:
        # A title can be as wide as the table. Then only the names tell the header from it.
        end = start
        while end < min(len(rows), start + 10) and (is_header(end) or end == start):
            end += 1
        start = max(range(start, end), key=n_expected)
    if has_header is None:
        has_header = is_header(start) or n_expected(start) > _filled(rows[start]) / 2
    if start:
        notes.append(f"skipped the text above line {sample[start].line} (see --skip-rows)")
    if not has_header:
        return Head(None, width, sample[start].line)
    if start + 1 == len(rows):
        raise InputError(f"it has no rows below the header on line {sample[start].line}")
    names = [" ".join(name.split("\n")) for name in rows[start]]
    if len(names) == width - 1 and _numbers_its_rows(rows[start + 1 :]):
        names.insert(0, "")  # as R writes row names
    return Head(names, len(names), sample[start + 1].line)


def _filled(row: list[str]) -> int:
    return sum(map(bool, row))


def _mostly_numbers(column: Counter[str]) -> bool:
    given = [cell for cell in column if cell and cell not in MISSING_WORDS]
    return sum(column[cell] * (1 if is_number(cell) else -1) for cell in given) > 0


def _numbers_its_rows(rows: list[list[str]]) -> bool:
    return len({row[0] for row in rows}) == len(rows) > 1 and any(row[-1] for row in rows)


def _is_title(row: list[str], below: list[str], width: int, filled: int) -> bool:
    if row[0].startswith(("# ", "//")) and (len(row) != width or not any(map(is_number, below))):
        return True
    if _filled(row) == 1 < filled:  # perhaps padded with empty cells by a spreadsheet
        return bool(row[0]) or filled > 2
    if len(row) == width:
        return 2 * _filled(row) < filled
    # A header of the wrong length is an error to report, not a title to skip.
    wordy = not any(map(is_number, row))
    near = abs(len(row) - width) == 1 or len(row) > width >= _filled(row)
    return not (wordy and near and (any(map(is_number, below)) or len(row) > width))


def _is_header(row: list[str], below: list[list[str]], numeric: list[bool]) -> bool:
    if len(row) > 1 and [c for c in row if c] == [str(n) for n in range(_filled(row))]:
        return len(row) > 2 or row not in below  # pandas names columns so
    if len(row) != len(numeric):
        return not any(map(is_number, row))
    recurring = [
        any(other[place : place + 1] == [cell] for other in below)
        for place, cell in enumerate(row)
        if cell and not numeric[place]
    ]
    over_numbers = [
        is_number(cell)
        for cell, is_numeric in zip(row, numeric, strict=True)
        if is_numeric and cell and cell not in MISSING_WORDS
    ]
    if over_numbers:
        return not all(over_numbers) and not (any(over_numbers) and any(recurring))
    return 2 * sum(recurring) <= len(recurring)


def collect(records: Iterable[Record], width: int) -> Body:
    """Gather rows into columns, a batch at a time so that few Python strings live at once."""
    chunks: list[list[Any]] = [[] for _ in range(width)]
    lines, lengths = [], []
    stream = iter(records)
    while batch := list(islice(stream, 5000)):
        for line, cells in batch:
            lines.append(line)
            if len(cells) > width and not "".join(cells[width:]).strip():
                del cells[width:]
            lengths.append(len(cells))
            if len(cells) != width:
                cells[:] = (cells + [""] * width)[:width]
        for chunk, column in zip(chunks, zip(*(r.cells for r in batch), strict=True), strict=True):
            chunk.append(pa.array(column, pa.string()))
    columns = [pa.chunked_array(chunk, pa.string()) for chunk in chunks]
    return Body(columns, np.array(lines, dtype=np.int64), np.array(lengths, dtype=np.int64))


def tidy(body: Body, head: Head, options: ReadOptions, notes: list[str]) -> Body:
    """Trim the cells, drop blank rows and footers, and refuse rows of the wrong length."""
    columns = [pc.utf8_trim_whitespace(column) for column in body.columns]
    filled = np.sum([np.asarray(pc.not_equal(c, "")) for c in columns], axis=0, dtype=np.int32)
    rows = np.flatnonzero(filled)
    if options.skip_footer is not None:
        rows = rows[: max(len(rows) - options.skip_footer, 0)]
    elif len(rows) > 1:
        rows = _without_footer(rows, columns[0], filled, body.lines, notes)
    if not len(rows):
        raise InputError("it has no rows of data")
    # A header that ends in a delimiter has a last, empty name that rows need not match.
    least = max((p + 1 for p, name in enumerate(head.names or ()) if name), default=head.width)
    wrong = rows[(body.lengths[rows] < least) | (body.lengths[rows] > head.width)]
    if len(wrong):
        raise InputError(
            f"line {body.lines[wrong[0]]} has {body.lengths[wrong[0]]} cell(s), but the table has "
            f"{head.width} columns: look there for a lost cell or an unquoted delimiter, or see "
            "--delimiter, --skip-rows and --skip-footer"
        )
    if len(rows) < len(filled):
        columns = [column.take(rows) for column in columns]
    return Body(columns, body.lines[rows], body.lengths[rows])


def _without_footer(
    rows: NDArray[Any], first: Any, filled: NDArray[Any], lines: NDArray[Any], notes: list[str]
) -> NDArray[Any]:
    """A footer is lone cells of text that a blank row or a comment mark sets off."""
    texts = [first[row].as_py() for row in rows[-10:]]
    kept = len(rows)
    for back, text in enumerate(reversed(texts[1:]), start=1):
        row = rows[-back]
        if filled[row] > 1 or filled[rows[0]] == 1 or not text or is_number(text):
            break
        if text.startswith("#") or lines[row] - lines[rows[-back - 1]] > 1:
            kept = len(rows) - back
    if kept < len(rows):
        notes.append(f"skipped the text from line {lines[rows[kept]]} on (see --skip-footer)")
    last = first[rows[kept - 1]].as_py()
    if _TOTAL.fullmatch(last) and pc.sum(pc.equal(first, last)).as_py() == 1:
        skipped = len(rows) - kept
        raise InputError(
            f"line {lines[rows[kept - 1]]} looks like a row of totals: leave it out with "
            f"--skip-footer {skipped + 1}, or keep it with --skip-footer {skipped}"
        )
    return rows[:kept]
