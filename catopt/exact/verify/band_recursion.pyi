import numpy as np
from numpy.typing import NDArray

def least_bands(
    runs: NDArray[np.float64],
    missing: NDArray[np.float64] | None,
    lam: float,
    n_layers: int,
    is_capped: bool,
    least_share: float,
    zero_range: tuple[float, float] | None,
) -> NDArray[np.float64]: ...
