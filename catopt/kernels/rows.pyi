import numpy as np
from numpy.typing import NDArray

_Codes = NDArray[np.int32]
_Starts = NDArray[np.int64]
_Floats = NDArray[np.float64]

def add_effects(codes: _Codes, starts: _Starts, beta: _Floats, total: _Floats) -> None: ...
def level_sums(codes: _Codes, starts: _Starts, values: _Floats, sums: _Floats) -> None: ...
def cross_tabulate(codes: _Codes, starts: _Starts, weights: _Floats, table: _Floats) -> None: ...
