"""scikit-learn's conventions for input, and the wording that its tools look for."""

from collections.abc import Hashable
from typing import Any

import numpy as np
from sklearn.utils import check_array, column_or_1d
from sklearn.utils.multiclass import type_of_target

from catopt.errors import InputError


class CellTypeError(InputError, TypeError):
    """scikit-learn expects a `TypeError` for a cell that is neither a level nor a number."""


def is_frame(X: Any) -> bool:
    return hasattr(X, "columns") or hasattr(X, "collect_schema")


def as_table(X: Any) -> Any:
    """A frame as it is, and anything else as a dense two-dimensional array."""
    if is_frame(X):
        return X
    if isinstance(X, list | tuple):
        # Left to NumPy, one text column would turn the numbers beside it into text.
        X = np.array(X, dtype=object)
    try:
        X = check_array(X, dtype=None, ensure_all_finite=False)
    except (TypeError, ValueError) as error:
        raise InputError(str(error)) from error
    for kind in set(map(type, X.flat)) if X.dtype == object else ():
        if not issubclass(kind, Hashable):
            raise CellTypeError(
                f"each cell of the X argument must be a string or a number, not a {kind.__name__}"
            )
    return X


def as_target(y: Any) -> Any:
    if y is None:
        raise InputError("fit requires y to be passed, but the target y is None")
    if not hasattr(y, "shape"):
        y = np.asarray(y)
    if len(y.shape) == 2 and y.shape[1] == 1:
        return column_or_1d(y, warn=True)
    return y


def check_binary(y: Any) -> None:
    """Refuse a numeric response with more than two values. `Problem` checks any other."""
    values = np.asarray(y)
    if values.ndim != 1 or values.dtype.kind not in "iuf" or not np.isfinite(values).all():
        return
    count = len(np.unique(values))
    if count > 2:
        raise InputError(
            f"Only binary classification is supported. y is {type_of_target(values)}, with "
            f"{count} classes instead of two"
        )
