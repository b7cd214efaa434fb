from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from catopt.kernels.one_factor.block_penalty import BlockPenalty

_Floats = NDArray[np.float64]

class CallbackBlock(BlockPenalty):
    def __init__(
        self, price: Callable[[_Floats], float], shrink: Callable[[_Floats, _Floats], _Floats]
    ) -> None: ...
