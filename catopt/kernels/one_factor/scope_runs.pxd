from catopt.kernels.one_factor.moments cimport Moments


cdef bint solve_by_runs(
    Py_ssize_t count, const Moments* levels, double slope, double gamma, double* out
) noexcept nogil
