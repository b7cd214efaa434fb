from libc.stddef cimport ptrdiff_t
from libcpp.vector cimport vector


cdef class Drift:
    cdef Py_ssize_t count, most
    cdef vector[ptrdiff_t] rows
    cdef vector[double] wanted  # the weights that those should have

    cdef int clear(self) except -1 nogil
    cdef bint scan(
        self, const double* wanted, const double* used, double tolerance, Py_ssize_t begin,
        Py_ssize_t count,
    ) noexcept nogil
