from typing import Any

import numpy as np
from numpy.typing import NDArray

_Floats = NDArray[np.float64]

class GroupNorms:
    def __init__(self, groups: Any) -> None: ...
    def norms(self, beta: _Floats) -> _Floats: ...
    def total(self, beta: _Floats, power: float) -> float: ...
    def screen(
        self, neg_gradient: _Floats, lam: float, nearly: float, wanted: NDArray[np.bool_]
    ) -> float: ...
    def growths(self, beta: _Floats, moves: _Floats, weights: _Floats, power: float) -> _Floats: ...
    def step(
        self,
        beta: _Floats,
        neg_gradient: _Floats,
        d: _Floats,
        radii: _Floats,
        tolerance: float,
        only_overlaps: bool = False,
    ) -> _Floats: ...
    def dual_norms(self, neg_gradient: _Floats) -> _Floats: ...
