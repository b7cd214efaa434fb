from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

_Vector = NDArray[np.float64]

class L0Factor:
    def __init__(
        self,
        costs: tuple[float, float, float],
        curvature: _Vector,
        linear: _Vector,
        sizes: _Vector,
        zero: int,
        nonzero: Sequence[int],
        pairs: Sequence[tuple[int, int]],
        must_split: bool,
    ) -> None: ...
    def minimum(self, tolerance: float, most: int = 0) -> float: ...
