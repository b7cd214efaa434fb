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
    """Over the stretches of `beta[levels]`: the number of their distinct values."""
    cdef Py_ssize_t block, count, clusters = 0
    cdef vector[int] slots
    cdef vector[double] found, spare
    for block in range(starts.shape[0] - 1):
        count = starts[block + 1] - starts[block]
        list_distinct(
            read_stretch(&beta[0], &levels[starts[block]], count, spare), count, slots, found, NULL
        )
        clusters += found.size()
    return clusters


def price_clusters(
    const double[::1] beta, const int64_t[::1] starts, Py_ssize_t n_factors,
    const double[:, ::1] costs,
):
    """What all terms pay for their distinct values, nonzeros and squares, at their own `costs`."""
    cdef Py_ssize_t term, k, count, nonzeros
    cdef double total = 0
    cdef const double* values
    cdef vector[int] slots
    cdef vector[double] found
    for term in range(costs.shape[0]):
        values, count, nonzeros = &beta[starts[term]], starts[term + 1] - starts[term], 0
        if are_all(values, 0, count):
            total += costs[term, 0] * (term < n_factors)
            continue
        if term < n_factors:
            list_distinct(values, count, slots, found, NULL)
            total += costs[term, 0] * found.size()
        for k in range(count):
            nonzeros += values[k] != 0
        total += costs[term, 1] * nonzeros + costs[term, 2] * dot(values, values, count)
    return total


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
