"""How a training file spelled its levels. Other programs read it without trimming or parsing."""

from typing import Any

import numpy as np
import pandas as pd

from catopt.data import labels
from catopt.data.files.table import FileTable
from catopt.data.ordering import MOST_VALUES


def find_spellings(table: FileTable, name: str, values: Any, is_ordered: bool) -> dict[str, Any]:
    """{text in the file: its level}, where those differ. `values` is the column as it was read."""
    is_missing = np.asarray(pd.isna(values))
    lists_levels = isinstance(values, pd.Categorical) or (
        is_ordered and len(pd.unique(values[~is_missing])) <= MOST_VALUES
    )
    if not lists_levels and not is_missing.any():
        return {}
    texts, rows = table.texts(name)
    if not lists_levels:
        texts, rows = texts.filter(is_missing[rows]), rows[is_missing[rows]]
    read = dict(zip(texts.to_pylist(), map(labels.as_level, values[rows]), strict=True))
    if is_missing.any() and (not read or any(isinstance(v, str) for v in read.values())):
        read |= dict.fromkeys(table.missing)
    cells = ((cell, labels.tidied(cell)) for cell in table.untidy_cells(name))
    read |= {cell: read[text] for cell, text in cells if text in read}
    return {text: level for text, level in read.items() if not _is_plain(text, level, is_ordered)}


def _is_plain(text: str, level: Any, is_ordered: bool) -> bool:
    if level is None or isinstance(level, bool):
        return not text.strip()
    if is_ordered and isinstance(level, int | float):  # it is compared as a number
        return labels.alias(text) == level
    return text == labels.show(level)
