"""CSV and its relatives."""

import csv
import re
from collections.abc import Collection, Iterator
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.csv

from catopt.data import labels
from catopt.data.files.options import ReadOptions
from catopt.data.files.records import SAMPLE_ROWS, Body, Head, Record, collect, find_head, usual
from catopt.errors import InputError

# In order of preference. A file of semicolons can have a decimal comma in every row.
_DELIMITERS = "\t;|,"
# Stands for the delimiter of a file with one column.
_NO_DELIMITER = "\x1f"


def read_delimited(
    text: str, options: ReadOptions, expected: Collection[str], notes: list[str]
) -> tuple[Head, Body, str]:
    """The table in `text`, and its delimiter."""
    if re.match(r'\s*(\[\s*)?\{\s*"|\s*<(\?xml|!doctype|html|table)', text, re.IGNORECASE):
        raise InputError("it looks like JSON, XML or HTML: save the table as CSV")
    first_line, delimiter = 1 + (options.skip_rows or 0), options.delimiter
    if declared := re.match(r'"?sep=(.)"?\n', text):  # Excel's way to name the delimiter
        first_line, delimiter = max(first_line, 2), delimiter or declared[1]
    delimiter = delimiter or _find_delimiter(text, first_line, expected)
    if delimiter not in (" ", _NO_DELIMITER) and (' "' in text or '" ' in text):
        # Padding would hide a cell's quotes. Other padding is kept for `tidy` to see.
        inside = f"[^{re.escape(delimiter)}\n]"
        text = re.sub(f'(?<!{inside}) *("[^"]*(?:""[^"]*)*") *(?!{inside})', r"\1", text)
    head = find_head(_sample(_records(text, delimiter, first_line)), options, expected, notes)
    body = _read_regular(text, delimiter, head)
    return head, body or collect(_records(text, delimiter, head.first_line), head.width), delimiter


def _sample(records: Iterator[Record]) -> list[Record]:
    return list(islice((r for r in records if "".join(r.cells).strip()), SAMPLE_ROWS))


def _offset(text: str, line: int) -> int:
    offset = 0
    for _ in range(min(line - 1, len(text))):
        offset = text.find("\n", offset) + 1 or len(text)
    return offset


def _lines(text: str, delimiter: str, first_line: int) -> Iterator[str]:
    for match in re.compile(".*\n|.+").finditer(text, _offset(text, first_line)):
        is_spaced = delimiter in (" ", _NO_DELIMITER)
        yield match[0].replace("\t", " ").strip() + "\n" if is_spaced else match[0]


def _records(text: str, delimiter: str, first_line: int, strict: bool = True) -> Iterator[Record]:
    lines, skips = _lines(text, delimiter, first_line), delimiter == " " or not strict
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=skips, strict=strict)
    line = first_line
    try:
        for cells in reader:
            if cells:
                yield Record(line, cells)
            line = first_line + reader.line_num
    except csv.Error as error:
        if strict:
            raise InputError(
                f"line {line} has a quote that is not closed where its cell ends ({error}): "
                "quotes inside a quoted cell must be doubled"
            ) from error


def _find_delimiter(text: str, first_line: int, expected: Collection[str]) -> str:
    """The delimiter that splits the most rows into the same number of cells."""
    shares = {}
    for delimiter in _DELIMITERS + " ":
        sample = _sample(_records(text, delimiter, first_line, strict=False))
        widths = [len(record.cells) for record in sample]
        if not widths:
            continue
        width = usual(widths[len(widths) // 2 :])
        if width > 1:
            # Rows with one cell may be titles, so they count less against a delimiter.
            shares[delimiter] = widths.count(width) / (len(widths) - widths.count(1) / 2)
    start = text[_offset(text, first_line) :][:20_000] if first_line > 1 else text[:20_000]
    if labels.folded(start.lstrip().partition("\n")[0].strip(' "')) in expected:
        return _NO_DELIMITER
    spaces = shares.pop(" ", 0)
    if spaces > shares.get(",", 0) and not re.search(r"\D,|,\D", start):
        shares.pop(",", None)  # those commas are decimal marks
    if shares:
        return max(shares, key=shares.__getitem__)
    return " " if spaces > 0.8 else _NO_DELIMITER


def _read_regular(text: str, delimiter: str, head: Head) -> Body | None:
    """Arrow's quick parser, for the usual file with one full row on each line. Otherwise None."""
    if delimiter in (" ", _NO_DELIMITER) or not delimiter.isascii():
        return None
    content = text[_offset(text, head.first_line) :].encode() + b"\n"
    # Arrow would pass over a quote in the middle of a cell, which may be a broken one.
    inside = f'[^{re.escape(delimiter)}\n"]'
    if content.count(b'"') % 2 or re.search(
        f'"(?<={inside}"){inside}|"(?<=\\\\")'.encode(), content
    ):
        return None
    names = list(map(str, range(head.width)))
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(content),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False),
            pyarrow.csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid:
        return None
    if len(table) != content.count(b"\n"):
        return None
    lines = head.first_line + np.arange(len(table))
    return Body(table.columns, lines, np.full(len(table), head.width))
