cdef double norm_of(const double* x, Py_ssize_t n, double p) noexcept nogil

cdef double dual_exponent(double p) noexcept nogil

cdef bint shrink(
    const double* z, const double* d, double* x, Py_ssize_t n, double radius, double p,
    double guess,
) noexcept nogil

cdef void shrink_factor(
    const double* beta, const double* neg_gradient, const double* d, const double* u, double* x,
    double* scratch, Py_ssize_t n, double radius, double p,
) noexcept nogil
