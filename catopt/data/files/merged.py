"""Merged cells of a sheet: in the data, in titles and footers, and in a header of several rows."""

import re
from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import replace

from catopt.data.files.numbers import is_number
from catopt.data.files.options import ReadOptions
from catopt.data.files.records import SAMPLE_ROWS, Head, Record, find_head, mostly_numbers
from catopt.data.files.xlsx import Range
from catopt.data.labels import MISSING_WORDS, tidied
from catopt.errors import option

_YEAR = re.compile(r"(19|20)\d\d")


def rows_in(records: Sequence[Record], cells: Range) -> Sequence[Record]:
    first = bisect_left(records, cells.top, key=lambda record: record.line)
    return records[first : bisect_right(records, cells.bottom, key=lambda record: record.line)]


def unmerge(
    records: list[Record],
    ranges: list[Range],
    options: ReadOptions,
    expected: Collection[str],
    notes: list[str],
) -> Head:
    """Give each cell of a range the range's value, in place, and find the header.

    A row or column with no value of its own only makes its neighbour taller or wider. It stays
    empty, or the same data would count twice.
    """
    width = len(records[0].cells) if records else 0
    live = [p for p in range(width) if any(record.cells[p].strip() for record in records)]
    spans = {
        cells: places
        for cells in ranges
        if (places := [p for p in live if cells.left <= p <= cells.right])[:1] == [cells.left]
        and any(record.line == cells.top for record in rows_in(records, cells)[:1])
    }

    def fill(cells: Range, places: list[int]) -> None:
        rows = rows_in(records, cells)
        if (value := rows[0].cells[cells.left]).strip():
            for record in rows:
                for place in places:
                    record.cells[place] = value

    for cells in spans:
        fill(cells, [cells.left])
    # Titles and footers are known by being alone in their rows, so those are spread last.
    lone = {cells for cells in spans if all(map(_is_lone, rows_in(records, cells)))}
    for cells in spans:
        if cells not in lone:
            fill(cells, spans[cells])
    sample = [record for record in records if record.line > (options.skip_rows or 0)][:SAMPLE_ROWS]
    shared = {cells: places for cells, places in spans.items() if cells not in lone}
    head = _find_head(sample, shared, options, expected, notes)
    footer = _footer_line(records) if lone else 0
    for cells in lone:
        if head.first_line <= cells.top < footer:
            fill(cells, spans[cells])
    return head


def _is_lone(record: Record) -> bool:
    return sum(bool(cell.strip()) for cell in record.cells) == 1


def _footer_line(records: list[Record]) -> int:
    """The first line of the lone cells at the end that a blank row sets off."""
    line = records[-1].line + 1
    for place in range(len(records) - 1, 0, -1):
        if not _is_lone(records[place]):
            break
        if records[place].line > records[place - 1].line + 1:
            line = records[place].line
    return line


def _find_head(
    sample: list[Record],
    spans: dict[Range, list[int]],
    options: ReadOptions,
    expected: Collection[str],
    notes: list[str],
) -> Head:
    """`find_head`, but merged cells can tie several rows into one header."""
    remarks: list[str] = []
    head = find_head(sample, options, expected, remarks)
    lines = [record.line for record in sample]
    first = last = lines.index(head.first_line) - (head.names is not None)
    if options.header is not False:
        while first > 0 and _is_stacked(sample[first - 1 :], spans):
            first -= 1
        while _is_stacked(sample[last:], spans):
            last += 1
    if first == last:
        notes.extend(remarks)
        return head
    stacks = list(zip(*(record.cells for record in sample[first : last + 1]), strict=True))
    parts = [[cell for cell in dict.fromkeys(map(tidied, stack)) if cell] for stack in stacks]
    counts = Counter(part[-1] for part in parts if part)
    names = [" ".join(part if part and counts[part[-1]] > 1 else part[-1:]) for part in parts]
    if first:
        notes.append(f"skipped the text above line {lines[first]} (see {option('skip_rows')})")
    notes.append(
        f"took lines {lines[first]} to {lines[last]} as the header (see {option('skip_rows')})"
    )
    rows = [Record(lines[last], names), *sample[last + 1 :]]
    return find_head(rows, replace(options, header=True, skip_rows=0), (), [])


def _is_stacked(records: list[Record], spans: dict[Range, list[int]]) -> bool:
    """Whether the first two records are both rows of the header."""
    if len(records) < 3 or records[1].line != records[0].line + 1:
        return False
    upper, lower, *below = records
    ranges = [cells for cells in spans if cells.top <= upper.line <= cells.bottom]
    is_tied = any(cells.bottom > upper.line for cells in ranges)
    has_groups = any(cells.bottom == upper.line and len(spans[cells]) > 1 for cells in ranges)
    if not (is_tied or has_groups):
        return False
    columns = [Counter(cells) for cells in zip(*(record.cells for record in below), strict=True)]
    numeric = [place for place, column in enumerate(columns) if mostly_numbers(column)]

    def over_numbers(record: Record) -> list[str]:
        """Its cells in the columns of numbers, but for gaps, and years, which can be either."""
        cells = (record.cells[place].strip() for place in numeric)
        return [c for c in cells if c and c not in MISSING_WORDS and not _YEAR.fullmatch(c)]

    if any(map(is_number, over_numbers(upper))):
        return False
    if is_tied and has_groups:
        return True
    if telling := over_numbers(lower):
        return not any(map(is_number, telling))
    # Otherwise only a name that the upper row lacks shows that the lower one is not data.
    return has_groups and any(
        name and not above and not is_number(name) and name not in column
        for above, name, column in zip(upper.cells, lower.cells, columns, strict=True)
    )
