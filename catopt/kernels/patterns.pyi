import numpy as np
from numpy.typing import NDArray

def number_keys(keys: NDArray[np.int64]) -> NDArray[np.intp]: ...
