from libc.stdint cimport int64_t, uint8_t


cdef class GroupNorms:
    cdef const int64_t[::1] starts, members, block_groups, block_starts, block_members
    cdef const double[::1] exponents, portions, weights
    cdef double[::1] duals, sizes, parts, values, metric, shrunk
    cdef Py_ssize_t work

    cdef int tick(self, Py_ssize_t work) except -1 nogil
    cdef double group_norm(self, Py_ssize_t group, const double* beta) noexcept nogil
    cdef void split(self, const double* neg_gradient) noexcept nogil
    cdef int shrink_block(
        self, Py_ssize_t block, double* x, const double* origin, const double* d, double stiffness,
        const double* radii, const uint8_t* live, double tolerance,
    ) except -1 nogil
    cdef double shrink_group(
        self, Py_ssize_t group, double* x, const double* d, double stiffness, double radius,
        const uint8_t* live,
    ) noexcept nogil
