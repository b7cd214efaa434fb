"""What both one-factor solvers share: moments that never cancel, and the Ctrl-C check."""

from cpython.exc cimport PyErr_CheckSignals


cdef struct Moments:
    double weight
    double mean
    double scatter  # Σ w·(m − mean)²


cdef inline double clamp(double x, double low, double high) noexcept nogil:
    return min(max(x, low), high)


cdef inline Moments pooled(Moments first, Moments second) noexcept nogil:
    """The moments of two sets together. One of them, but not both, may be empty."""
    cdef double weight = first.weight + second.weight
    cdef double step = second.mean - first.mean
    cdef double move
    # Stepping from the heavier mean keeps its digits.
    if first.weight >= second.weight:
        move = second.weight / weight * step
        return Moments(
            weight, first.mean + move, first.scatter + second.scatter + first.weight * move * step
        )
    move = first.weight / weight * step
    return Moments(
        weight, second.mean - move, first.scatter + second.scatter + second.weight * move * step
    )


cdef inline int answer_interrupt(Py_ssize_t* work, Py_ssize_t more) except -1 nogil:
    """Count `more` steps of work, and run Python's signal handlers every million or so."""
    work[0] += more
    if work[0] > 1 << 20:
        work[0] = 0
        with gil:
            PyErr_CheckSignals()
    return 0
