from libc.stdint cimport int64_t
from libcpp.vector cimport vector


cdef class Quadratic:
    cdef Py_ssize_t n_factors, n_terms, size
    cdef vector[int64_t] starts
    cdef vector[double] diagonal  # a level's weight, or a numeric column's variance
    cdef vector[double] state, saved  # affine in the coefficients: the gradient follows from it
    cdef int64_t moves  # counts the changes of `state`
    cdef double total_weight, loss_at_zero

    cdef void reset(self) noexcept nogil
    cdef const double* neg_gradient(self, Py_ssize_t term) noexcept nogil
    cdef void move(self, Py_ssize_t term, const double* change) noexcept nogil
    cdef void multiply(
        self, vector[int]& terms, const double* direction, double* product
    ) noexcept nogil
    cdef void save(self) noexcept nogil
    cdef void restore(self) noexcept nogil
    cdef double curvature(
        self, const double* change, const int64_t* at, Py_ssize_t count
    ) noexcept nogil
