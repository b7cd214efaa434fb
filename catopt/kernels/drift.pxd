from libc.stddef cimport ptrdiff_t
from libcpp.vector cimport vector


cdef class Drift:
    cdef const double* used  # each row's weight in the Gram matrix, or NULL while there is none
    cdef double band
    cdef bint is_complete  # whether `rows` are all that have left the band
    cdef Py_ssize_t count, most
    cdef vector[ptrdiff_t] rows
    cdef vector[double] wanted  # the weights that those should have

    cdef int begin(self) except -1 nogil
    cdef void check(self, Py_ssize_t row, double wanted) noexcept nogil
    cdef void scan(self, const double* wanted, Py_ssize_t begin, Py_ssize_t count) noexcept nogil
