import numpy as np
from numpy.typing import NDArray

_Starts = NDArray[np.int64]
_Floats = NDArray[np.float64]

def count_clusters(
    beta: _Floats, levels: NDArray[np.intp], starts: _Starts
) -> tuple[int, int, float]: ...
def price_gaps(
    beta: _Floats,
    levels: NDArray[np.intp],
    starts: _Starts,
    root_sizes: _Floats,
    lam: float,
    gamma: float,
) -> float: ...
