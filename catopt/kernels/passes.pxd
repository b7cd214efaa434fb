# The innermost loops. In the passes over a factor's codes, reading four rows before writing any
# lets them overlap.


cdef inline void scatter_add(
    const int* codes, const double* values, Py_ssize_t n_rows, double* sums
) noexcept nogil:
    cdef Py_ssize_t row = 0
    cdef int a, b, c, d
    cdef double w, x, y, z
    while row + 4 <= n_rows:
        a, b, c, d = codes[row], codes[row + 1], codes[row + 2], codes[row + 3]
        w, x, y, z = values[row], values[row + 1], values[row + 2], values[row + 3]
        sums[a] += w
        sums[b] += x
        sums[c] += y
        sums[d] += z
        row += 4
    for row in range(row, n_rows):
        sums[codes[row]] += values[row]


cdef inline void gather_add(
    const int* codes, const double* effects, Py_ssize_t n_rows, double* total
) noexcept nogil:
    cdef Py_ssize_t row = 0
    cdef double w, x, y, z
    while row + 4 <= n_rows:
        w, x = effects[codes[row]], effects[codes[row + 1]]
        y, z = effects[codes[row + 2]], effects[codes[row + 3]]
        total[row] += w
        total[row + 1] += x
        total[row + 2] += y
        total[row + 3] += z
        row += 4
    for row in range(row, n_rows):
        total[row] += effects[codes[row]]


cdef inline void add_multiple(
    double* total, const double* values, double factor, Py_ssize_t count
) noexcept nogil:
    cdef Py_ssize_t k
    for k in range(count):
        total[k] += factor * values[k]
