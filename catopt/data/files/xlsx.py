"""What openpyxl's streaming reader misses: the strict dialect, merged ranges, bare formulas."""

import io
import re
import zipfile
from typing import IO, NamedTuple
from xml.etree import ElementTree

import pandas as pd

_STRICT = re.compile(rb"""(?<=["'])http://purl\.oclc\.org/ooxml/(\w+)/""")
# Strict workbooks store times as text, with Excel's rounding error: 08:29:59.99999999999795.
_INEXACT_TIME = re.compile(rb"(?<=v>)(\d{4}-\d\d-\d\dT)?\d\d:\d\d:\d\d\.\d{4,}(?=<)")


class Range(NamedTuple):
    """Rows count from 1, as lines do, and columns from 0. Both ends are included."""

    top: int
    bottom: int
    left: int
    right: int


def as_transitional(content: bytes) -> bytes:
    """A Strict Open XML workbook in the usual dialect, which differs in its namespaces."""
    archive = zipfile.ZipFile(io.BytesIO(content))
    parts = [name for name in archive.namelist() if name.endswith((".xml", ".rels"))]
    links = (name for name in parts if name.endswith((".rels", "workbook.xml")))
    if not any(_STRICT.search(archive.read(name)) for name in links):
        return content
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as rewritten:
        for name in parts:
            xml = _STRICT.sub(rb"http://schemas.openxmlformats.org/\1/2006/", archive.read(name))
            rewritten.writestr(name, _INEXACT_TIME.sub(_rounded_time, xml))
    return buffer.getvalue()


def _rounded_time(match: re.Match[bytes]) -> bytes:
    text = ("" if match[1] else "2000-01-01T") + match[0].decode()
    rounded = pd.Timestamp(text[:26]).round("ms").isoformat(timespec="milliseconds")
    return (rounded if match[1] else rounded.partition("T")[2]).encode()


def awaits_calculation(content: bytes) -> bool:
    """Whether the program that wrote the workbook left its formulas for a spreadsheet to do."""
    archive = zipfile.ZipFile(io.BytesIO(content))
    books = (archive.read(name) for name in archive.namelist() if name.endswith("workbook.xml"))
    return any(re.search(rb"""fullCalcOnLoad=["'](1|true)""", book) for book in books)


def scan_sheet(xml: IO[bytes], awaiting: bool) -> tuple[list[Range], list[Range]]:
    """A sheet's merged ranges, and the cells of formulas that were never calculated."""
    from openpyxl.utils import coordinate_to_tuple

    merged, bare, zeros, any_result, line = [], [], [], False, 0
    for _, element in ElementTree.iterparse(xml):
        if element.tag.endswith("}mergeCell"):
            merged.append(_range(element.attrib["ref"]))
        if not element.tag.endswith("}row"):
            continue
        line = int(float(element.get("r", line + 1)))
        space, column = element.tag.removesuffix("row"), 0
        for cell in element if element.find(f"*/{space}f") is not None else ():
            column = coordinate_to_tuple(cell.attrib["r"])[1] if cell.get("r") else column + 1
            if (formula := cell.find(space + "f")) is None:
                continue
            covered = Range(line, line, column - 1, column - 1)
            if formula.get("t") == "array" and formula.get("ref"):
                covered = _range(formula.attrib["ref"])
            value = cell.findtext(space + "v")
            is_text = cell.get("t") == "str" and value is not None  # "" is a result too
            if value == "0":
                zeros.append(covered)
            elif value or is_text or cell.find(space + "is") is not None:
                any_result = True
            else:
                bare.append(covered)
        element.clear()
    # XlsxWriter, which pandas uses, stores 0 as the result of every formula.
    return merged, bare + zeros if awaiting and not any_result else bare


def _range(reference: str) -> Range:
    from openpyxl.utils import range_boundaries

    left, top, right, bottom = range_boundaries(reference)
    return Range(top or 1, bottom or 2**20, (left or 1) - 1, (right or 2**14) - 1)
