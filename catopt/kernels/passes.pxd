# The innermost loops over one factor's codes. Four rows are read before any is written, to overlap.

from libc.string cimport memset

cdef extern from * nogil:
    """
    static inline void catopt_prefetch(const void* first, Py_ssize_t n_bytes) {
    #if defined(__GNUC__)
        for (Py_ssize_t k = 0; k < n_bytes; k += 64) __builtin_prefetch((char*)first + k, 0, 2);
    #endif
    }

    template <class Entry> static inline void catopt_read_on(const Entry* entry) {
    #if defined(__GNUC__)
        __builtin_prefetch((const void*)((size_t)entry + 256 * sizeof(Entry)));
    #endif
    }
    """
    # Start to read memory that a later loop needs, while this one computes.
    void prefetch "catopt_prefetch"(const void* first, Py_ssize_t n_bytes) noexcept
    # The same for what is some rows further on. Random reads keep the processor from doing that.
    void read_on "catopt_read_on"(...) noexcept

ctypedef const int* Codes
ctypedef const double* Effects

cdef enum:
    FEW_LEVELS = 512


cdef inline bint has_lanes(Py_ssize_t n_rows, Py_ssize_t n_levels) noexcept nogil:
    return n_levels <= FEW_LEVELS and n_rows >= 32 * n_levels


cdef inline void scatter_add(
    const int* codes, const double* values, Py_ssize_t n_rows, double* sums, Py_ssize_t n_levels
) noexcept nogil:
    """Add each row's value to its level's sum."""
    cdef double lanes[4 * FEW_LEVELS]
    cdef Py_ssize_t level
    if not has_lanes(n_rows, n_levels):
        scatter_in_lanes(codes, values, n_rows, sums, 1)
        return
    # Neighbouring rows often share a level, and would each wait for the other's sum.
    memset(lanes, 0, 4 * n_levels * sizeof(double))
    scatter_in_lanes(codes, values, n_rows, lanes, 4)
    for level in range(n_levels):
        sums[level] += (
            lanes[4 * level] + lanes[4 * level + 1] + lanes[4 * level + 2] + lanes[4 * level + 3]
        )


cdef inline void scatter_in_lanes(
    const int* codes, const double* values, Py_ssize_t n_rows, double* sums, Py_ssize_t lanes
) noexcept nogil:
    cdef Py_ssize_t a, b, c, d, row = 0
    cdef double w, x, y, z
    while row + 4 <= n_rows:
        read_on(codes + row)
        read_on(values + row)
        a, b, c, d = codes[row], codes[row + 1], codes[row + 2], codes[row + 3]
        w, x, y, z = values[row], values[row + 1], values[row + 2], values[row + 3]
        sums[lanes * a] += w
        sums[lanes * b + 1 % lanes] += x
        sums[lanes * c + 2 % lanes] += y
        sums[lanes * d + 3 % lanes] += z
        row += 4
    for row in range(row, n_rows):
        sums[lanes * codes[row]] += values[row]


cdef inline void gather_add(
    const int* codes, const double* effects, Py_ssize_t n_rows, double* total
) noexcept nogil:
    cdef Py_ssize_t row = 0
    cdef double w, x, y, z
    while row + 4 <= n_rows:
        read_on(codes + row)
        read_on(total + row)
        w, x = effects[codes[row]], effects[codes[row + 1]]
        y, z = effects[codes[row + 2]], effects[codes[row + 3]]
        total[row] += w
        total[row + 1] += x
        total[row + 2] += y
        total[row + 3] += z
        row += 4
    for row in range(row, n_rows):
        total[row] += effects[codes[row]]


cdef inline void gather_four(
    Codes* codes, Effects* effects, Py_ssize_t n_rows, double* total
) noexcept nogil:
    """`gather_add` for four factors in turn, which reads and writes the totals once."""
    cdef Py_ssize_t row
    cdef Codes a = codes[0], b = codes[1], c = codes[2], d = codes[3]
    cdef Effects w = effects[0], x = effects[1], y = effects[2], z = effects[3]
    for row in range(n_rows):
        if row % 8 == 0:
            read_on(a + row)
            read_on(b + row)
            read_on(c + row)
            read_on(d + row)
            read_on(total + row)
        total[row] = total[row] + w[a[row]] + x[b[row]] + y[c[row]] + z[d[row]]


cdef inline void gather_weighted(
    const int* codes, const double* effects, const double* weights, Py_ssize_t n_rows, double* total
) noexcept nogil:
    """With no `weights`, they are ones."""
    cdef Py_ssize_t row = 0
    cdef double w, x, y, z
    if weights == NULL:
        gather_add(codes, effects, n_rows, total)
        return
    while row + 4 <= n_rows:
        read_on(codes + row)
        read_on(weights + row)
        read_on(total + row)
        w, x = effects[codes[row]] * weights[row], effects[codes[row + 1]] * weights[row + 1]
        y = effects[codes[row + 2]] * weights[row + 2]
        z = effects[codes[row + 3]] * weights[row + 3]
        total[row] += w
        total[row + 1] += x
        total[row + 2] += y
        total[row + 3] += z
        row += 4
    for row in range(row, n_rows):
        total[row] += effects[codes[row]] * weights[row]


cdef inline void gather_and_scatter(
    const int* codes, const double* effects, const double* weights, Py_ssize_t n_rows,
    double* total, const int* others, double* sums,
) noexcept nogil:
    """`gather_weighted`, and then `scatter_add` of the totals by another factor."""
    cdef Py_ssize_t a, b, c, d, row = 0
    cdef double w, x, y, z
    while row + 4 <= n_rows:
        read_on(codes + row)
        read_on(others + row)
        read_on(total + row)
        w, x = effects[codes[row]], effects[codes[row + 1]]
        y, z = effects[codes[row + 2]], effects[codes[row + 3]]
        if weights != NULL:
            read_on(weights + row)
            w, x = w * weights[row], x * weights[row + 1]
            y, z = y * weights[row + 2], z * weights[row + 3]
        w, x, y, z = total[row] + w, total[row + 1] + x, total[row + 2] + y, total[row + 3] + z
        a, b, c, d = others[row], others[row + 1], others[row + 2], others[row + 3]
        total[row], total[row + 1], total[row + 2], total[row + 3] = w, x, y, z
        sums[a] += w
        sums[b] += x
        sums[c] += y
        sums[d] += z
        row += 4
    for row in range(row, n_rows):
        total[row] += effects[codes[row]] * (1 if weights == NULL else weights[row])
        sums[others[row]] += total[row]
