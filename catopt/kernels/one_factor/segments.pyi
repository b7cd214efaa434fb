import numpy as np
from numpy.typing import NDArray

_Floats = NDArray[np.float64]

class Segmenter: ...

def segment(
    means: _Floats,
    weights: _Floats,
    opt_out: _Floats,
    lam: float,
    in_runs: bool = False,
    segmenter: Segmenter | None = None,
) -> tuple[float, NDArray[np.intc], _Floats]: ...
