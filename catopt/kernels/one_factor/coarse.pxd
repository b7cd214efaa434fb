from libcpp.vector cimport vector

from catopt.kernels.one_factor.segments cimport Segmenter


cdef struct Bin:
    double weight
    double moment
    double opt_out


cdef class CoarseSegmenter:
    cdef Segmenter exact
    cdef vector[Bin] bins
    cdef vector[int] places, nearest, labels
    cdef vector[double] means, weights, opt_out, centres, borders

    cdef int solve(
        self, Py_ssize_t count, const double* means, const double* weights, const double* opt_out,
        double lam, int* labels,
    ) except -1 nogil
    cdef int merge_bins(self, double width, double lam) except -1 nogil
