from libcpp.vector cimport vector


cdef enum:
    MAX_SPECIAL = 24


cdef struct Piece:  # value + weight·(centre − mean)², up to `end`
    double end
    double value
    double weight
    double mean
    int parent


cdef struct Closed:  # a finished cluster, or the points that opt out if `parent` is -1
    double centre
    int members
    int parent


cdef struct State:
    int placed  # a mask of the special points
    double best  # with no cluster left open
    int record  # in `history`
    int slot  # in `open_costs`


cdef class ApartSegmenter:
    cdef int n_special
    cdef int special[MAX_SPECIAL]
    cdef int conflicts[MAX_SPECIAL]
    cdef Piece points[MAX_SPECIAL]
    cdef double reach[MAX_SPECIAL]
    cdef double lam
    cdef vector[State] states  # by rising mask
    cdef vector[vector[Piece]] open_costs
    cdef vector[int] free_slots
    cdef vector[Piece] capped
    cdef vector[Closed] history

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
    cdef int opt_out_from(self, int t, int members, double cost, const double* fees) except -1 nogil
    cdef Py_ssize_t find(self, int placed) noexcept nogil
    cdef int offer(self, int placed, double cost, Closed last) except -1 nogil
    cdef int close_clusters(self, int passed, int near) except -1 nogil
    cdef int drop_stale(self, int passed) except -1 nogil
    cdef int extend(self, State* state, double mean, double weight, double fee) except -1 nogil
