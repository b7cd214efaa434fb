from libcpp.vector cimport vector

cdef enum:
    # The work grows as 3 to this power.
    MAX_SPECIAL = 6


cdef struct Piece:  # square·c² − 2·linear·c + constant, up to `end`
    double end
    double square
    double linear
    double constant
    int parent


cdef struct Closed:  # a finished cluster, or the points that opt out if `parent` is -1
    double centre
    int members
    int parent


cdef class ApartSegmenter:
    cdef int n_special
    cdef int special[MAX_SPECIAL]
    cdef int conflicts[MAX_SPECIAL]
    cdef vector[vector[Piece]] open_costs
    cdef vector[Piece] capped, subsets
    cdef vector[Closed] history
    cdef vector[double] best
    cdef vector[int] best_record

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
    cdef int start(self, const double* means, const double* weights, const double* opt_out) \
        except -1 nogil
    cdef int close_clusters(self, double lam) except -1 nogil
    cdef int extend(
        self, int placed, double low, double lam, double mean, double weight, double opt_out
    ) except -1 nogil
