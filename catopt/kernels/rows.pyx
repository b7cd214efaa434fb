"""Passes over the rows and the levels. Callers guarantee that the codes are in range."""

from libc.math cimport INFINITY, sqrt
from libc.stdint cimport int64_t, uint16_t
from libc.string cimport memcpy, memset
from libcpp.vector cimport vector

from catopt.kernels.clock cimport Watch, expired, start_watch
from catopt.kernels.distinct cimport is_constant, list_distinct, sort_distinct
from catopt.kernels.passes cimport gather_add, scatter_add
from catopt.kernels.vectorised cimport (
    add_multiple, dot, multiply_by, weighted_squares, widen_range,
)

import numpy as np

cdef extern from * nogil:
    """
    namespace catopt {
    // One factor against N others. Their sums do not wait for each other, as one table's would.
    template <int N> static void add_pairs_of(
        const int* down, const int* across, Py_ssize_t stride, const int64_t* starts,
        const double* weights, Py_ssize_t n_rows, double* band, Py_ssize_t size
    ) {
        const int* codes[N];
        double* cells[N];
        for (int j = 0; j < N; ++j) codes[j] = across + j * stride, cells[j] = band + starts[j];
        for (Py_ssize_t row = 0; row < n_rows; ++row) {
            const double weight = weights[row];
            const Py_ssize_t line = down[row] * size;
            for (int j = 0; j < N; ++j) cells[j][line + codes[j][row]] += weight;
        }
    }

    template <class... Rest> static void add_pairs(Py_ssize_t n_others, Rest... rest) {
        switch (n_others) {
            case 1: return add_pairs_of<1>(rest...);
            case 2: return add_pairs_of<2>(rest...);
            case 3: return add_pairs_of<3>(rest...);
            default: return add_pairs_of<4>(rest...);
        }
    }
    }
    """
    void add_pairs "catopt::add_pairs"(...) noexcept

cdef enum:
    # Rows per tile: every factor's codes for one tile stay in cache while the pairs are counted.
    TILE = 32768
    # Cells of a table that stay in cache together.
    NEAR_CELLS = 40000
    FEW_COUNTS = 12288
    # A square of a matrix that stays in cache while it is mirrored.
    SQUARE = 32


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
    cdef vector[double] effects
    cdef bint is_valid = True
    with nogil:
        for factor in range(codes.shape[0] if n_rows else 0):
            first, count = starts[factor], starts[factor + 1] - starts[factor]
            if beta[first] == 0 and is_constant(&beta[first], count):
                continue
            is_valid = are_below(&codes[factor, 0], n_rows, count)
            if not is_valid:
                break
            effects.assign(count + 1, dot(&beta[first], &level_weights[first], count))
            memcpy(&effects[1], &beta[first], count * sizeof(double))
            gather_add(&codes[factor, 0], &effects[1], n_rows, &total[0])
    return is_valid


cdef bint are_below(const int* codes, Py_ssize_t n_rows, int limit) noexcept nogil:
    cdef Py_ssize_t row
    cdef int is_outside = 0
    for row in range(n_rows):
        is_outside |= (codes[row] < -1) | (codes[row] >= limit)
    return not is_outside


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
    """Replace each stretch of `values` by the gaps between its distinct values, and zeros."""
    cdef Py_ssize_t block, k, first, count
    cdef vector[int] slots
    cdef vector[double] found
    for block in range(starts.shape[0] - 1):
        first, count = starts[block], starts[block + 1] - starts[block]
        sort_distinct(&values[first], count, slots, found)
        for k in range(first, first + count):
            values[k] *= 0  # a NaN stays
        for k in range(1, <Py_ssize_t>found.size()):
            values[first + k] += found[k] - found[k - 1]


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


def fit_errors(
    const int[:, ::1] codes,
    const int64_t[::1] starts,
    const double[:, ::1] numeric,
    const double[::1] weights,
    const double[::1] target,
    const double[::1] beta,
    bint has_slopes=True,
):
    """At the best intercept: the mean squared error, the weighted residuals, and Xᵀ·those.

    Only the first means anything unless it `has_slopes`.
    """
    cdef Rows rows = rows_of(codes, starts, numeric)
    weighted, slopes = np.zeros(rows.count), np.zeros(beta.shape[0])
    cdef double[::1] errors = weighted, sums = slopes
    cdef Py_ssize_t k
    cdef double mean, total
    with nogil:
        add_predictor(rows, &beta[0], &errors[0])
        for k in range(rows.count):
            errors[k] = target[k] - errors[k]
        mean = dot(&errors[0], &weights[0], rows.count)
        for k in range(rows.count):
            errors[k] -= mean
        total = weighted_squares(&errors[0], &weights[0], rows.count)
        if has_slopes:
            multiply_by(&errors[0], &weights[0], rows.count)
            add_sums(rows, &errors[0], &sums[0])
    return total, weighted, slopes


