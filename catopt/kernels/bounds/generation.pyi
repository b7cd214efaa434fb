import numpy as np
from numpy.typing import NDArray

from catopt.kernels.bounds.mixture import Mixture

class Generation(Mixture):
    mean: NDArray[np.float64]
    rounded: NDArray[np.float64]
    def is_nearly_pure(self) -> bool: ...
    def variances(self) -> NDArray[np.float64]: ...
