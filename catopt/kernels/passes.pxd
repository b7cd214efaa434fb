# The innermost loops over one factor's codes.

from libc.string cimport memset

cdef enum:
    FEW_LEVELS = 512


cdef inline void scatter_add(
    const int* codes, const double* values, Py_ssize_t n_rows, double* sums, Py_ssize_t n_levels
) noexcept nogil:
    """Add each row's value to its level's sum."""
    cdef double[FEW_LEVELS][4] lanes
    cdef Py_ssize_t row, level, done = 0
    if n_levels <= FEW_LEVELS and n_rows >= 32 * n_levels:
        # Neighbouring rows often share a level. With four sums, none waits for the one before.
        memset(lanes, 0, 4 * n_levels * sizeof(double))
        done = n_rows - n_rows % 4
        for row in range(0, done, 4):
            lanes[codes[row]][0] += values[row]
            lanes[codes[row + 1]][1] += values[row + 1]
            lanes[codes[row + 2]][2] += values[row + 2]
            lanes[codes[row + 3]][3] += values[row + 3]
        for level in range(n_levels):
            sums[level] += lanes[level][0] + lanes[level][1] + lanes[level][2] + lanes[level][3]
    for row in range(done, n_rows):
        sums[codes[row]] += values[row]


cdef inline void gather_add(
    const int* codes, const double* effects, Py_ssize_t n_rows, double* total
) noexcept nogil:
    """Add its level's effect to each row's total."""
    cdef Py_ssize_t row
    for row in range(n_rows):
        total[row] += effects[codes[row]]
