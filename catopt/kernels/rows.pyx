"""Single passes over the rows. Callers guarantee that the codes are in range."""

from libc.stdint cimport int64_t

cdef enum:
    # Rows per tile: every factor's codes for one tile stay in cache while the pairs are counted.
    TILE = 8192


def add_effects(
    const int[:, ::1] codes, const int64_t[::1] starts, const double[::1] beta, double[::1] total
):
    """Add each row's level coefficients to `total`, skipping factors that are all zero."""
    cdef Py_ssize_t factor, row, level
    cdef const double* effects
    with nogil:
        for factor in range(codes.shape[0]):
            for level in range(starts[factor], starts[factor + 1]):
                if beta[level] != 0:
                    break
            else:
                continue
            effects = &beta[starts[factor]]
            for row in range(codes.shape[1]):
                total[row] += effects[codes[factor, row]]


def level_sums(
    const int[:, ::1] codes, const int64_t[::1] starts, const double[::1] values, double[::1] sums
):
    """Add each row's value to the entry of each of its levels."""
    cdef Py_ssize_t factor, row
    cdef double* own
    with nogil:
        for factor in range(codes.shape[0]):
            own = &sums[starts[factor]]
            for row in range(codes.shape[1]):
                own[codes[factor, row]] += values[row]


def cross_tabulate(
    const int[:, ::1] codes,
    const int64_t[::1] starts,
    const double[::1] weights,
    double[:, ::1] table,
):
    """Add the weight that each pair of levels shares to the blocks above the diagonal."""
    cdef Py_ssize_t first, second, row, tile, end, stride = table.shape[1]
    cdef double* block
    cdef const int* down
    cdef const int* across
    with nogil:
        for tile in range(codes.shape[1] // TILE + 1):
            end = min((tile + 1) * TILE, codes.shape[1])
            for first in range(codes.shape[0]):
                down = &codes[first, 0]
                for second in range(first + 1, codes.shape[0]):
                    across = &codes[second, 0]
                    block = &table[starts[first], starts[second]]
                    for row in range(tile * TILE, end):
                        block[down[row] * stride + across[row]] += weights[row]
