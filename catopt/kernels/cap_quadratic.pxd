from libc.stdint cimport int64_t


cdef class Quadratic:
    cdef const int64_t[::1] starts
    cdef double[::1] state, saved

    cdef void pull(self, Py_ssize_t term, double* out) noexcept nogil
    cdef void move(self, Py_ssize_t term, const double* change) noexcept nogil
    cdef double curvature(
        self, const double* change, const int64_t* at, Py_ssize_t n
    ) noexcept nogil
    cdef void save(self) noexcept nogil
    cdef void restore(self) noexcept nogil
