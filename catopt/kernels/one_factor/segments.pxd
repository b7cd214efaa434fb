from libcpp.vector cimport vector

from catopt.kernels.one_factor.segments_sweep cimport Point, Sweep


cdef class Segmenter:
    cdef Sweep sweep
    cdef vector[Point] points
    cdef vector[int] origins

    cdef double solve(
        self,
        Py_ssize_t count,
        const double* means,
        const double* weights,
        const double* opt_out,
        double lam,
        int* labels,
        double* centres,
    ) except? -1 nogil

    cdef double solve_sorted(
        self,
        Py_ssize_t count,
        const double* means,
        const double* weights,
        const double* opt_out,
        double lam,
        int* labels,
        double* centres,
    ) except? -1 nogil

    cdef double _solve(
        self,
        Py_ssize_t count,
        const double* means,
        const double* weights,
        const double* opt_out,
        double lam,
        int* labels,
        double* centres,
        bint in_runs,
    ) except? -1 nogil
