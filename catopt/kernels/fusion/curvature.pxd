from libcpp.vector cimport vector

from catopt.kernels.drift cimport Drift
from catopt.kernels.fusion.cross_tables cimport CrossTables
from catopt.kernels.fusion.damping cimport Damping
from catopt.kernels.likelihood cimport Evaluation
from catopt.kernels.quadratic cimport Quadratic
from catopt.kernels.rows cimport Rows


cdef class Curvature:
    cdef Evaluation at
    cdef Drift drift
    cdef CrossTables tables
    cdef Quadratic model
    cdef Rows rows
    cdef bint is_tall
    cdef bint is_null  # whether the evaluation is the null model's
    cdef double[::1] weights, means  # these and `gram` are the model's
    cdef double[:, ::1] gram
    cdef vector[double] sums  # Xᵀ·weights
    cdef vector[double] peaks

    cdef int expand(self, const double* bends, double least, double band) except -1 nogil
    cdef int expand_damped(self, Damping damping, double least, double band) except -1 nogil
    cdef void set_gradient(self) noexcept nogil
    cdef int weigh_all(self, const double* bends, double least) except -1 nogil
    cdef void weigh(
        self, const double* bends, double least, Py_ssize_t begin, Py_ssize_t count, double* out
    ) noexcept nogil
    cdef int find_drift(self, const double* bends, double least, double band) except -1 nogil
    cdef int weigh_changed(self) except -1 nogil
    cdef void describe(self) noexcept nogil
