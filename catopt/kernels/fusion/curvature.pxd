from libcpp.vector cimport vector

from catopt.kernels.fusion.cross_tables cimport CrossTables
from catopt.kernels.fusion.drift cimport Drift
from catopt.kernels.likelihood cimport Evaluation
from catopt.kernels.quadratic cimport Quadratic
from catopt.kernels.rows cimport Rows


cdef class Curvature:
    cdef Evaluation at
    cdef Drift drift
    cdef CrossTables tables
    cdef Quadratic model
    cdef Rows rows
    cdef bint is_tall, has_gram
    cdef readonly double[::1] weights, means  # these and `gram` are the model's
    cdef readonly double[:, ::1] gram
    cdef vector[double] sums  # Xᵀ·weights
    cdef vector[double] peaks

    cpdef int expand(
        self, const double[::1] curvatures, double least, double tolerance, bint is_null
    ) except -1 nogil
    cdef void set_gradient(self) noexcept nogil
    cdef int weigh_all(self, const double* curvatures, double least, bint is_null) except -1 nogil
    cdef void weigh(
        self, const double* curvatures, double least, Py_ssize_t begin, Py_ssize_t count,
        double* out,
    ) noexcept nogil
    cdef int find_drift(
        self, const double* curvatures, double least, double tolerance
    ) except -1 nogil
    cdef int weigh_changed(self) except -1 nogil
    cdef void describe(self) noexcept nogil
