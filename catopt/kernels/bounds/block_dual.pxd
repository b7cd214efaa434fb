from libcpp.vector cimport vector

from catopt.kernels.bounds.atoms cimport Atom
from catopt.kernels.bounds.mixture cimport Mixture
from catopt.kernels.clock cimport Watch


cdef class BlockDual(Mixture):
    cdef readonly double bound
    cdef double estimate, relaxed
    cdef int turns, all_cells
    cdef bint is_sweeping, is_factored
    cdef vector[double] best_x, minima, best_minima, mixed_x, wanted, factor
    cdef Watch watch

    cdef int split_curvature(self) except -1 nogil
    cdef double tangent(self) noexcept nogil
    cdef double evaluate(self, double tolerance) except? -1 nogil
    cdef int search_nearby(self, int turn) except -1 nogil
    cdef double search_part(self, size_t j, int turn) except? -1 nogil
    cdef int follow(self, double enough, bint is_stalled) except -1 nogil
    cdef double sweep(self, int turn, double enough) except? -1 nogil
    cdef bint aim(self) except -1 nogil
    cdef int shrink(self, size_t j, double paid) except -1 nogil
    cdef int keep(self, double value) except -1 nogil
    cdef int drop_idle(self, size_t j) except -1 nogil
    cdef Atom* heaviest(self, Py_ssize_t j) noexcept nogil
