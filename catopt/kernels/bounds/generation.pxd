from libcpp.vector cimport vector

from catopt.kernels.bounds.atoms cimport Atom
from catopt.kernels.bounds.mixture cimport Mixture


cdef class Generation(Mixture):
    cdef double relaxed  # the mixture's objective, which no bound can pass
    cdef vector[double] mixed_x, mixed_linear  # as `follow` left them
    cdef int turns, all_cells
    cdef bint is_sweeping

    cdef double search_part(self, size_t j, int turn) except? -1 nogil
    cdef double sweep(self, int turn, double enough) except? -1 nogil
    cdef int follow(self, double enough, bint is_stalled) except -1 nogil
    cdef int drop_idle(self, size_t j) except -1 nogil
    cdef Atom* heaviest(self, Py_ssize_t j) noexcept nogil
