"""The clusters of given coefficients, for scoring them. No solver uses these."""

from libc.stdint cimport int64_t
from libcpp.vector cimport vector

from catopt.kernels.distinct cimport list_distinct, sort_distinct
from catopt.kernels.vectorised cimport are_all, dot


cdef const double* read_stretch(
    const double* beta, const Py_ssize_t* levels, Py_ssize_t count, vector[double]& spare
) except NULL:
    """`beta[levels]`, for ascending levels. Only those of nested factors need a copy."""
    cdef Py_ssize_t k
    if levels[count - 1] - levels[0] == count - 1:
        return beta + levels[0]
    spare.resize(count)
    for k in range(count):
        spare[k] = beta[levels[k]]
    return spare.data()


def count_clusters(const double[::1] beta, const Py_ssize_t[::1] levels, const int64_t[::1] starts):
    """Over the stretches of `beta[levels]`: their distinct values, nonzeros and sum of squares."""
    cdef Py_ssize_t block, k, count, clusters = 0, nonzeros = 0
    cdef double squares = 0
    cdef const double* values
    cdef vector[int] slots
    cdef vector[double] found, spare
    for block in range(starts.shape[0] - 1):
        count = starts[block + 1] - starts[block]
        values = read_stretch(&beta[0], &levels[starts[block]], count, spare)
        if are_all(values, 0, count):
            clusters += 1
            continue
        list_distinct(values, count, slots, found, NULL)
        clusters += found.size()
        squares += dot(values, values, count)
        for k in range(count):
            nonzeros += values[k] != 0
    return clusters, nonzeros, squares


def price_gaps(
    const double[::1] beta, const Py_ssize_t[::1] levels, const int64_t[::1] starts,
    const double[::1] root_sizes, double lam, double gamma,
):
    """Over the same stretches: the MCP of each gap, with the slope lam·`root_sizes`."""
    cdef Py_ssize_t block, k, count
    cdef double slope, gap, total = 0
    cdef const double* values
    cdef vector[int] slots
    cdef vector[double] found, spare
    for block in range(starts.shape[0] - 1):
        count = starts[block + 1] - starts[block]
        values = read_stretch(&beta[0], &levels[starts[block]], count, spare)
        if are_all(values, 0, count):
            continue
        for k in range(count):
            total += 0 * values[k]  # a NaN stays
        slope = lam * root_sizes[starts[block]]
        sort_distinct(values, count, slots, found)
        for k in range(1, <Py_ssize_t>found.size()):
            gap = min(found[k] - found[k - 1], gamma * slope)
            total += gap * (slope - gap / (2 * gamma))
    return total
