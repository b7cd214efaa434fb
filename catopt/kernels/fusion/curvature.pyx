"""The quadratic model of a GLM's loss about its last evaluation.

Any positive row weights give a model with the right gradient. A Gram matrix costs many passes, so
it is brought up to date for only those rows whose curvature has changed by much.
"""

cimport cython

from catopt.kernels.vectorised cimport add_multiple, add_up

import numpy as np

from catopt.kernels.quadratic import GramQuadratic, RowQuadratic

# A sum that has fallen to this fraction of what it was has lost too many digits.
cdef double CANCELLED = 1e-6
# The Gram matrix is made anew if more than one row in so many has drifted.
cdef Py_ssize_t FEW = 3


@cython.final
cdef class Curvature:
    """Curvature(evaluation). It holds a Gram matrix if the evaluation has a gradient."""

    def __init__(self, Evaluation at):
        design, size, self.rows = at.source.design, at.source.size, at.source.rows
        self.at, self.is_tall = at, at.has_gradient
        self.weights, self.means = np.zeros(self.rows.count), np.zeros(self.rows.n_numeric)
        shared = design.starts, self.rows.n_factors, np.ones(size), 1.0, 0.0
        if self.is_tall:
            self.gram, self.tables = np.zeros((size, size)), CrossTables(at.source)
            self.model = GramQuadratic(*shared, self.gram, np.zeros(size))
        else:
            self.model = RowQuadratic(
                *shared, design.codes, design.numeric, self.means, self.weights, self.weights
            )
        self.sums.resize(size)

    cpdef int expand(
        self, const double[::1] curvatures, double least, double tolerance
    ) except -1 nogil:
        """Model the loss with `curvatures` + `least`, each to within a factor of `tolerance`."""
        if not (self.has_gram and self.weigh_drifted(&curvatures[0], least, tolerance)):
            self.weigh_all(&curvatures[0], least)
        self.set_gradient()
        return 0

    cdef void set_gradient(self) noexcept nogil:
        cdef Py_ssize_t k
        cdef double* state = self.model.state.data()
        cdef const double* weights = &self.at.source.weights[0]
        cdef const double* slopes = self.at.slopes.data()
        cdef double shift = self.at.slope / self.model.total_weight  # the intercept is at its best
        if self.is_tall:
            for k in range(self.model.size):
                state[k] = shift * self.sums[k] - self.at.gradient[k]
        else:
            for k in range(self.rows.count):
                state[k] = -weights[k] * slopes[k]
            add_multiple(state, &self.weights[0], shift, self.rows.count)
        self.model.moves += 1

    cdef int weigh_all(self, const double* curvatures, double least) except -1 nogil:
        cdef Py_ssize_t row
        cdef double* own = &self.weights[0]
        cdef const double* weights = &self.at.source.weights[0]
        for row in range(self.rows.count):
            own[row] = weights[row] * (curvatures[row] + least)
        self.model.total_weight = add_up(own, self.rows.count)
        if self.is_tall:
            self.peaks.assign(self.model.size, 0)
            self.tables.start(own)
            self.has_gram = True
        else:
            self.at.transposed_times(own, self.sums.data())
        self.describe()
        return 0

    cdef int weigh_drifted(
        self, const double* curvatures, double least, double tolerance
    ) except -1 nogil:
        """Update only the rows whose weight is off by over `tolerance`. False if that won't do."""
        cdef Py_ssize_t k, row, count = 0, most = self.rows.count // FEW
        self.drifted.resize(most + 1)
        self.wanted.resize(most + 1)
        cdef double wanted
        cdef double* own = &self.weights[0]
        cdef const double* weights = &self.at.source.weights[0]
        cdef double* changes = self.wanted.data()
        cdef ptrdiff_t* rows = self.drifted.data()
        for row in range(self.rows.count):
            # Each row is written down, and counted only if it drifted: a branch would be slower.
            wanted = weights[row] * (curvatures[row] + least)
            rows[count], changes[count] = row, wanted
            count += (wanted > tolerance * own[row]) | (own[row] > tolerance * wanted)
            if count > most:
                return False
        if count == 0:
            return True
        for k in range(count):
            changes[k], own[rows[k]] = changes[k] - own[rows[k]], changes[k]
        self.tables.add(rows, changes, count)
        self.model.total_weight += add_up(changes, count)
        self.describe()
        for k in range(self.model.size):
            if self.model.diagonal[k] < CANCELLED * self.peaks[k]:
                return False
        return True

    cdef void describe(self) noexcept nogil:
        """Set the model's Gram matrix or means, and its diagonal."""
        cdef Py_ssize_t k, row, n_levels = self.at.source.n_levels
        cdef double mean, total = self.model.total_weight
        cdef double* diagonal = self.model.diagonal.data()
        cdef const double* values
        if self.is_tall and self.model.size:
            self.tables.write(total, self.sums.data(), &self.gram[0, 0])
        for k in range(n_levels):
            diagonal[k] = self.sums[k]
        for k in range(n_levels, self.model.size):
            if self.is_tall:
                diagonal[k] = max(self.gram[k, k], 0.0)
                continue
            self.means[k - n_levels] = mean = self.sums[k] / total
            values, diagonal[k] = self.rows.numeric + (k - n_levels) * self.rows.stride, 0
            for row in range(self.rows.count):
                diagonal[k] += self.weights[row] * (values[row] - mean) * (values[row] - mean)
        for k in range(<Py_ssize_t>self.peaks.size()):
            self.peaks[k] = max(self.peaks[k], diagonal[k])
