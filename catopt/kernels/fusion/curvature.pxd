from libc.stddef cimport ptrdiff_t
from libcpp.vector cimport vector

from catopt.kernels.likelihood cimport Evaluation
from catopt.kernels.quadratic cimport Quadratic
from catopt.kernels.rows cimport Rows


cdef class Curvature:
    cdef Evaluation at
    cdef Quadratic model
    cdef Rows rows
    cdef bint is_tall
    cdef double[::1] weights, means  # these and `gram` are the model's
    cdef double[:, ::1] gram
    cdef vector[double] sums  # Xᵀ·weights
    cdef vector[double] products, peaks
    cdef vector[ptrdiff_t] changed
    cdef vector[int] codes
    cdef vector[double] numeric, changes

    cdef int expand(self, const double* bends, double least, double band) except -1 nogil
    cdef int weigh_all(self, const double* bends, double least) except -1 nogil
    cdef int weigh_changed(self, const double* bends, double least, double band) except -1 nogil
    cdef int add_changes(self, Py_ssize_t begin, Py_ssize_t count) except -1 nogil
    cdef void describe(self) noexcept nogil
