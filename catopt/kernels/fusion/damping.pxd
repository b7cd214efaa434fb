from libc.stddef cimport ptrdiff_t
from libcpp.vector cimport vector

from catopt.kernels.likelihood cimport Evaluation


cdef class Damping:
    cdef Evaluation at
    cdef bint may_safeguard, is_safeguarded
    cdef vector[double] floors  # per row, or empty
    cdef vector[ptrdiff_t] floored  # the rows whose floor is not zero
    cdef double[::1] curvatures
    cdef vector[double] infima, null_eta, null_losses, far_eta, far_losses
    cdef double negligible

    cdef bint start(self, bint remembers) noexcept nogil
    cdef bint has_floors(self) noexcept nogil
    cdef bint is_on(self) noexcept nogil
    cdef bint needs_null(self) noexcept nogil
    cdef double typical(self) noexcept nogil
    cdef int note_null(self) except -1 nogil
    cdef bint set_curvatures(self, bint moves_levels) noexcept nogil
    cdef void safeguard(self, bint moves_levels) noexcept nogil
    cdef void note_overshoot(self) noexcept nogil
    cdef int raise_floors(self, int failures) except -1 nogil
    cdef void relax(self) noexcept nogil
