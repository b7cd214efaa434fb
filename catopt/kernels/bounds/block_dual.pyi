from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from catopt.kernels.one_factor.block_penalty import BlockPenalty

_Floats = NDArray[np.float64]

class BlockDual:
    bound: float
    relaxed: float
    def __init__(
        self,
        penalty: BlockPenalty,
        remainder: _Floats,
        cross: _Floats,
        constant: float,
        curvature: _Floats,
        sizes: NDArray[Any],
        states: NDArray[Any],
        blocks: Sequence[tuple[int, bool, bool, Sequence[tuple[int, int]]]],
    ) -> None: ...
    def ascend(
        self,
        start: _Floats,
        target: float,
        slack: float,
        tolerance: float,
        rounds: int,
        seconds: float,
    ) -> _Floats: ...
    def mixtures(self) -> list[tuple[_Floats, _Floats]]: ...
    def bounds_if(self, trials: Sequence[tuple[int, int, float]]) -> list[float]: ...
