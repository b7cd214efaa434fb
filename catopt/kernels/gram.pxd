from catopt.kernels.rows cimport Rows


cdef int add_products(Rows rows, const double* weights, double* table) except -1 nogil
cdef void add_transpose(double* table, Py_ssize_t size) noexcept nogil
cdef void centre_products(
    Rows rows, const double* table, const double* sums, double total, double* gram
) noexcept nogil
