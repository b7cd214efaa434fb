"""An estimator's parameters and its table of scores, to JSON values and back."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd


def encode(value: Any) -> Any:
    """`value` in JSON's types. Those that JSON lacks become one-key objects."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": repr(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, Mapping):
        return {"mapping": [[encode(key), encode(item)] for key, item in value.items()]}
    if isinstance(value, tuple):
        return {"tuple": [encode(item) for item in value]}
    if isinstance(value, np.ndarray | pd.Index | pd.Series):
        return encode(value.tolist())
    if isinstance(value, list | range | set | frozenset):
        return [encode(item) for item in value]
    raise TypeError(f"a {type(value).__name__} cannot be stored as JSON")


def decode(stored: Any) -> Any:
    if isinstance(stored, list):
        return [decode(item) for item in stored]
    if not isinstance(stored, dict):
        return stored
    if "float" in stored:
        return float(stored["float"])
    if "tuple" in stored:
        return tuple(decode(stored["tuple"]))
    return dict(decode(stored["mapping"]))


def encode_table(table: pd.DataFrame | None) -> dict[str, Any] | None:
    return None if table is None else {str(name): encode(table[name]) for name in table}


def decode_table(stored: dict[str, Any] | None) -> pd.DataFrame | None:
    return None if stored is None else pd.DataFrame({k: decode(v) for k, v in stored.items()})
