from libc.stdint cimport int64_t
from libcpp.vector cimport vector

from catopt.kernels.fusion.refit cimport Fit
from catopt.kernels.one_factor.block_penalty cimport Block, BlockPenalty

cdef enum Terms:
    EVERY_TERM
    USED_TERMS
    UNUSED_TERMS


# As `heuristics.descent.Effort` describes it.
cdef struct Effort:
    double tolerance
    double precision
    double newton
    bint exact
    int rounds
    bint refit_first


cdef class Descent(Fit):
    cdef BlockPenalty no_penalty
    cdef vector[signed char] states
    cdef vector[int] order, members, block_ends, first_block
    cdef vector[int64_t] pinned
    cdef vector[int64_t] stalled_at  # per term: `changes` when an update last left it as it was
    cdef vector[double] level_weights, curvature, linear, current, candidate, proposal
    cdef double floor  # what the unused factors would pay
    cdef double slight  # a fraction of the objective that is not worth a pass over the rows
    cdef bint exact

    cdef nest(self, Py_ssize_t term, Py_ssize_t first, parents)
    cdef Effort prepare(self, BlockPenalty penalty, double scale, effort, double seconds, frozen) \
        except *
    cdef int work(self, Effort effort) except -1 nogil
    cdef double reference(self) noexcept nogil
    cdef int descend(self, Effort effort) except -1 nogil
    cdef bint has_stalled(self) noexcept nogil
    cdef double sweep(self, Terms scope) except? -1 nogil
    cdef void assign(self, Py_ssize_t term, const double* values, const double* neg_gradients) \
        noexcept nogil
    cdef double update_numeric(self, Py_ssize_t term, double least) noexcept nogil
    cdef Block block_at(self, Py_ssize_t first, Py_ssize_t count, const double* values) \
        noexcept nogil
    cdef double update_factor(self, Py_ssize_t term, double least) except? -1 nogil
    cdef double update_nested(self, Py_ssize_t term, double least) except? -1 nogil
    cdef int price(self) except -1 nogil
    cdef int rewrite(self) except -1 nogil
