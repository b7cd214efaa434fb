from catopt.kernels.blocks import BlockPenalty

class ScopeBlock(BlockPenalty):
    def __init__(self, lam: float, gamma: float, lasso: float, grid: int) -> None: ...
