from typing import Any

import numpy as np
from numpy.typing import NDArray

_Floats = NDArray[np.float64]

class Quadratic: ...

class GramQuadratic(Quadratic):
    def __init__(self, starts: NDArray[np.int64], gram: _Floats, pull: _Floats) -> None: ...

class RowQuadratic(Quadratic):
    def __init__(
        self, design: Any, weights: _Floats, means: _Floats, residuals: _Floats
    ) -> None: ...
