"""The warning for a fusion fit that has no levels to fuse."""

import warnings
from collections.abc import Hashable, Iterator
from contextlib import contextmanager

import numpy as np
import pandas as pd

from catopt.data import labels
from catopt.errors import CatoptWarning, option
from catopt.model.problem import Problem

_OPENING = "no column is a factor"
# Codes that were rescaled are no longer whole numbers, but still take few values.
_FEW_VALUES = 20


def warn_if_no_factor(problem: Problem, stacklevel: int) -> None:
    """`stacklevel` is as the caller would give it to `warnings.warn`."""
    if problem.schema.factors:
        return
    message = f"{_OPENING}, so no levels are fused and each column gets a slope. "
    if likely := _likely_codes(problem):
        message += f"These columns look like codes: {labels.listing(likely, 12)}. "
    message += f"To make columns factors, list them in {option('categorical')}"
    if problem.schema.columns == tuple(range(len(problem.schema.columns))):
        message += (
            ", by position. An array, such as a ColumnTransformer's output, keeps no category "
            'dtypes: set_output(transform="pandas") does'
        )
    warnings.warn(message, CatoptWarning, stacklevel=stacklevel + 1)


@contextmanager
def without_factor_warning() -> Iterator[None]:
    """For the inner fits of a call that has given the warning itself."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", _OPENING, CatoptWarning)
        yield


def _likely_codes(problem: Problem) -> list[Hashable]:
    likely = []
    for name, values in zip(problem.schema.numeric, problem.data.numeric, strict=True):
        distinct = pd.unique(values)
        is_whole = (distinct == np.round(distinct)).all()
        most = problem.n_rows / 2 if is_whole else min(_FEW_VALUES, problem.n_rows / 5)
        if 1 < len(distinct) <= most:
            likely.append(name)
    return likely
