from libcpp.vector cimport vector

from catopt.kernels.losses cimport RowLoss
from catopt.kernels.packed cimport PackedCodes
from catopt.kernels.rows cimport Rows


cdef class Likelihood:
    cdef RowLoss loss
    cdef PackedCodes packed, merged  # for passes, and for cross-tables
    cdef Rows rows
    cdef object design
    cdef const double[::1] y, capped, weights, offset
    cdef Py_ssize_t n_levels, size
    cdef double constant


cdef class Evaluation:
    cdef Likelihood source
    cdef bint has_gradient
    # Per row, and not weighted. Unless the rows were kept, the first three hold only one chunk.
    cdef vector[double] eta, losses, slopes
    cdef readonly double[::1] curvatures
    cdef vector[double] gradient, cells, sums, weighted
    cdef double loss, slope, curvature  # weighted sums over the rows
    cdef double spread  # of the predictor, without the offset

    cdef int evaluate(self, const double* beta, double intercept, bint keep_rows) except -1 nogil
    cdef int transposed_times(self, const double* values, double* sums) except -1 nogil
    cdef int begin_sums(self, double* sums) except -1 nogil
    cdef void add_sums(
        self, const double* values, Py_ssize_t begin, Py_ssize_t count, double* sums
    ) noexcept nogil
