from libc.stddef cimport ptrdiff_t
from libcpp.vector cimport vector

from catopt.kernels.fusion.cross_tables cimport CrossTables
from catopt.kernels.likelihood cimport Evaluation
from catopt.kernels.quadratic cimport Quadratic
from catopt.kernels.rows cimport Rows


cdef class Curvature:
    cdef Evaluation at
    cdef CrossTables tables
    cdef Quadratic model
    cdef Rows rows
    cdef bint is_tall, has_gram
    cdef readonly double[::1] weights, means  # these and `gram` are the model's
    cdef readonly double[:, ::1] gram
    cdef vector[double] sums  # Xᵀ·weights
    cdef vector[double] peaks
    cdef vector[ptrdiff_t] drifted  # rows
    cdef vector[double] wanted  # the weights that those should have

    cpdef int expand(
        self, const double[::1] curvatures, double least, double tolerance
    ) except -1 nogil
    cdef void set_gradient(self) noexcept nogil
    cdef int weigh_all(self, const double* curvatures, double least) except -1 nogil
    cdef int weigh_drifted(
        self, const double* curvatures, double least, double tolerance
    ) except -1 nogil
    cdef void describe(self) noexcept nogil
