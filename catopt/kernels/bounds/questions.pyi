from catopt.kernels.bounds.block_dual import BlockDual

def rank_questions(
    dual: BlockDual, is_counting: bool, zero_matters: bool
) -> list[tuple[float, str, int, int, int]]: ...
