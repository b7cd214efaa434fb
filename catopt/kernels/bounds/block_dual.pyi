from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from catopt.kernels.bounds.generation import Generation
from catopt.kernels.bounds.variables import Variables
from catopt.kernels.one_factor.block_penalty import BlockPenalty

_Floats = NDArray[np.float64]

class BlockDual(Generation):
    bound: float
    point: _Floats
    def __init__(self, penalty: BlockPenalty, variables: Variables, start: _Floats) -> None: ...
    def ascend(
        self,
        shares: _Floats,
        target: float,
        slack: float,
        tolerance: float,
        rounds: int,
        seconds: float,
    ) -> None: ...
    def bounds_if_used(self, lam0s: Sequence[float]) -> dict[int, float]: ...
    def bounds_if_state(self, variables: Iterable[int], state: int) -> list[float]: ...
