import numpy as np
from numpy.typing import NDArray

def sweep(
    gram: NDArray[np.float64],
    mass: NDArray[np.float64],
    starts: NDArray[np.int64],
    beta: NDArray[np.float64],
    gradient: NDArray[np.float64],
    capacity: NDArray[np.float64],
    flow: NDArray[np.float64],
) -> float: ...
