import numpy as np
from numpy.typing import NDArray

from catopt.kernels.quadratic import Quadratic

_Floats = NDArray[np.float64]

def descend_box(
    model: Quadratic,
    beta: _Floats,
    slopes: _Floats,
    prices: _Floats,
    limits: _Floats,
    ridges: _Floats,
    enough: float,
    max_sweeps: int,
    seconds: float,
) -> None: ...
