cdef void exponentiate(double* values, Py_ssize_t count) noexcept nogil


cdef class RowLoss:
    cdef Py_ssize_t chunk  # rows at a time
    cdef bint is_exponential  # the loss is exp(eta) − y·eta

    cdef int evaluate(
        self, Py_ssize_t count, const double* eta, const double* y, const double* aim,
        double* losses, double* slopes, double* bends,
    ) except -1 nogil
    cdef double least(self, double y) noexcept nogil
