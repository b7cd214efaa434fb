"""A quadratic loss with its intercept minimised out, followed as the coefficients move.

Vectors are indexed by coefficient. The "pull" is minus the loss's gradient.
"""

import numpy as np

from libc.stdint cimport int64_t
from libc.string cimport memcpy, memset


cdef class Quadratic:
    """The state is an affine function of the coefficients, from which the pull follows."""

    def __init__(self, starts, state):
        self.starts, self.state, self.saved = starts, state, np.empty(len(state))

    cdef void pull(self, Py_ssize_t term, double* out) noexcept nogil:
        """Write the term's entries of the pull."""

    cdef void move(self, Py_ssize_t term, const double* change) noexcept nogil:
        """Follow a change of the term's coefficients."""

    cdef double curvature(
        self, const double* change, const int64_t* at, Py_ssize_t n
    ) noexcept nogil:
        """δᵀHδ for the moves since `save`, which were `change` at the n positions `at`."""
        return 0

    cdef void save(self) noexcept nogil:
        memcpy(&self.saved[0], &self.state[0], self.state.shape[0] * sizeof(double))

    cdef void restore(self) noexcept nogil:
        memcpy(&self.state[0], &self.saved[0], self.state.shape[0] * sizeof(double))


cdef class GramQuadratic(Quadratic):
    """For tall data. The state is the pull itself."""

    cdef const double[:, ::1] gram

    def __init__(self, starts, gram, pull):
        super().__init__(starts, np.array(pull))
        self.gram = gram

    cdef void pull(self, Py_ssize_t term, double* out) noexcept nogil:
        cdef Py_ssize_t j
        for j in range(self.starts[term], self.starts[term + 1]):
            out[j] = self.state[j]

    cdef void move(self, Py_ssize_t term, const double* change) noexcept nogil:
        cdef Py_ssize_t k, j = self.starts[term], end = self.starts[term + 1]
        cdef Py_ssize_t n = self.state.shape[0]
        cdef double* state = &self.state[0]
        cdef const double* row
        cdef double a, b, c, d
        while j + 4 <= end:  # four rows at once save loads and stores of the state
            row = &self.gram[j, 0]
            a, b, c, d = change[j], change[j + 1], change[j + 2], change[j + 3]
            for k in range(n):
                state[k] -= a * row[k] + b * row[n + k] + c * row[2 * n + k] + d * row[3 * n + k]
            j += 4
        for j in range(j, end):
            row, a = &self.gram[j, 0], change[j]
            for k in range(n):
                state[k] -= a * row[k]

    cdef double curvature(
        self, const double* change, const int64_t* at, Py_ssize_t n
    ) noexcept nogil:
        cdef Py_ssize_t k
        cdef double total = 0
        for k in range(n):
            total += change[at[k]] * (self.saved[at[k]] - self.state[at[k]])
        return total


cdef class RowQuadratic(Quadratic):
    """For wide data. The state is the weighted residuals, uncentred, and then their sum."""

    cdef const int[:, ::1] codes
    cdef const double[:, ::1] numeric
    cdef const double[::1] weights, means
    cdef double total_weight

    def __init__(self, design, weights, means, residuals):
        super().__init__(design.starts, np.append(residuals, residuals.sum()))
        self.codes, self.numeric = design.codes, design.numeric
        self.weights, self.means, self.total_weight = weights, means, weights.sum()

    cdef void pull(self, Py_ssize_t term, double* out) noexcept nogil:
        cdef Py_ssize_t row, j, first = self.starts[term], n = self.weights.shape[0]
        cdef const double* residuals = &self.state[0]
        cdef const int* codes
        cdef double* own = out + first
        if term < self.codes.shape[0]:
            codes = &self.codes[term, 0]
            memset(own, 0, (self.starts[term + 1] - first) * sizeof(double))
            for row in range(n):
                own[codes[row]] += residuals[row]
        else:
            own[0] = _dot(&self.numeric[term - self.codes.shape[0], 0], residuals, n)
        for j in range(first, self.starts[term + 1]):
            out[j] -= self.means[j] * residuals[n]

    cdef void move(self, Py_ssize_t term, const double* change) noexcept nogil:
        cdef Py_ssize_t row, first = self.starts[term], n = self.weights.shape[0]
        cdef double* residuals = &self.state[0]
        cdef const double* weights = &self.weights[0]
        cdef const double* own = change + first
        cdef const double* column
        cdef const int* codes
        cdef double slope = own[0]
        if term < self.codes.shape[0]:
            codes = &self.codes[term, 0]
            for row in range(n):
                residuals[row] -= weights[row] * own[codes[row]]
        else:
            column = &self.numeric[term - self.codes.shape[0], 0]
            for row in range(n):
                residuals[row] -= weights[row] * column[row] * slope
        residuals[n] -= self.total_weight * _dot(
            &self.means[first], own, self.starts[term + 1] - first
        )

    cdef double curvature(
        self, const double* change, const int64_t* at, Py_ssize_t n
    ) noexcept nogil:
        cdef Py_ssize_t row, n_rows = self.weights.shape[0]
        cdef double total = -(self.saved[n_rows] - self.state[n_rows]) ** 2 / self.total_weight
        for row in range(n_rows):
            total += (self.saved[row] - self.state[row]) ** 2 / self.weights[row]
        return total


cdef inline double _dot(const double* left, const double* right, Py_ssize_t n) noexcept nogil:
    # Separate sums let the compiler use vector instructions without reordering any of them.
    cdef double[8] sums = [0, 0, 0, 0, 0, 0, 0, 0]
    cdef Py_ssize_t k, lane
    cdef double total = 0
    for k in range(n // 8):
        for lane in range(8):
            sums[lane] += left[8 * k + lane] * right[8 * k + lane]
    for k in range(n - n % 8, n):
        total += left[k] * right[k]
    for lane in range(8):
        total += sums[lane]
    return total
