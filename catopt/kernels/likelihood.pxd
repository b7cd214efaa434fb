from libcpp.vector cimport vector

from catopt.kernels.drift cimport Drift
from catopt.kernels.losses cimport RowLoss
from catopt.kernels.packed cimport PackedCodes
from catopt.kernels.rows cimport Rows


cdef class Likelihood:
    cdef RowLoss loss
    cdef PackedCodes packed, merged  # for passes, and for cross-tables
    cdef Rows rows
    cdef object design
    cdef const double[::1] y, aim, weights, offset
    cdef Py_ssize_t n_levels, size
    cdef double constant
    cdef vector[double] null_products  # for `CrossTables`, which holds the GIL to use them
    # For `multiply_out`. The first is infinite if that does not apply.
    cdef double largest_offset, y_total, aim_total, y_offset
    cdef vector[double] y_sums, aim_sums
    cdef const double[::1] volumes  # each row's weight times its exposure

    cdef sum_responses(self, bint is_aimed_at_y)


cdef class Evaluation:
    cdef Likelihood source
    cdef Drift drift
    cdef bint has_gradient, keeps_rows, has_bends
    # Per row, and not weighted. Unless it `keeps_rows`, only `bends` has more than the last chunk.
    cdef vector[double] eta, losses, slopes, bends
    cdef vector[double] gradient, cells, sums, weighted
    cdef double loss, slope, bend  # weighted sums over the rows
    cdef double spread  # of the predictor, without the offset
    cdef double base  # the exponential of the intercept

    cdef int evaluate(self, const double* beta, double intercept) except -1 nogil
    cdef double reach(self, const double* beta, double intercept) noexcept nogil
    cdef int multiply_out(self, const double* beta, double intercept) except -1 nogil
    cdef const double* curvatures(self) except NULL nogil
    cdef double curvature(self, Py_ssize_t row) noexcept nogil
    cdef int transposed_times(self, const double* values, double* sums) except -1 nogil
    cdef int begin_sums(self, double* sums) except -1 nogil
    cdef void add_sums(
        self, const double* values, Py_ssize_t begin, Py_ssize_t count, double* sums
    ) noexcept nogil
