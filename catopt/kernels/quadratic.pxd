from libc.stdint cimport int64_t
from libcpp.vector cimport vector


# The coefficients of some terms, tied into clusters that are numbered term by term.
cdef struct Clusters:
    Py_ssize_t n_terms
    const int* terms  # ascending
    const int* firsts  # each one's first cluster, and then the number of them all
    const int* labels  # per coefficient
    const double* weights  # per cluster: the sum of its `diagonal`


cdef class Quadratic:
    cdef Py_ssize_t n_factors, n_terms, size
    cdef vector[int64_t] starts
    cdef vector[double] diagonal  # a level's weight, or a numeric column's variance
    cdef vector[double] state, saved  # affine in the coefficients: the gradient follows from it
    cdef int64_t moves  # counts the changes of `state`
    cdef double total_weight, loss_at_zero
    cdef Clusters clusters
    cdef vector[double] flat, product  # per coefficient

    cdef void reset(self) noexcept nogil
    cdef const double* neg_gradient(self, Py_ssize_t term) noexcept nogil
    cdef void move(self, Py_ssize_t term, const double* change) noexcept nogil
    cdef int group(self, Clusters clusters, double* neg_gradients) except -1 nogil
    cdef int multiply(self, const double* direction, double* image) except -1 nogil
    cdef int move_clusters(self, const double* change) except -1 nogil
    cdef void expand(self, const double* values) noexcept nogil
    cdef void save(self) noexcept nogil
    cdef void restore(self) noexcept nogil
    cdef double curvature(
        self, const double* change, const int64_t* at, Py_ssize_t count
    ) noexcept nogil
