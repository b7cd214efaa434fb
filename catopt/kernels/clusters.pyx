"""The clusters of given coefficients, for scoring them. No solver uses these."""

from libc.stdint cimport int64_t
from libcpp.vector cimport vector

from catopt.kernels.distinct cimport list_distinct, sort_distinct
from catopt.kernels.vectorised cimport dot


def count_clusters(const double[:] beta, const Py_ssize_t[::1] levels, const int64_t[::1] starts):
    """Over the stretches of `beta[levels]`: their distinct values, nonzeros and sum of squares."""
    cdef Py_ssize_t block, k, count, clusters = 0, nonzeros = 0
    cdef vector[int] slots
    cdef vector[double] found, values = vector[double](levels.shape[0])
    for k in range(levels.shape[0]):
        values[k] = beta[levels[k]]
        nonzeros += values[k] != 0
    for block in range(starts.shape[0] - 1):
        count = starts[block + 1] - starts[block]
        list_distinct(&values[starts[block]], count, slots, found, NULL)
        clusters += found.size()
    return clusters, nonzeros, dot(values.data(), values.data(), values.size())


def price_gaps(
    const double[:] beta, const Py_ssize_t[::1] levels, const int64_t[::1] starts,
    const double[::1] root_sizes, double lam, double gamma,
):
    """Over the same stretches: the MCP of each gap, with the slope lam·`root_sizes`."""
    cdef Py_ssize_t block, k, count
    cdef double slope, gap, total = 0
    cdef vector[int] slots
    cdef vector[double] found, values = vector[double](levels.shape[0])
    for k in range(levels.shape[0]):
        values[k] = beta[levels[k]]
        total += 0 * values[k]  # a NaN stays
    for block in range(starts.shape[0] - 1):
        count = starts[block + 1] - starts[block]
        slope = lam * root_sizes[starts[block]]
        sort_distinct(&values[starts[block]], count, slots, found)
        for k in range(1, <Py_ssize_t>found.size()):
            gap = min(found[k] - found[k - 1], gamma * slope)
            total += gap * (slope - gap / (2 * gamma))
    return total
