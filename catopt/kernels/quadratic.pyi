import numpy as np
from numpy.typing import NDArray

_Floats = NDArray[np.float64]

class Quadratic: ...

class GramQuadratic(Quadratic):
    def __init__(
        self,
        starts: NDArray[np.int64],
        n_factors: int,
        diagonal: _Floats,
        total_weight: float,
        loss_at_zero: float,
        gram: _Floats,
        cross: _Floats,
    ) -> None: ...

class RowQuadratic(Quadratic):
    def __init__(
        self,
        starts: NDArray[np.int64],
        n_factors: int,
        diagonal: _Floats,
        total_weight: float,
        loss_at_zero: float,
        codes: NDArray[np.int32],
        numeric: _Floats,
        means: _Floats,
        weights: _Floats,
        weighted_target: _Floats,
        is_even: bool = False,
    ) -> None: ...
