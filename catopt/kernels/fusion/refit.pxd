from libc.stdint cimport int64_t
from libcpp.utility cimport pair
from libcpp.vector cimport vector

from catopt.kernels.one_factor.block_penalty cimport BlockPenalty, Shape
from catopt.kernels.clock cimport Watch
from catopt.kernels.quadratic cimport Quadratic

cdef enum:
    PENALIZED = 0
    UNPENALIZED = 1
    NESTED = 2


cdef class Fit:
    cdef Quadratic model
    cdef BlockPenalty penalty
    cdef double scale, loss
    cdef vector[signed char] kinds, frozen
    cdef vector[double] beta, paid, change, ones
    cdef Watch watch
    cdef int64_t changes  # counts those of the coefficients, the loss and the penalty
    cdef vector[Shape] shapes  # per term. One with no runs and no cap is no shape
    cdef bint is_blocked  # the last step ended where two monotone bands met

    cdef vector[int] terms, first_cluster, cluster_of
    cdef vector[pair[double, int]] distinct
    cdef vector[int] slots
    cdef vector[double] values, sizes, weights, slope, second, coupling
    cdef vector[double] neg_gradients, step, moved, direction, remainder, smoothed
    cdef vector[double] image, flat, found
    cdef vector[signed char] held

    cdef double objective(self) noexcept nogil
    cdef bint is_used(self, Py_ssize_t term) noexcept nogil
    cdef int add_clusters(self, Py_ssize_t term) except -1 nogil
    cdef double precondition(self) noexcept nogil
    cdef int newton_step(self, double precision, double fraction) except -1 nogil
    cdef void take_shape(self, Py_ssize_t term) noexcept nogil
    cdef double price_clusters(self, Py_ssize_t index) except? -1 nogil
    cdef double longest_step(self, int* first, int* second) noexcept nogil
    cdef double step_once(self, double precision, double fraction) except? -1 nogil
    cdef double refit(self, double precision, double fraction) except? -1 nogil
