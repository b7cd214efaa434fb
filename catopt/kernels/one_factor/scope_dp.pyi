import numpy as np
from numpy.typing import NDArray

_Floats = NDArray[np.float64]

class ScopeSolver: ...

def solve_scope(
    means: _Floats,
    weights: _Floats,
    slope: float,
    gamma: float,
    grid: int = 0,
    solver: ScopeSolver | None = None,
    is_quick: bool = False,
) -> tuple[float, _Floats]: ...
