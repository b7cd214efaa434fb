import numpy as np
from numpy.typing import NDArray

_Starts = NDArray[np.int64]
_Floats = NDArray[np.float64]

def count_clusters(beta: _Floats, levels: NDArray[np.intp], starts: _Starts) -> int: ...
def price_clusters(beta: _Floats, starts: _Starts, n_factors: int, costs: _Floats) -> float: ...
def price_gaps(
    beta: _Floats,
    levels: NDArray[np.intp],
    starts: _Starts,
    root_sizes: _Floats,
    lam: float,
    gamma: float,
) -> float: ...
