"""Passes over the rows. Callers guarantee that the codes are in range."""

from libc.stdint cimport int64_t
from libc.string cimport memcpy
from libcpp.vector cimport vector

from catopt.kernels.one_factor.moments cimport Moments, pooled
from catopt.kernels.passes cimport gather_add, scatter_add
from catopt.kernels.vectorised cimport (
    add_multiple, add_up, are_all, are_below, dot, fill, weighted_squares,
)

cdef enum:
    TILE = 32768


cdef Rows rows_of(
    const int[:, ::1] codes, const int64_t[::1] starts, const double[:, ::1] numeric
) noexcept nogil:
    cdef Py_ssize_t count = codes.shape[1]
    cdef Rows rows = Rows(count, count, codes.shape[0], numeric.shape[0], &starts[0], NULL, NULL)
    if rows.n_factors:
        rows.codes = &codes[0, 0]
    if rows.n_numeric:
        rows.numeric = &numeric[0, 0]
    return rows


def add_effects(
    const int[:, ::1] codes, const int64_t[::1] starts, const double[::1] beta, double[::1] total
):
    """Add each row's level coefficients to `total`, skipping factors that are all zero."""
    cdef Py_ssize_t n_rows = codes.shape[1]
    if codes.shape[0] and n_rows:
        with nogil:
            add_predictor(
                Rows(n_rows, n_rows, codes.shape[0], 0, &starts[0], &codes[0, 0], NULL),
                &beta[0], &total[0],
            )


def add_effects_or_means(
    const int[:, ::1] codes,
    const int64_t[::1] starts,
    const double[::1] beta,
    const double[::1] level_weights,
    double[::1] total,
):
    """As `add_effects`, where the code -1 stands for the mean of a factor's coefficients.

    Returns False if a code is out of range.
    """
    cdef Py_ssize_t factor, first, count, n_rows = codes.shape[1]
    cdef vector[double] effects = vector[double](beta.shape[0] + codes.shape[0])
    cdef double* own
    cdef bint is_valid = True
    with nogil:
        for factor in range(codes.shape[0] if n_rows else 0):
            first, count = starts[factor], starts[factor + 1] - starts[factor]
            if are_all(&beta[first], 0, count):
                continue
            is_valid = are_below(&codes[factor, 0], n_rows, count)
            if not is_valid:
                break
            own = &effects[first + factor]
            own[0] = dot(&beta[first], &level_weights[first], count)
            memcpy(own + 1, &beta[first], count * sizeof(double))
            gather_add(&codes[factor, 0], own + 1, n_rows, &total[0])
    return is_valid


def weighted_moments(double[::1] values, const double[::1] weights, double total):
    """The mean and the variance, under weights that sum to `total`. This spoils the values."""
    cdef Py_ssize_t count = values.shape[0]
    cdef Moments found
    if weights.shape[0] != count or count == 0:
        raise ValueError("there must be some values, and a weight for each")
    with nogil:
        found = centre(&values[0], &weights[0], total, count)
    return found.mean, found.scatter / total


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


def level_sums(
    const int[:, ::1] codes, const int64_t[::1] starts, const double[::1] values, double[::1] sums
):
    """Add each row's value to the entry of each of its levels."""
    cdef Py_ssize_t n_rows = codes.shape[1]
    if codes.shape[0] and n_rows:
        with nogil:
            add_sums(
                Rows(n_rows, n_rows, codes.shape[0], 0, &starts[0], &codes[0, 0], NULL),
                &values[0], &sums[0],
            )


def squared_error(
    const int[:, ::1] codes,
    const int64_t[::1] starts,
    const double[:, ::1] numeric,
    const double[::1] weights,
    const double[::1] target,
    const double[::1] beta,
):
    """The first of `fit_errors` alone. It takes the rows in tiles, which stay in the cache."""
    cdef Rows rows = rows_of(codes, starts, numeric), tile = rows
    cdef vector[double] errors = vector[double](min(rows.count, TILE))
    cdef Moments total = Moments(0, 0, 0)
    cdef Py_ssize_t begin = 0
    with nogil:
        while begin < rows.count:
            tile.count = min(TILE, rows.count - begin)
            tile.codes = rows.codes + begin * (rows.n_factors > 0)
            tile.numeric = rows.numeric + begin * (rows.n_numeric > 0)
            total = pooled(
                total,
                centred_errors(tile, &weights[begin], &target[begin], &beta[0], errors.data()),
            )
            begin += TILE
    return total.scatter


cdef Moments centred_errors(
    Rows rows, const double* weights, const double* target, const double* beta, double* errors
) noexcept nogil:
    cdef Py_ssize_t k
    fill(errors, 0, rows.count)
    add_predictor(rows, beta, errors)
    for k in range(rows.count):
        errors[k] = target[k] - errors[k]
    return centre(errors, weights, add_up(weights, rows.count), rows.count)


cdef Moments centre(double* values, const double* weights, double total, Py_ssize_t count) \
        noexcept nogil:
    """Take their mean off the values, whose weights sum to `total`."""
    cdef Py_ssize_t k
    cdef double mean = dot(values, weights, count) / total
    for k in range(count):
        values[k] -= mean
    return Moments(total, mean, weighted_squares(values, weights, count))


cdef void add_predictor(Rows rows, const double* beta, double* total) noexcept nogil:
    """Add X·beta."""
    cdef Py_ssize_t term, first
    for term in range(rows.n_factors):
        first = rows.starts[term]
        if not are_all(beta + first, 0, rows.starts[term + 1] - first):
            gather_add(rows.codes + term * rows.stride, beta + first, rows.count, total)
    for term in range(rows.n_numeric):
        first = rows.starts[rows.n_factors + term]
        if beta[first] != 0:
            add_multiple(total, rows.numeric + term * rows.stride, beta[first], rows.count)


cdef void add_sums(Rows rows, const double* values, double* sums) noexcept nogil:
    """Add Xᵀ·values."""
    cdef Py_ssize_t term, first
    for term in range(rows.n_factors):
        first = rows.starts[term]
        scatter_add(
            rows.codes + term * rows.stride, values, rows.count, sums + first,
            rows.starts[term + 1] - first,
        )
    for term in range(rows.n_numeric):
        first = rows.starts[rows.n_factors + term]
        sums[first] += dot(rows.numeric + term * rows.stride, values, rows.count)
