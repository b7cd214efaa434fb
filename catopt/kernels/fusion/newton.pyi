from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from catopt.kernels.likelihood import Likelihood
from catopt.kernels.one_factor.block_penalty import BlockPenalty

class Newton:
    def __init__(
        self,
        likelihood: Likelihood,
        layout: Any,
        is_tall: bool,
        null_intercept: float,
        negligible: float,
        noise: float,
    ) -> None: ...
    def improve(
        self,
        beta: NDArray[np.float64],
        intercept: float,
        penalty: BlockPenalty,
        effort: Any,
        seconds: float,
        frozen: Sequence[int],
    ) -> tuple[NDArray[np.float64], float, float, bool, float]: ...
