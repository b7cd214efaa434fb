from typing import Any

import numpy as np
from numpy.typing import NDArray

from catopt.kernels.losses import RowLoss

_Floats = NDArray[np.float64]

class Likelihood:
    def __init__(
        self,
        loss: RowLoss,
        design: Any,
        y: _Floats,
        capped: _Floats,
        weights: _Floats,
        offset: _Floats | None,
        constant: float,
        is_tall: bool = False,
    ) -> None: ...

class Evaluation:
    curvatures: _Floats
    def __init__(self, source: Likelihood, has_gradient: bool = True) -> None: ...
    def at(self, beta: _Floats, intercept: float) -> tuple[float, _Floats]: ...
