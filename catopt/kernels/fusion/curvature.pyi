import numpy as np
from numpy.typing import NDArray

from catopt.kernels.likelihood import Evaluation

_Floats = NDArray[np.float64]

class Curvature:
    def __init__(self, at: Evaluation) -> None: ...
    def follow(
        self,
        beta: _Floats,
        intercept: float,
        band: float,
        is_null: bool = False,
        floors: _Floats | None = None,
    ) -> tuple[_Floats, _Floats]: ...
