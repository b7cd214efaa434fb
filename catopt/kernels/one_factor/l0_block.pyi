import numpy as np
from numpy.typing import NDArray

from catopt.kernels.one_factor.block_penalty import BlockPenalty

class L0Block(BlockPenalty):
    def __init__(self, lam: float, lam0: float, ridge: float) -> None: ...
    def price_terms(self, costs: NDArray[np.float64]) -> None: ...
    def fuse_sorted(
        self, means: NDArray[np.float64], weights: NDArray[np.float64]
    ) -> NDArray[np.float64]: ...
