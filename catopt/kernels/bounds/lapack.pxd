# Dense factorisations on square matrices. Each returns LAPACK's `info`, which is 0 on success.

cdef int cholesky(int order, double* matrix) noexcept nogil
cdef int invert_cholesky(int order, double* factor) noexcept nogil
cdef int solve_cholesky(int order, double* factor, double* right) noexcept nogil
cdef int factor_lu(int order, double* matrix, int* pivots) noexcept nogil
cdef int solve_lu(int order, double* factor, int* pivots, int count, double* rights) noexcept nogil
cdef void multiply(int order, double* symmetric, int count, double* rows, double* out) \
    noexcept nogil
