from libc.stdint cimport uint16_t
from libcpp.vector cimport vector

from catopt.kernels.rows cimport Rows

cdef enum:
    # Rows at a time, so that several vectors of them stay in the fastest cache.
    CHUNK = 512


cdef struct Member:
    const int* codes
    const int* labels  # the entry of each level, or NULL if its entries are its levels
    Py_ssize_t n_levels
    Py_ssize_t first  # its entries in the vectors of values and of sums
    Py_ssize_t count
    Py_ssize_t pack
    Py_ssize_t stride  # what one of its entries adds to a cell's number


cdef struct Pack:
    Py_ssize_t start  # of its cells, in a table
    Py_ssize_t n_cells
    Py_ssize_t column  # among the narrow codes, or -1 for a lone factor that keeps its own


cdef class PackedCodes:
    cdef Py_ssize_t n_rows, n_cells, most_cells
    cdef Py_ssize_t n_sums, lane_stride  # a table of sums has four lanes, unless that is 0
    cdef vector[Member] members
    cdef vector[Pack] packs
    cdef vector[uint16_t] narrow
    cdef vector[const uint16_t*] narrow_codes
    cdef vector[const int*] own_codes
    cdef vector[Py_ssize_t] narrow_starts, own_starts

    cdef void clear(self, Py_ssize_t n_rows) noexcept nogil
    cdef int add(
        self, const int* codes, Py_ssize_t n_levels, const int* labels, Py_ssize_t first,
        Py_ssize_t count,
    ) except -1 nogil
    cdef int pack(self) except -1 nogil
    cdef bint is_crowded(self) noexcept nogil
    cdef void spread(self, const double* values, double* table) noexcept nogil
    cdef void gather(
        self, const double* table, Py_ssize_t begin, Py_ssize_t count, double* total
    ) noexcept nogil
    cdef void scatter(
        self, const double* values, Py_ssize_t begin, Py_ssize_t count, double* table
    ) noexcept nogil
    cdef void fold(self, double* table, double* sums) noexcept nogil


cdef PackedCodes pack_for_passes(Rows rows)
cdef PackedCodes pack_for_pairs(Rows rows)
