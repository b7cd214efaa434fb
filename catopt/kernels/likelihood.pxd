from libcpp.vector cimport vector

from catopt.kernels.losses cimport RowLoss
from catopt.kernels.packed cimport PackedCodes
from catopt.kernels.rows cimport Rows


cdef class Likelihood:
    cdef RowLoss loss
    cdef PackedCodes packed
    cdef Rows rows
    cdef object design
    cdef const double[::1] y, aim, weights, offset
    cdef Py_ssize_t n_levels, size
    cdef double constant
    # For `multiply_out`. The first is infinite if that does not apply.
    cdef double largest_offset, y_total, aim_total, y_offset
    cdef vector[double] exposures, y_sums, aim_sums

    cdef sum_responses(self)


cdef class Evaluation:
    cdef Likelihood source
    cdef bint has_gradient, keeps_rows
    # Per row, and not weighted. Unless it `keeps_rows`, only `bends` has more than the last chunk.
    cdef vector[double] eta, losses, slopes, bends
    cdef vector[double] gradient, cells, sums, weighted
    cdef double loss, slope, bend  # weighted sums over the rows
    cdef double spread  # of the predictor, without the offset

    cdef int evaluate(self, const double* beta, double intercept) except -1 nogil
    cdef double reach(self, const double* beta, double intercept) noexcept nogil
    cdef int multiply_out(self, const double* beta, double intercept) except -1 nogil
    cdef int transposed_times(self, const double* values, double* sums) except -1 nogil
    cdef int begin_sums(self, double* sums) except -1 nogil
    cdef void add_sums(
        self, const double* values, Py_ssize_t begin, Py_ssize_t count, double* sums
    ) noexcept nogil
