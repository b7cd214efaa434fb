import numpy as np
from numpy.typing import NDArray

def earlier_neighbours(places: NDArray[np.float64]) -> list[list[int]]: ...
