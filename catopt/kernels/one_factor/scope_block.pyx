"""`Scope` on one factor. The penalty ignores shifts, so one run of the DP is exact."""

from libc.math cimport sqrt
from libcpp.vector cimport vector

from catopt.kernels.distinct cimport sort_distinct
from catopt.kernels.one_factor.block_penalty cimport Block, BlockPenalty
from catopt.kernels.one_factor.scope_dp cimport ScopeSolver
from catopt.kernels.vectorised cimport add_sizes, add_up, fill, free_gain

import numpy as np


cdef class ScopeBlock(BlockPenalty):
    """ScopeBlock(lam, gamma, lasso, grid), where a `grid` of zero means always exact."""

    cdef double lam, gamma, lasso
    cdef Py_ssize_t grid
    cdef ScopeSolver solver
    cdef vector[double] keys, weights, fused

    def __init__(self, double lam, double gamma, double lasso, Py_ssize_t grid):
        self.lam, self.gamma, self.lasso, self.grid = lam, gamma, lasso, grid
        self.solver = ScopeSolver()

    cdef double slope_for(self, Py_ssize_t count, const double* sizes) noexcept nogil:
        return self.lam * sqrt(add_up(sizes, count))

    cdef double value_of_fused(self, double slope) noexcept nogil:
        cdef size_t k
        cdef double gap, paid = 0
        for k in range(1, self.fused.size()):
            gap = min(self.fused[k] - self.fused[k - 1], self.gamma * slope)
            if gap != 0:
                paid += gap * (slope - gap / (2 * self.gamma))
        return paid

    cdef double value(
        self, Py_ssize_t count, const double* values, const double* sizes
    ) except? -1 nogil:
        sort_distinct(values, count, self.slots, self.fused)
        return self.value_of_fused(self.slope_for(count, sizes))

    cdef double run(
        self, Block* block, Py_ssize_t grid, bint is_quick, double* out, double* paid
    ) except? -1 nogil:
        cdef Py_ssize_t k, count = block.count
        cdef double gain = 0, cost, slope = self.slope_for(count, block.sizes)
        self.keys.resize(count)
        self.weights.resize(count)
        self.fused.resize(count)
        for k in range(count):
            self.keys[k] = block.linear[k] / block.curvature[k]
            gain += self.keys[k] * block.linear[k]
        self.sort_entries(count, self.keys.data(), block.order)
        for k in range(count):
            self.weights[k] = 2 * block.curvature[block.order[k]]
        cost = self.solver.solve(
            count, self.sorted_means.data(), self.weights.data(), slope, self.gamma,
            grid if grid < count else 0, is_quick, self.fused.data(),
        )
        for k in range(count):
            out[block.order[k]] = self.fused[k]
        paid[0] = self.value_of_fused(slope)
        return cost - gain

    cdef double minimise(
        self, Block* block, double tolerance, double* out, double* paid
    ) except? -1 nogil:
        return self.run(block, 0, False, out, paid)

    cdef double improve(self, Block* block, const double* current, double* out) except? -1 nogil:
        cdef double paid = 0
        if self.may_split(block):
            self.run(block, self.grid, True, out, &paid)
            if self.fused.front() != self.fused.back():
                return paid
        fill(out, 0, block.count)
        return 0

    cdef bint may_split(self, Block* block) noexcept nogil:
        """Whether a gap could pay, by the solver's test at its worst cut.

        As `linear` sums to zero, that cut parts its signs, and needs no sort.
        """
        cdef double slope = self.slope_for(block.count, block.sizes)
        return not (
            add_sizes(block.linear, block.count) <= slope
            and 2 * free_gain(block.curvature, block.linear, block.count)
            <= self.gamma * slope * slope
        )

    cdef void differentiate(
        self,
        Py_ssize_t count,
        const double* values,
        const double* sizes,
        double* slope,
        double* second,
        double* coupling,
    ) noexcept nogil:
        cdef Py_ssize_t k
        cdef double derivative, start = self.slope_for(count, sizes)
        for k in range(count - 1):
            derivative = start - (values[k + 1] - values[k]) / self.gamma
            if derivative > 0:
                slope[k] -= derivative
                slope[k + 1] += derivative
                second[k] -= 1 / self.gamma
                second[k + 1] -= 1 / self.gamma
                coupling[k] += 1 / self.gamma

    cdef double minimise_scalar(self, double curvature, double linear) noexcept nogil:
        cdef double excess = abs(linear) - 0.5 * self.lasso
        if curvature <= 0 or excess <= 0:
            return 0
        return (excess if linear > 0 else -excess) / curvature

    cdef double scalar_value(self, double value) noexcept nogil:
        return self.lasso * abs(value)

    cdef void differentiate_scalar(
        self, double value, double* slope, double* second
    ) noexcept nogil:
        slope[0] += self.lasso if value > 0 else -self.lasso

    def fuse(self, const double[::1] means, const double[::1] weights):
        """The minimiser of ½·Σ weights·(β − means)² + penalty."""
        cdef Py_ssize_t count = means.shape[0]
        cdef double[::1] curvature = np.multiply(weights, 0.5), sizes = np.ones(count)
        cdef double[::1] linear = np.multiply(curvature, means), out = np.zeros(count)
        cdef int[::1] order = np.arange(count, dtype=np.intc)
        cdef Block block = Block(
            count, &curvature[0], &linear[0], &sizes[0], NULL, &order[0], False, 0, NULL,
            NULL,
        )
        cdef double paid = 0
        with nogil:
            self.run(&block, self.grid, False, &out[0], &paid)
        return np.asarray(out)
