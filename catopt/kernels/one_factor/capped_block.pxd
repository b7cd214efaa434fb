from libcpp.vector cimport vector

from catopt.kernels.one_factor.block_penalty cimport Block
from catopt.kernels.one_factor.l0_block cimport L0Block


cdef class CappedBlock(L0Block):
    cdef vector[int] fewer, more  # the labels on either side of the cap
    cdef vector[double] sums, totals

    cdef int count_clusters(self, Block* block, bint with_zero) noexcept nogil
    cdef int find_centres(self, Py_ssize_t count, vector[int]& labels) except -1 nogil
    cdef double assign(self, Py_ssize_t count, vector[double]& centres) noexcept nogil
    cdef int splice(self, Py_ssize_t count, size_t wanted) except -1 nogil
