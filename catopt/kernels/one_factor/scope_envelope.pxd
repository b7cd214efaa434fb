cimport cython
from libcpp.vector cimport vector

from catopt.kernels.one_factor.moments cimport Moments


# The cost of the levels before `start`, as a quadratic in the value b of the cluster that begins
# there. The cluster before it belongs to arc `parent`, at origin − retreat·(b − low).
cdef struct Arc:
    double low
    double high
    double value
    double derivative
    double curvature
    double origin
    double retreat
    Py_ssize_t start
    Py_ssize_t parent

# The envelope follows `arc` from `low` to the next piece's `low`.
cdef struct Piece:
    double low
    Py_ssize_t arc

# An arc together with its cluster's loss: the whole cost of the levels read so far.
cdef struct Curve:
    const Arc* arc
    Moments cluster


@cython.final
cdef class Envelope:
    cdef vector[Arc] arcs, offers
    cdef vector[Piece] pieces, patch
    cdef vector[Moments] settled, recent, later
    cdef vector[Py_ssize_t] watched
    cdef Py_ssize_t head, tail, block, level, work
    cdef double slope, gamma, reach, window_low, window_high
    cdef double least, least_at
    cdef Py_ssize_t least_piece

    cdef int solve(
        self, Py_ssize_t count, const Moments* levels, double slope, double gamma, double* out
    ) except -1 nogil
    cdef int begin_block(self, const Moments* levels, Py_ssize_t stop) except -1 nogil
    cdef Curve curve(self, Py_ssize_t arc) noexcept nogil
    cdef int scan(self, Py_ssize_t first, Py_ssize_t stop) except -1 nogil
    cdef int inspect(self, Py_ssize_t i, double before, double left, double right) except -1 nogil
    cdef bint overshoots(self, double target, double gap) noexcept nogil
    cdef void note_minimum(self, Py_ssize_t piece, double at) noexcept nogil
    cdef int offer_gaps(
        self, Py_ssize_t arc, double at, double gap, double rate, double narrowest, double widest
    ) except -1 nogil
    cdef int insert(self, const Arc* offer) except -1 nogil
