"""A one-factor solver written in Python, for trying a penalty out before it is compiled."""

from catopt.kernels.one_factor.block_penalty cimport Block, BlockPenalty, block_loss

import numpy as np


cdef class CallbackBlock(BlockPenalty):
    """CallbackBlock(price, shrink), for a penalty that a shift of a factor does not change.

    `price(values)` is one factor's penalty. `shrink(means, weights)` returns the values that
    minimise Σ weights·(values − means)² + price(values), exactly. Numeric columns pay nothing.
    """

    cdef object price, shrink

    def __init__(self, price, shrink):
        self.price, self.shrink = price, shrink

    cdef double value(
        self, Py_ssize_t count, const double* values, const double* sizes
    ) except? -1 nogil:
        with gil:
            return self.price(np.repeat(copied(values, count), copied(sizes, count).astype(int)))

    cdef double minimise(
        self, Block* block, double tolerance, double* out, double* paid
    ) except? -1 nogil:
        cdef Py_ssize_t k
        with gil:
            weights = copied(block.curvature, block.count)
            values = self.fuse(copied(block.linear, block.count) / weights, weights)
            for k in range(block.count):
                out[k] = values[k]
        paid[0] = self.value(block.count, out, block.sizes)
        return block_loss(block, out) + paid[0]

    def fuse(self, means, weights):
        values = np.asarray(self.shrink(np.array(means), np.array(weights)), dtype=np.float64)
        if values.shape != (len(means),):
            raise ValueError(f"shrink must return {len(means)} values, not {values.shape}")
        return values


cdef copied(const double* values, Py_ssize_t count):
    return np.array([values[k] for k in range(count)])
