from libc.stddef cimport ptrdiff_t
from libcpp.vector cimport vector

from catopt.kernels.likelihood cimport Evaluation


cdef class Damping:
    cdef Evaluation at
    cdef bint is_wary
    cdef vector[double] floors  # per row, or empty
    cdef vector[ptrdiff_t] floored  # the rows whose floor is not zero
    cdef vector[double] bends, infima, null_eta, null_losses, far_eta, far_losses, far_means
    cdef double negligible

    cdef bint is_on(self) noexcept nogil
    cdef double typical(self) noexcept nogil
    cdef int become_wary(self) except -1 nogil
    cdef const double* for_values(self) except NULL nogil
    cdef const double* for_partition(self) except NULL nogil
    cdef int note_overshoot(self) except -1 nogil
    cdef int raise_floors(self, int failures) except -1 nogil
    cdef void relax(self) noexcept nogil
