"""Numbers as people write them: either decimal mark, grouped thousands, currency, per cent."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

_BLANKS = " \u00a0\u202f\u2009"
_CURRENCY = "$€£¥₹"
_PLAIN = r"^[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?$"


def _pattern(decimal: str) -> str:
    group = f"[{'.' if decimal == ',' else ','}'’{_BLANKS}]"
    whole = f"([0-9]+|[1-9][0-9]{{0,2}}({group}[0-9]{{3}})+)"
    digits = f"({whole}([{decimal}][0-9]*)?|[{decimal}][0-9]+)([eE][+-]?[0-9]+)?"
    amount = f"([{_CURRENCY}][{_BLANKS}]?[-−]?)?{digits}([{_BLANKS}]?[%{_CURRENCY}])?"
    return f"^([-+−]?{amount}|\\({amount}\\)|[+-]?([Ii]nf|[Ii]nfinity|INF))$"


# The same expressions serve Python's engine, for samples, and Arrow's, for columns.
_PATTERNS = {decimal: re.compile(_pattern(decimal)) for decimal in ".,"}


def is_number(cell: str) -> bool:
    return any(pattern.match(cell) for pattern in _PATTERNS.values())


def evident_decimal(cells: Iterable[str]) -> str | None:
    """The decimal mark of most of the cells that can be read only one way, if there are any."""
    marked = (cell for cell in cells if "." in cell or "," in cell)
    votes = sum(bool(_PATTERNS["."].match(c)) - bool(_PATTERNS[","].match(c)) for c in marked)
    return None if votes == 0 else "." if votes > 0 else ","


def doubtful_marks(
    delimiter: str | None, trained: str | None = None, was_given: bool = False
) -> dict[str, str | None]:
    """The decimal mark of 1,234 and of 1.234, in a file where no other number shows it.

    The file's delimiter comes first, and then the mark of a fit's training file, `trained`, which
    the user may have given. None means that the number is ambiguous.
    """
    comma: str | None = None
    point: str | None = "."
    if trained == ",":
        comma = ","
        if delimiter != ",":
            point = "," if delimiter == ";" or was_given else None
    elif delimiter == ";":
        comma = None if was_given else ","
    elif delimiter == "," or was_given:
        comma = trained
    return {",": comma, ".": point}


def matches(cells: Any, pattern: str) -> NDArray[np.bool_]:
    return np.asarray(pc.match_substring_regex(cells, pattern), dtype=np.bool_)


def parse(cells: Any, decimal: str) -> NDArray[np.float64]:
    """Arrow text as floats, correctly rounded, with NaN wherever a cell is not a number."""
    values = np.full(len(cells), np.nan)
    plain = matches(cells, _PLAIN) if decimal == "." else np.zeros(len(cells), dtype=np.bool_)
    values[plain] = cells.filter(plain).cast(pa.float64())
    # Compiling the full pattern takes longer than reading a short column.
    rest = np.flatnonzero(~plain)
    rest = rest[matches(cells.take(rest), "[0-9]|[Ii][Nn][Ff]")] if len(rest) else rest
    if not len(rest):
        return values
    dressed = rest[matches(cells.take(rest), _PATTERNS[decimal].pattern)]
    if not len(dressed):
        return values
    written = cells.take(dressed)
    text = pc.replace_substring_regex(written, "^\\(|−", "-")
    text = pc.replace_substring_regex(text, f"[^-+0-9a-zA-Z{decimal}]", "")
    text = pc.replace_substring_regex(pc.replace_substring(text, decimal, "."), "^[-+]+-", "-")
    values[dressed] = text.cast(pa.float64())
    values[dressed[matches(written, "%")]] /= 100
    return values
