"""The distinct cells of a column of text."""

import re
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

from catopt.data import labels

_PADDED_OR_SCIENTIFIC = re.compile(r"^[+-]?0\d|[eE]")


class CellKind(IntEnum):
    """What a workbook's cell was before it was spelled as text."""

    TEXT = 0  # also dates and booleans, which no decimal mark can turn into numbers
    NUMBER = 1  # always spelled with a decimal point
    ERROR = 2
    FORMULA = 3  # with no stored value, and spelled as its address


def uncalculated(address: str) -> str:
    return (
        f"cell {address} is a formula with no stored value: open the workbook in a spreadsheet, "
        "recalculate it and save it"
    )


@dataclass
class Cells:
    """A text column as its distinct cells, so that each is examined once."""

    distinct: Any  # Arrow text, in order of first appearance
    codes: NDArray[np.int32]
    absent: NDArray[np.bool_]  # per distinct cell: empty, or declared missing
    missing: NDArray[np.bool_]  # those, and the words that are missing among numbers
    kinds: NDArray[np.int8]  # per distinct cell: its `CellKind`

    def first(self, marked: NDArray[np.bool_]) -> tuple[int, str]:
        """The first row that holds a marked cell, and the cell."""
        code = int(marked.argmax())
        return int((self.codes == code).argmax()), self.distinct[code].as_py()

    def levels(self, text: bool | None, decimal: str | None) -> list[Any]:
        """The level of each distinct cell. `text` is as for `FileTable.levels`."""
        spelled = self.distinct.to_pylist()
        found, missing = spelled, self.absent
        if not text:
            points = [c.replace(",", ".") for c in spelled] if decimal == "," else spelled
            values = [labels.alias(cell) for cell in points]
            given = np.flatnonzero(~self.missing).tolist()
            written = [None if k else c for c, k in zip(spelled, self.kinds.tolist(), strict=True)]
            if text is False or _lossless([(written[i], values[i]) for i in given]):
                found = [
                    s if isinstance(v, str) else v for s, v in zip(spelled, values, strict=True)
                ]
                missing = self.missing
        return [None if gap else level for level, gap in zip(found, missing.tolist(), strict=True)]


def _lossless(readings: list[tuple[str | None, Any]]) -> bool:
    """Whether cells are all booleans, or all numbers and not codes such as 1.1 and 1.10.

    Each reading is a cell's text, or None if it was typed as a number, and its value.
    """
    kinds = {type(value) for _, value in readings}
    if kinds == {bool}:
        return True
    if not kinds or not kinds <= {int, float}:
        return False
    fractions = [value for cell, value in readings if cell and isinstance(value, float)]
    coded = any(_PADDED_OR_SCIENTIFIC.search(cell) for cell, _ in readings if cell)
    return not coded and len(set(fractions)) == len(fractions)
