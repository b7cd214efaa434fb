"""Passes over the rows and the levels. Callers guarantee that the codes are in range."""

from cpython.exc cimport PyErr_CheckSignals
from libc.stdint cimport int64_t
from libc.string cimport memset
from libcpp.algorithm cimport sort

from catopt.kernels.passes cimport gather_add, scatter_add

cdef enum:
    # Rows per tile: every factor's codes for one tile stay in cache while the pairs are counted.
    TILE = 32768
    FEW_LEVELS = 128
    FEW_CELLS = 3072


def add_effects(
    const int[:, ::1] codes, const int64_t[::1] starts, const double[::1] beta, double[::1] total
):
    """Add each row's level coefficients to `total`, skipping factors that are all zero."""
    cdef Py_ssize_t factor, level
    with nogil:
        for factor in range(codes.shape[0]):
            for level in range(starts[factor], starts[factor + 1]):
                if beta[level] != 0:
                    break
            else:
                continue
            gather_add(&codes[factor, 0], &beta[starts[factor]], codes.shape[1], &total[0])


def add_pair_effects(
    const int[:, ::1] codes,
    const int64_t[::1] starts,
    const double[:, ::1] table,
    double[::1] total,
):
    """Add to `total` a symmetric table's entries for every ordered pair of each row's levels."""
    cdef Py_ssize_t row, first, second, level
    cdef double others, own
    with nogil:
        for row in range(codes.shape[1]):
            others = own = 0
            for first in range(codes.shape[0]):
                level = starts[first] + codes[first, row]
                own += table[level, level]
                for second in range(first):
                    others += table[level, starts[second] + codes[second, row]]
            total[row] += own + 2 * others


def sort_to_gaps(double[::1] values, const int64_t[::1] starts):
    """Replace each stretch of `values` by zero and the gaps between its values, sorted."""
    cdef Py_ssize_t block, k, first, end
    with nogil:
        for block in range(starts.shape[0] - 1):
            first, end = starts[block], starts[block + 1]
            for k in range(first, end):
                if values[k] != values[k]:  # a NaN would send the sort out of bounds
                    break
            else:
                if end - first > 1:
                    sort(&values[first], &values[first] + (end - first))
                for k in range(end - 1, first, -1):
                    values[k] -= values[k - 1]
                if end > first:
                    values[first] = 0


def level_sums(
    const int[:, ::1] codes, const int64_t[::1] starts, const double[::1] values, double[::1] sums
):
    """Add each row's value to the entry of each of its levels."""
    cdef Py_ssize_t factor, row, level, count, n_rows = codes.shape[1]
    cdef double lanes[4 * FEW_LEVELS]
    cdef const int* own
    with nogil:
        for factor in range(codes.shape[0]):
            own, count = &codes[factor, 0], starts[factor + 1] - starts[factor]
            if count > FEW_LEVELS or n_rows < 16 * count:
                scatter_add(own, &values[0], n_rows, &sums[starts[factor]])
                continue
            # Neighbouring rows often share a level, and would each wait for the other's sum.
            memset(lanes, 0, 4 * count * sizeof(double))
            for row in range(n_rows):
                lanes[4 * own[row] + (row & 3)] += values[row]
            for level in range(4 * count):
                sums[starts[factor] + level // 4] += lanes[level]


def cross_tabulate(
    const int[:, ::1] codes,
    const int64_t[::1] starts,
    const double[::1] weights,
    double[:, ::1] table,
):
    """Add the weight that each pair of levels shares to the blocks above the diagonal."""
    cdef Py_ssize_t first, second, tile, begin
    with nogil:
        for tile in range((codes.shape[1] + TILE - 1) // TILE):
            begin = tile * TILE
            for first in range(codes.shape[0]):
                for second in range(first + 1, codes.shape[0]):
                    add_pairs(
                        &codes[first, begin], &codes[second, begin], &weights[begin],
                        min(TILE, codes.shape[1] - begin), starts[first + 1] - starts[first],
                        starts[second + 1] - starts[second], &table[starts[first], starts[second]],
                        table.shape[1],
                    )
            with gil:
                PyErr_CheckSignals()


cdef void add_pairs(
    const int* down, const int* across, const double* weights, Py_ssize_t n_rows, int height,
    int width, double* block, Py_ssize_t stride,
) noexcept nogil:
    cdef Py_ssize_t row, column, lane, cells = <Py_ssize_t>height * width
    cdef int lanes = 4 if 4 * cells <= FEW_CELLS else 1
    cdef double compact[FEW_CELLS]
    if cells > FEW_CELLS or n_rows < 4 * cells * lanes:
        for row in range(n_rows):
            block[down[row] * stride + across[row]] += weights[row]
        return
    # A small table is counted in the fastest cache, and then added to its place.
    memset(compact, 0, cells * lanes * sizeof(double))
    if lanes == 1:
        for row in range(n_rows):
            compact[down[row] * width + across[row]] += weights[row]
    else:
        for row in range(n_rows):
            compact[4 * (down[row] * width + across[row]) + (row & 3)] += weights[row]
    for row in range(height):
        for column in range(width):
            for lane in range(lanes):
                block[row * stride + column] += compact[lanes * (row * width + column) + lane]
