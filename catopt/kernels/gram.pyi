import numpy as np
from numpy.typing import NDArray

_Starts = NDArray[np.int64]
_Floats = NDArray[np.float64]

def centred_gram(
    codes: NDArray[np.int32],
    starts: _Starts,
    numeric: _Floats,
    weights: _Floats,
    sums: _Floats,
    total: float,
    gram: _Floats,
) -> None: ...
def gram_error(
    gram: _Floats, cross: _Floats, level_weights: _Floats, beta: _Floats
) -> tuple[float, float]: ...
