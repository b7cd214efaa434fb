"""From the rows of a text file or a sheet to a table: titles, the header, the body, footers."""

from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from catopt.data import labels
from catopt.data.files.numbers import is_number
from catopt.data.files.options import ReadOptions
from catopt.data.files.totals import find_totals
from catopt.data.labels import MISSING_WORDS
from catopt.errors import InputError, option

#: How many rows decide the delimiter, the header and the decimal mark.
SAMPLE_ROWS = 200


class Record(NamedTuple):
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
    untidy: Sequence[Any] = ()  # of each column, the distinct cells that `tidy` changed


def usual(values: Iterable[int]) -> int:
    """The commonest value, and of equally common ones the largest."""
    return max(Counter(values).items(), key=lambda item: item[::-1])[0]


def find_head(
    sample: Sequence[Record], options: ReadOptions, expected: Collection[str], notes: list[str]
) -> Head:
    """Find where the table starts. `expected` holds, folded, names that its header may have."""
    if not sample:
        raise InputError("it is empty")
    rows = [list(map(labels.tidied, record.cells)) for record in sample]
    width = usual(map(len, rows))
    body = [row for row in rows if len(row) == width]
    body = body[len(body) // 4 + 1 :]  # past any titles and the header
    start = 0
    if options.skip_rows is None:
        filled = usual(map(_filled, body or rows))
        while start < len(rows) - 1 and _is_title(rows[start], rows[start + 1 :], width, filled):
            start += 1
    columns = [Counter(cells) for cells in zip(*body, strict=True)]
    numeric = [mostly_numbers(column) for column in columns]

    def is_header(place: int) -> bool:
        return _is_header(rows[place], rows[place + 1 :], numeric)

    def names_in(place: int) -> set[str]:
        return {c for c in rows[place] if labels.folded(c) in expected and not is_number(c)}

    has_header = options.header
    if has_header is not False and options.skip_rows is None:
        # A title can be as wide as the table. Then only the names tell the header from it.
        end = start
        while end < min(len(rows), start + 10) and (is_header(end) or end == start):
            end += 1
        start = max(range(start, end), key=lambda place: len(names_in(place)))
    if has_header is None:
        named = [rows[start].index(name) for name in names_in(start)]
        unique = any(not _recurs(rows[start], place, rows[start + 1 :]) for place in named)
        has_header = is_header(start) or unique or len(named) > 1
    if start:
        notes.append(
            f"skipped the text above line {sample[start].line} (see {option('skip_rows')})"
        )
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


def mostly_numbers(column: Counter[str]) -> bool:
    given = [cell for cell in column if cell and cell not in MISSING_WORDS]
    return sum(column[cell] * (1 if is_number(cell) else -1) for cell in given) > 0


def _numbers_its_rows(rows: list[list[str]]) -> bool:
    return len({row[0] for row in rows}) == len(rows) > 1 and any(row[-1] for row in rows)


def _recurs(row: list[str], place: int, below: list[list[str]]) -> bool:
    """Levels repeat down a column. Names and titles do not."""
    return any(other[place : place + 1] == [row[place]] for other in below)


def _is_title(row: list[str], below: list[list[str]], width: int, filled: int) -> bool:
    above_numbers = any(map(is_number, below[0]))
    if row[0].startswith(("# ", "//")) and (len(row) != width or not above_numbers):
        return True
    if len(row) == width:  # but perhaps only because a spreadsheet padded it
        is_sparse = 2 * _filled(row) < filled or (_filled(row) == 1 < filled and row[0] != "")
        return is_sparse and not (row[0] and above_numbers and _recurs(row, 0, below))
    # A header or a row of nearly the right length is an error to report, not a title to skip.
    if _filled(row) > 1 and abs(len(row) - width) == 1 and above_numbers:
        return False
    return not (len(row) > width == _filled(row))


def _is_header(row: list[str], below: list[list[str]], numeric: list[bool]) -> bool:
    counting = [cell for cell in row if cell] == list(map(str, range(max(_filled(row), 2))))
    if counting:  # pandas names an array's columns so, but a row of codes can look the same
        return not all(_recurs(row, p, below) for p, cell in enumerate(row) if cell) and (
            len(row) > 4 or not all(cell.isdigit() for other in below for cell in other)
        )
    if len(row) != len(numeric):
        return not any(map(is_number, row))
    recurring = [_recurs(row, p, below) for p, cell in enumerate(row) if cell and not numeric[p]]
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
    """Trim the cells, drop blank rows and footers, and refuse totals and ragged rows."""
    columns = list(map(_tidied, body.columns))
    pairs = zip(body.columns, columns, strict=True)
    untidy = [pc.unique(old.filter(pc.not_equal(old, new))) for old, new in pairs]
    filled = np.zeros(len(body.lines), dtype=np.int32)
    for column in columns:
        filled += np.asarray(pc.not_equal(column, ""), dtype=np.bool_)
    # In a lone column, a quoted empty cell is a missing value. Empty lines never get this far.
    rows = np.flatnonzero(filled) if head.width > 1 else np.arange(len(filled))
    if len(rows) and (blank := rows[-1] + 1 - len(rows)):
        notes.append(f"skipped {blank:,} blank row(s)")
    n_rows = len(rows)
    if options.skip_footer is not None:
        rows = rows[: max(len(rows) - options.skip_footer, 0)]
    elif len(rows) > 1:
        rows = _without_footer(rows, columns[0], filled, body.lines, notes)
    if not len(rows):
        raise InputError("it has no rows of data")
    if len(rows) < len(filled):
        columns = [column.take(rows) for column in columns]
    _refuse_totals(columns, body.lines[rows], n_rows - len(rows), options, notes)
    # A header that ends in a delimiter has a last, empty name that rows need not match.
    least = max((p + 1 for p, name in enumerate(head.names or ()) if name), default=head.width)
    wrong = rows[(body.lengths[rows] < least) | (body.lengths[rows] > head.width)]
    if len(wrong):
        raise InputError(
            f"line {body.lines[wrong[0]]} has {body.lengths[wrong[0]]} cell(s), but the table has "
            f"{head.width} columns: look there for a lost cell or an unquoted delimiter, or see "
            f"{option('delimiter')}, {option('skip_rows')} and {option('skip_footer')}"
        )
    return Body(columns, body.lines[rows], body.lengths[rows], untidy)


def _tidied(column: Any) -> Any:
    if pc.all(pc.string_is_ascii(column), min_count=0).as_py():
        return pc.utf8_trim_whitespace(column)
    distinct = pc.unique(column)
    changed = pa.array(map(labels.tidied, distinct.to_pylist()), pa.string())
    return pc.take(changed, pc.index_in(column, distinct))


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
        notes.append(
            f"skipped the text from line {lines[rows[kept]]} on (see {option('skip_footer')})"
        )
    return rows[:kept]


def _refuse_totals(
    columns: list[Any], lines: NDArray[Any], skipped: int, options: ReadOptions, notes: list[str]
) -> None:
    """Totals would be fitted as outliers. `skip_footer` says that all the other rows are data."""
    numeric = [mostly_numbers(Counter(column[:SAMPLE_ROWS].to_pylist())) for column in columns]
    totals = find_totals(columns, numeric)
    if not totals:
        return
    is_footer = totals[0] == len(lines) - len(totals)
    listed = labels.listing(lines[totals].tolist(), 12)
    found, them = f"lines {listed} look like rows of totals", "them"
    if len(totals) == 1:
        found, them = f"line {listed} looks like a row of totals", "it"
    if options.skip_footer is None:
        remedy = f"delete {them}"
        if is_footer:
            remedy = f"leave {them} out with {option('skip_footer')} {skipped + len(totals)}"
        raise InputError(
            f"{found}: {remedy}, or keep {them} with {option('skip_footer')} {skipped}"
        )
    if not is_footer or skipped:
        notes.append(
            f"{found}, but {option('skip_footer')} {options.skip_footer} keeps {them} as data"
        )
