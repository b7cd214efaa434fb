from typing import Any

import numpy as np
from numpy.typing import NDArray

class Variables:
    size: int
    of_entry: NDArray[np.intp]
    def __init__(self, frame: Any, node: Any) -> None: ...
