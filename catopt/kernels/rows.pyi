import numpy as np
from numpy.typing import NDArray

_Codes = NDArray[np.int32]
_Starts = NDArray[np.int64]
_Floats = NDArray[np.float64]

def add_effects(codes: _Codes, starts: _Starts, beta: _Floats, total: _Floats) -> None: ...
def add_effects_or_means(
    codes: _Codes, starts: _Starts, beta: _Floats, level_weights: _Floats, total: _Floats
) -> bool: ...
def level_sums(codes: _Codes, starts: _Starts, values: _Floats, sums: _Floats) -> None: ...
def weighted_moments(values: _Floats, weights: _Floats, total: float) -> tuple[float, float]: ...
def squared_error(
    codes: _Codes,
    starts: _Starts,
    numeric: _Floats,
    weights: _Floats,
    target: _Floats,
    beta: _Floats,
) -> float: ...
def add_pair_effects(codes: _Codes, starts: _Starts, table: _Floats, total: _Floats) -> None: ...
