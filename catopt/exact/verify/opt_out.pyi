import numpy as np
from numpy.typing import NDArray

def least_cost(
    means: NDArray[np.float64],
    weights: NDArray[np.float64],
    fees: NDArray[np.float64],
    lam: float,
    slack: float,
) -> float: ...