def centred_gram(
    const int[:, ::1] codes,
    const int64_t[::1] starts,
    const double[:, ::1] numeric,
    const double[::1] weights,
    const double[::1] sums,
    double total,
    double[:, ::1] gram,
):
    """Fill a matrix of zeros with XᵀWX about the means. `sums` is Xᵀ·weights."""
    cdef Rows rows = rows_of(codes, starts, numeric)
    if len(sums):
        with nogil:
            add_products(rows, &weights[0], &gram[0, 0])
            centre_products(rows, &gram[0, 0], &sums[0], total, &gram[0, 0])


cdef void add_predictor(Rows rows, const double* beta, double* total) noexcept nogil:
    """Add X·beta."""
    cdef Py_ssize_t term, first
    for term in range(rows.n_factors):
        first = rows.starts[term]
        if beta[first] != 0 or not is_constant(beta + first, rows.starts[term + 1] - first):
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


cdef int add_products(Rows rows, const double* weights, double* table) except -1 nogil:
    """Add XᵀWX to the lower triangle of a table, except on the levels' diagonal."""
    cdef Py_ssize_t first, second, begin = 0, size = rows.starts[rows.n_factors + rows.n_numeric]
    cdef Py_ssize_t height, width, many
    cdef const int64_t* starts
    cdef const int* down
    cdef const int* across
    cdef double* band
    cdef double[2] extremes
    cdef Watch watch = start_watch(INFINITY)
    cdef vector[double] weighted = vector[double](min(rows.count, TILE) * (rows.n_numeric > 0))
    cdef Rows tile = rows
    while begin < rows.count:
        tile.count = min(TILE, rows.count - begin)
        tile.codes = rows.codes + begin * (rows.n_factors > 0)
        extremes[0] = extremes[1] = weights[begin]
        widen_range(weights + begin, tile.count, extremes)
        for first in range(rows.n_factors):
            down, band = tile.codes + first * rows.stride, table + rows.starts[first] * size
            height, second = rows.starts[first + 1] - rows.starts[first], 0
            while second < first:
                across, starts = tile.codes + second * rows.stride, rows.starts + second
                width, many = starts[1] - starts[0], 1
                if extremes[0] == extremes[1] and height * width <= min(FEW_COUNTS, tile.count):
                    count_pairs(
                        down, across, extremes[0], tile.count, height, width, band + starts[0], size
                    )
                else:
                    many = min(first - second, 4)
                    while many > 1 and height * (starts[many] - starts[0]) > NEAR_CELLS:
                        many -= 1
                    add_pairs(
                        many, down, across, rows.stride, starts, weights + begin, tile.count, band,
                        size,
                    )
                second += many
            expired(&watch)
        for first in range(rows.n_numeric):
            tile.numeric, tile.n_numeric = rows.numeric + begin, first + 1
            memcpy(weighted.data(), weights + begin, tile.count * sizeof(double))
            multiply_by(weighted.data(), tile.numeric + first * rows.stride, tile.count)
            add_sums(tile, weighted.data(), table + rows.starts[rows.n_factors + first] * size)
            expired(&watch)
        begin += TILE
    return 0


cdef void centre_products(
    Rows rows, const double* table, const double* sums, double total, double* gram
) noexcept nogil:
    """The whole Gram matrix about the means, from `add_products`. It may replace the table."""
    cdef Py_ssize_t row, column, band, part, size = rows.starts[rows.n_factors + rows.n_numeric]
    cdef vector[double] scaled = vector[double](size)
    cdef double* own
    for row in range(size):
        scaled[row] = sums[row] / sqrt(total)
    for row in range(size):
        own = gram + row * size
        if gram != table:
            memcpy(own, table + row * size, (row + 1) * sizeof(double))
        if row < rows.starts[rows.n_factors]:
            own[row] = sums[row]
        add_multiple(own, scaled.data(), -scaled[row], row + 1)
    for band in range((size + SQUARE - 1) // SQUARE):
        for part in range(band + 1):
            for row in range(SQUARE * band, min(SQUARE * (band + 1), size)):
                for column in range(SQUARE * part, min(SQUARE * (part + 1), row)):
                    gram[column * size + row] = gram[row * size + column]


cdef void count_pairs(
    const int* down, const int* across, double weight, Py_ssize_t n_rows, int height, int width,
    double* block, Py_ssize_t stride,
) noexcept nogil:
    """`add_pairs` for one tile of equal weights. Whole numbers add faster, and exactly."""
    cdef uint16_t counts[FEW_COUNTS]
    cdef Py_ssize_t row = 0, column, a, b, c, d
    memset(counts, 0, height * width * sizeof(uint16_t))
    while row + 4 <= n_rows:
        a, b = down[row] * width + across[row], down[row + 1] * width + across[row + 1]
        c, d = down[row + 2] * width + across[row + 2], down[row + 3] * width + across[row + 3]
        counts[a] += 1
        counts[b] += 1
        counts[c] += 1
        counts[d] += 1
        row += 4
    for row in range(row, n_rows):
        counts[down[row] * width + across[row]] += 1
    for row in range(height):
        for column in range(width):
            block[row * stride + column] += weight * counts[row * width + column]
