from libcpp.vector cimport vector

from catopt.kernels.one_factor.block_penalty cimport Block
from catopt.kernels.one_factor.l0_levels cimport L0Levels


cdef struct Interval:
    double low
    double high
    double at_low
    double at_high
    double bound
    double weakest  # where the bound is least


cdef Interval bounded(double low, double high, double at_low, double at_high, double sag) \
    noexcept nogil
cdef bint has_state(Block* block, signed char state) noexcept nogil


cdef class L0Block(L0Levels):
    cdef vector[Interval] intervals
    cdef vector[double] trial, scratch
    cdef double best_cost, best_shift, best_penalty

    cdef double try_shift(self, Block* block, double shift, bint with_zero, double* out) \
        except? -1 nogil
    cdef int guess_at(self, Block* block, double shift, bint with_zero, double* out) except -1 nogil
    cdef int keep_partition(self, Block* block, double* out) except -1 nogil
    cdef double begin(self, Block* block, double* out) noexcept nogil
    cdef bint may_gain(self, Block* block, double shift) noexcept nogil
    cdef int try_near(self, Block* block, bint pinned, double* out) except -1 nogil
    cdef double explained(self, Block* block) noexcept nogil
    cdef double quadratic_on(
        self, Block* block, bint with_zero, double low, double high
    ) noexcept nogil
    cdef int add_interval(
        self, Block* block, bint with_zero, double low, double high, double at_low, double at_high
    ) except -1 nogil
    cdef double search_shifts(self, Block* block, bint with_zero, double tolerance, double* out) \
        except? -1 nogil
    cdef double search_between(
        self, Block* block, bint with_zero, double low, double high, double tolerance, double* out
    ) except? -1 nogil
