from libcpp.vector cimport vector

from catopt.kernels.one_factor.scope_envelope cimport Envelope
from catopt.kernels.one_factor.moments cimport Moments


cdef class ScopeSolver:
    cdef Envelope envelope
    cdef vector[Moments] groups
    cdef vector[Py_ssize_t] ends
    cdef vector[double] weight_after, moment_after, values

    cdef double solve(
        self,
        Py_ssize_t count,
        const double* means,
        const double* weights,
        double slope,
        double gamma,
        Py_ssize_t grid,
        bint is_quick,
        double* out,
    ) except? -1 nogil
