cdef class Segmenter:
    cdef double solve(
        self,
        Py_ssize_t count,
        const double* means,
        const double* weights,
        const double* opt_out,
        double lam,
        int* labels,
        double* centres,
    ) except? -1 nogil
