from libc.stddef cimport ptrdiff_t
from libc.stdint cimport int64_t
from libcpp.vector cimport vector

from catopt.kernels.packed cimport Member, PackedCodes
from catopt.kernels.rows cimport Rows


cdef class CrossTables:
    cdef Rows rows
    cdef PackedCodes merged  # or None, if each factor stands alone
    cdef bint has_margins  # there are several packs
    cdef Py_ssize_t n_levels, size, n_cells, width
    cdef vector[int64_t] starts  # of the packs' cells, and then of the numeric columns
    cdef vector[double] products, sums, line
    cdef vector[int] codes  # this and `numeric` are of the rows in hand
    cdef vector[double] numeric

    cdef int start(self, const double* weights) except -1 nogil
    cdef int add(
        self, const ptrdiff_t* which, const double* weights, Py_ssize_t count
    ) except -1 nogil
    cdef Rows take(self, const ptrdiff_t* which, Py_ssize_t begin, Py_ssize_t count) noexcept nogil
    cdef void write(self, double total, double* sums, double* gram) noexcept nogil
    cdef void sum_margins(self) noexcept nogil
    cdef void add_level(self, Member member, Py_ssize_t level) noexcept nogil
    cdef void fold(self, double* sums) noexcept nogil
