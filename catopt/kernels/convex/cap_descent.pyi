from typing import Any

import numpy as np
from numpy.typing import NDArray

from catopt.kernels.convex.cap_groups import GroupNorms
from catopt.kernels.quadratic import Quadratic

class Descent:
    def __init__(self, groups: Any, norms: GroupNorms, layout: Any) -> None: ...
    def run(
        self,
        loss: Quadratic,
        metric: Any,
        beta: NDArray[np.float64],
        radii: NDArray[np.float64],
        live: NDArray[np.bool_],
        tolerance: float,
        reduction: float,
        max_sweeps: int,
    ) -> float: ...
