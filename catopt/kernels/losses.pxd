cdef class RowLoss:
    cdef Py_ssize_t chunk  # rows at a time

    cdef int evaluate(
        self, Py_ssize_t count, const double* eta, const double* y, const double* capped,
        double* losses, double* slopes, double* curvatures,
    ) except -1 nogil
    cdef double least(self, double y) noexcept nogil
