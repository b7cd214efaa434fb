from catopt.kernels.one_factor.block_penalty import BlockPenalty

class ScopeBlock(BlockPenalty):
    def __init__(self, lam: float, gamma: float, lasso: float, grid: int) -> None: ...
