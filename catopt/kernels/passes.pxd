# The innermost loops over one factor's codes.

cdef inline void scatter_add(
    const int* codes, const double* values, Py_ssize_t n_rows, double* sums
) noexcept nogil:
    """Add each row's value to its level's sum."""
    cdef Py_ssize_t row
    for row in range(n_rows):
        sums[codes[row]] += values[row]


cdef inline void gather_add(
    const int* codes, const double* effects, Py_ssize_t n_rows, double* total
) noexcept nogil:
    """Add its level's effect to each row's total."""
    cdef Py_ssize_t row
    for row in range(n_rows):
        total[row] += effects[codes[row]]
