from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

class BlockPenalty:
    def keep_to(self, runs: Any) -> None: ...
    def solve(
        self,
        curvature: ArrayLike,
        linear: ArrayLike,
        sizes: ArrayLike | None = None,
        states: ArrayLike | None = None,
        must_split: bool = False,
        apart: Sequence[tuple[int, int]] = (),
        *,
        near: ArrayLike | None = None,
        tolerance: float = 0,
        seconds: float = ...,
    ) -> tuple[float, NDArray[np.float64], float]: ...
    def solve_scalar(self, curvature: float, linear: float) -> tuple[float, float]: ...
    def fuse(
        self, means: NDArray[np.float64], weights: NDArray[np.float64]
    ) -> NDArray[np.float64]: ...
