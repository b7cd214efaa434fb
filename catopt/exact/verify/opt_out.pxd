from libc.stdint cimport uint64_t
from libcpp.map cimport map
from libcpp.vector cimport vector


cdef struct Point:  # pays weight·(mean − centre)² in a cluster, or its fee in none
    double mean
    double weight
    double fee
    int bit  # its place in the masks if it is special, or -1
    uint64_t rivals  # the special points that it may not be with

cdef struct Piece:  # from the end of the piece before up to `end`: value + weight·(centre − mean)²
    double end
    double value
    double weight
    double mean
    int before  # the cluster that was closed last

cdef struct Cluster:
    double centre
    uint64_t members
    int before  # -1 for the special points that pay their fee

cdef struct State:
    double best  # with no cluster left open
    int last
    vector[Piece] pieces


cdef class Clustering:
    cdef vector[Point] points, special
    cdef vector[Cluster] clusters
    cdef map[uint64_t, State] states
    cdef vector[Piece] capped
    cdef vector[int] labels
    cdef double lam
    cdef double slack  # what `solve` may give up to rounding, to save time
    cdef long work

    cdef double solve(self) except? -1 nogil
    cdef double blur(self) noexcept nogil
    cdef bint is_plain(self) noexcept nogil
    cdef double solve_plain(self) except? -1 nogil
    cdef int pay_fees(self, size_t first, uint64_t members, double cost) except -1 nogil
    cdef int offer(self, uint64_t placed, double cost, Cluster cluster) except -1 nogil
    cdef double close(self, Piece piece, uint64_t placed, uint64_t members, uint64_t owed,
                      uint64_t optional) except? -1 nogil
    cdef int cap(self, State* state, double mean) except -1 nogil
    cdef int extend(self, State* state, Point point) except -1 nogil
    cdef int label(self, int last) except -1 nogil
    cdef double one_cluster(self) except? -1 nogil
    cdef double two_clusters(self) except? -1 nogil
