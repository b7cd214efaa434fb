from collections.abc import Sequence
from typing import Any

from catopt.kernels.bounds.block_dual import BlockDual

def rank_questions(
    dual: BlockDual, terms: Sequence[Any]
) -> list[tuple[float, str, int, int, int]]: ...
