from libc.stdint cimport int64_t


# Some rows of a design matrix. Each factor's codes, and each numeric column, are `stride` apart.
cdef struct Rows:
    Py_ssize_t count
    Py_ssize_t stride
    Py_ssize_t n_factors
    Py_ssize_t n_numeric
    const int64_t* starts
    const int* codes
    const double* numeric


cdef Rows rows_of(
    const int[:, ::1] codes, const int64_t[::1] starts, const double[:, ::1] numeric
) noexcept nogil
cdef void add_sums(Rows rows, const double* values, double* sums) noexcept nogil
