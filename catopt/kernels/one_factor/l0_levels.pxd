from libcpp.utility cimport pair
from libcpp.vector cimport vector

from catopt.kernels.one_factor.apart cimport ApartSegmenter
from catopt.kernels.one_factor.block_penalty cimport Block, BlockPenalty
from catopt.kernels.one_factor.coarse cimport CoarseSegmenter
from catopt.kernels.one_factor.segments cimport Segmenter


cdef struct Cluster:
    double curvature
    double linear
    double size
    bint has_zero
    bint has_nonzero


cdef class L0Levels(BlockPenalty):
    cdef double lam, lam0, ridge
    cdef vector[double] by_term  # those three for each term, or empty if all terms have the same
    cdef Segmenter segmenter
    cdef ApartSegmenter apart_segmenter
    cdef CoarseSegmenter coarse_segmenter
    cdef double enough  # a cost above which `partition_at` may leave `apart` pairs together
    cdef vector[int] positions  # of each entry among the packed ones
    cdef vector[int] labels, entries, packed_labels
    cdef vector[double] keys, means, weights, opt_out, centres
    cdef vector[pair[double, int]] events
    cdef vector[Cluster] clusters
    cdef double settled_shift, settled_penalty

    cdef double partition_at(self, Block* block, double shift, bint with_zero) except? -1 nogil
    cdef int partition_coarsely(self, Block* block, double shift, bint with_zero) except -1 nogil
    cdef double segment(self, Block* block, Py_ssize_t count, bint with_zero) except? -1 nogil
    cdef double keep_apart(self, Block* block, Py_ssize_t count, double cost) except? -1 nogil
    cdef bint add_pair(self, int first, int second) noexcept nogil
    cdef double best_single_centre(self, Py_ssize_t count) except? -1 nogil
    cdef double best_single_cut(self, Py_ssize_t count) noexcept nogil
    cdef double settle(self, Block* block, double* out) except? -1 nogil
