from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from catopt.kernels.one_factor.block_penalty import BlockPenalty
from catopt.kernels.quadratic import Quadratic

class Descent:
    def __init__(self, model: Quadratic, layout: Any) -> None: ...
    def load(self, beta: NDArray[np.float64], fresh: bool = False) -> None: ...
    def run(
        self,
        penalty: BlockPenalty,
        scale: float,
        effort: Any,
        seconds: float,
        frozen: Sequence[int],
    ) -> bool: ...
    @property
    def coefficients(self) -> NDArray[np.float64]: ...
    @property
    def estimate(self) -> float: ...
