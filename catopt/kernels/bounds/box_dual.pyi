import numpy as np
from numpy.typing import NDArray

_Floats = NDArray[np.float64]

class BoxDual:
    def __init__(
        self,
        starts: NDArray[np.int64],
        prices: _Floats,
        lam0s: _Floats,
        ridges: _Floats,
        big_m: float,
        states: NDArray[np.int8],
        sides: NDArray[np.int8],
        is_on: NDArray[np.int8],
    ) -> None: ...
    def evaluate(
        self, slopes: _Floats, linear: float, square: float
    ) -> tuple[float, float, _Floats]: ...
