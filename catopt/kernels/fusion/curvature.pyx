"""The quadratic model of a GLM's loss about its last evaluation.

Any positive row weights give a model with the right gradient. A Gram matrix costs many passes, so
it is brought up to date for only those rows whose curvature has changed by much.
"""

cimport cython
from libc.stddef cimport ptrdiff_t

from catopt.kernels.gram cimport add_products, centre_products
from catopt.kernels.rows cimport add_sums
from catopt.kernels.vectorised cimport add_multiple, add_up

import numpy as np

from catopt.kernels.quadratic import GramQuadratic, RowQuadratic

cdef extern from * nogil:
    """
    namespace catopt {
    CATOPT_VECTORISED Index list_changed(
        Index begin, Index end, const double* weights, const double* bends, double least,
        const double* used, double band, Index* changed
    ) {
        Index flags[512], any = 0;
        for (Index k = begin; k < end; ++k) {
            const double wanted = weights[k] * (bends[k] + least);
            flags[k - begin] = (wanted > band * used[k]) | (used[k] > band * wanted);
            any |= flags[k - begin];
        }
        Index count = 0;
        if (!any) return 0;
        for (Index k = 0; k < end - begin; ++k) changed[count] = begin + k, count += flags[k];
        return count;
    }
    }
    """
    Py_ssize_t list_changed "catopt::list_changed"(...) noexcept

cdef enum:
    SCANNED = 512  # as many as `list_changed` takes
    BATCH = 2048
    # The Gram matrix is made anew if more than one row in so many has changed.
    FEW = 3

# A sum that has fallen to this share of what it was has lost too many digits.
cdef double CANCELLED = 1e-6


@cython.final
cdef class Curvature:
    """Curvature(evaluation). It holds a Gram matrix if the evaluation has a gradient."""

    def __init__(self, Evaluation at):
        design, size, self.rows = at.source.design, at.source.size, at.source.rows
        self.at, self.is_tall = at, at.has_gradient
        self.weights, self.means = np.zeros(self.rows.count), np.zeros(self.rows.n_numeric)
        shared = design.starts, self.rows.n_factors, np.ones(size), 1.0, 0.0
        if self.is_tall:
            self.gram = np.zeros((size, size))
            self.model = GramQuadratic(*shared, self.gram, np.zeros(size))
        else:
            self.model = RowQuadratic(
                *shared, design.codes, design.numeric, self.means, self.weights, self.weights
            )
        self.sums.resize(size)

    cdef int expand(self, const double* bends, double least, double band) except -1 nogil:
        """Model the loss with the curvatures `bends` + `least`, to within a factor of `band`."""
        cdef Py_ssize_t k
        cdef double* state = self.model.state.data()
        cdef const double* weights = &self.at.source.weights[0]
        cdef const double* slopes = self.at.slopes.data()
        if self.products.empty() or not self.weigh_changed(bends, least, band):
            self.weigh_all(bends, least)
        cdef double shift = self.at.slope / self.model.total_weight  # the intercept is at its best
        if self.is_tall:
            for k in range(self.model.size):
                state[k] = shift * self.sums[k] - self.at.gradient[k]
        else:
            for k in range(self.rows.count):
                state[k] = -weights[k] * slopes[k]
            add_multiple(state, &self.weights[0], shift, self.rows.count)
        self.model.moves, self.model.pending = self.model.moves + 1, -1
        return 0

    cdef int weigh_all(self, const double* bends, double least) except -1 nogil:
        cdef Py_ssize_t k
        cdef double* own = &self.weights[0]
        cdef const double* weights = &self.at.source.weights[0]
        for k in range(self.rows.count):
            own[k] = weights[k] * (bends[k] + least)
        self.at.transposed_times(own, self.sums.data())
        self.model.total_weight = add_up(own, self.rows.count)
        if self.is_tall:
            self.products.assign(self.model.size * self.model.size, 0)
            self.peaks.assign(self.model.size, 0)
            add_products(self.rows, own, self.products.data())
        self.describe()
        return 0

    cdef int weigh_changed(self, const double* bends, double least, double band) except -1 nogil:
        """Returns whether that was enough."""
        cdef Py_ssize_t k, batch, count = 0, most = self.rows.count // FEW
        cdef double* own = &self.weights[0]
        cdef const double* weights = &self.at.source.weights[0]
        cdef double wanted
        self.changed.resize(most + SCANNED + 1)
        cdef ptrdiff_t* changed = self.changed.data()
        for batch in range((self.rows.count + SCANNED - 1) // SCANNED):
            k = batch * SCANNED
            count += list_changed(
                k, min(k + SCANNED, self.rows.count), weights, bends, least, own, band,
                changed + count,
            )
            if count > most:
                return False
        if count == 0:
            return True
        self.changes.resize(count)
        for k in range(count):
            wanted = weights[changed[k]] * (bends[changed[k]] + least)
            self.changes[k], own[changed[k]] = wanted - own[changed[k]], wanted
        for batch in range((count + BATCH - 1) // BATCH):
            self.add_changes(batch * BATCH, min(BATCH, count - batch * BATCH))
        self.model.total_weight += add_up(self.changes.data(), count)
        self.describe()
        for k in range(self.model.size):
            if self.model.diagonal[k] < CANCELLED * self.peaks[k]:
                return False
        return True

    cdef int add_changes(self, Py_ssize_t begin, Py_ssize_t count) except -1 nogil:
        cdef Py_ssize_t term, k
        cdef const ptrdiff_t* changed = &self.changed[begin]
        cdef Rows part = self.rows
        self.codes.resize(part.n_factors * count)
        self.numeric.resize(part.n_numeric * count)
        for term in range(part.n_factors):
            for k in range(count):
                self.codes[term * count + k] = part.codes[term * part.stride + changed[k]]
        for term in range(part.n_numeric):
            for k in range(count):
                self.numeric[term * count + k] = part.numeric[term * part.stride + changed[k]]
        part.count = part.stride = count
        part.codes, part.numeric = self.codes.data(), self.numeric.data()
        add_sums(part, &self.changes[begin], self.sums.data())
        return add_products(part, &self.changes[begin], self.products.data())

    cdef void describe(self) noexcept nogil:
        """Set the model's Gram matrix or means, and its diagonal."""
        cdef Py_ssize_t k, row, n_levels = self.at.source.n_levels
        cdef double mean, total = self.model.total_weight
        cdef double* diagonal = self.model.diagonal.data()
        cdef const double* values
        if self.is_tall and self.model.size:
            centre_products(
                self.rows, self.products.data(), self.sums.data(), total, &self.gram[0, 0]
            )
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
