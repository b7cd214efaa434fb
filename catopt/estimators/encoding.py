"""An estimator's parameters and its table of scores, to JSON values and back."""

from collections.abc import Mapping, Set
from typing import Any

import numpy as np
import pandas as pd

from catopt.data import labels
from catopt.model.families import Family


def encode(value: Any) -> Any:
    """`value` in JSON's types. Those that JSON lacks become one-key objects."""
    if isinstance(value, Family):
        return value.name
    if isinstance(value, Mapping):
        return {"mapping": [[encode(key), encode(item)] for key, item in value.items()]}
    if isinstance(value, tuple):
        return {"tuple": [encode(item) for item in value]}
    if isinstance(value, np.ndarray | pd.Index | pd.Series | pd.api.extensions.ExtensionArray):
        return encode(value.tolist())
    if isinstance(value, list | range | Set):
        return [encode(item) for item in value]
    return labels.to_json(value)


def decode(stored: Any) -> Any:
    if isinstance(stored, list):
        return [decode(item) for item in stored]
    if isinstance(stored, dict) and "tuple" in stored:
        return tuple(decode(stored["tuple"]))
    if isinstance(stored, dict) and "mapping" in stored:
        return dict(decode(stored["mapping"]))
    return labels.from_json(stored)


def encode_table(table: pd.DataFrame | None) -> dict[str, Any] | None:
    return None if table is None else {str(name): encode(table[name]) for name in table}


def decode_table(stored: dict[str, Any] | None) -> pd.DataFrame | None:
    return None if stored is None else pd.DataFrame({k: decode(v) for k, v in stored.items()})
