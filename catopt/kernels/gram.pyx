"""The Gram matrix, as the cross-tables of every pair of factors."""

from libc.math cimport INFINITY, sqrt
from libc.stdint cimport int64_t, uint32_t
from libc.string cimport memcpy, memset
from libcpp.vector cimport vector

from catopt.kernels.clock cimport Watch, expired, start_watch
from catopt.kernels.rows cimport Rows, add_sums, rows_of
from catopt.kernels.vectorised cimport add_multiple, dot, multiply_by, widen_range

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


def gram_error(
    const double[:, ::1] gram, const double[::1] cross, const double[::1] level_weights,
    const double[::1] beta,
):
    """βᵀ·gram·β − 2·crossᵀβ, and the size of the terms that cancel in it."""
    cdef Py_ssize_t k
    cdef double error = 0, size = 0
    if beta.shape[0] != cross.shape[0]:
        raise ValueError("the coefficients have the wrong length")
    for k in range(beta.shape[0]):
        if beta[k] != 0:
            error += beta[k] * (
                2 * (dot(&gram[k, 0], &beta[0], k) - cross[k]) + gram[k, k] * beta[k]
            )
            # A level's entry was itself a difference, of the size of its weight.
            size += beta[k] ** 2 * (level_weights[k] if k < level_weights.shape[0] else gram[k, k])
    return error, size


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


cdef void add_transpose(double* table, Py_ssize_t size) noexcept nogil:
    """Add what is above the diagonal to what is below it."""
    cdef Py_ssize_t row, column
    for row in range(size):
        for column in range(row):
            table[row * size + column] += table[column * size + row]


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
    cdef uint32_t counts[FEW_COUNTS]
    cdef Py_ssize_t row = 0, column, a, b, c, d
    memset(counts, 0, height * width * sizeof(uint32_t))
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
