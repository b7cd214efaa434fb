import numpy as np
from numpy.typing import NDArray

from catopt.kernels.likelihood import Evaluation

_Floats = NDArray[np.float64]

class Curvature:
    weights: _Floats
    gram: _Floats
    def __init__(self, at: Evaluation) -> None: ...
    def expand(self, curvatures: _Floats, least: float, tolerance: float) -> int: ...
