from libcpp.vector cimport vector

from catopt.kernels.bounds.generation cimport Generation
from catopt.kernels.clock cimport Watch


cdef class BlockDual(Generation):
    cdef readonly double bound
    cdef double estimate
    cdef vector[double] best_x, minima, best_minima
    cdef Watch watch

    cdef int keep(self, double value) except -1 nogil
    cdef int split_curvature(self) except -1 nogil
    cdef double tangent(self) noexcept nogil
    cdef double evaluate(self, double tolerance) except? -1 nogil
    cdef int search_nearby(self, int turn) except -1 nogil
