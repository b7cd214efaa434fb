"""One pass over the rows for a GLM's predictor, loss, gradient and curvature."""

cimport cython
from libc.math cimport INFINITY
from libc.string cimport memcpy

from catopt.kernels.packed cimport pack_for_pairs, pack_for_passes
from catopt.kernels.rows cimport rows_of
from catopt.kernels.vectorised cimport add_multiple, add_up, dot, fill, multiply_by, widen_range

import numpy as np


@cython.final
cdef class Likelihood:
    """Likelihood(loss, design, y, capped, weights, offset, constant, is_tall).

    Its value is `constant` plus the weighted losses of `y`. Its derivatives are those for `capped`,
    which is `y` moved slightly inside the family's limits, so that a separated effect stays finite.
    Threads may share it.
    """

    def __init__(
        self, RowLoss loss, design, y, capped, weights, offset, double constant, bint is_tall=False
    ):
        self.loss, self.design, self.constant = loss, design, constant
        self.y, self.capped, self.weights, self.offset = y, capped, weights, offset
        self.rows = rows_of(design.codes, design.starts, design.numeric)
        self.n_levels, self.size = design.n_levels, design.starts[len(design.starts) - 1]
        self.packed = pack_for_passes(self.rows)
        self.merged = pack_for_pairs(self.rows) if is_tall else None


@cython.final
cdef class Evaluation:
    """Evaluation(likelihood, has_gradient): the results at the last point. One per thread."""

    def __init__(self, Likelihood source, bint has_gradient=True):
        self.source, self.has_gradient = source, has_gradient
        self.curvatures = np.empty(source.rows.count)
        self.gradient.resize(source.size)
        self.cells.resize(source.packed.n_cells)
        self.weighted.resize(min(source.loss.chunk, source.rows.count))

    def at(self, const double[::1] beta, double intercept):
        """The loss, and its gradient in the coefficients."""
        if len(beta) != self.source.size:
            raise ValueError("the coefficients have the wrong length")
        with nogil:
            self.evaluate(&beta[0], intercept, False)
        return self.loss, np.array(self.gradient)

    cdef int evaluate(self, const double* beta, double intercept, bint keep_rows) except -1 nogil:
        cdef Rows rows = self.source.rows
        cdef Py_ssize_t k, count, at, begin = 0, chunk = self.weighted.size()
        cdef double[2] extremes = [INFINITY, -INFINITY]
        cdef const double* weights
        cdef double* eta
        cdef double* weighted = self.weighted.data()
        self.eta.resize(rows.count if keep_rows else max(chunk, self.eta.size()))
        self.losses.resize(self.eta.size())
        self.slopes.resize(self.eta.size())
        self.source.packed.spread(beta, self.cells.data())
        if self.has_gradient:
            self.begin_sums(self.gradient.data())
        self.loss = self.slope = self.curvature = 0
        while begin < rows.count:
            count, at = min(chunk, rows.count - begin), begin * keep_rows
            eta, weights = &self.eta[at], &self.source.weights[begin]
            fill(eta, intercept, count)
            self.source.packed.gather(self.cells.data(), begin, count, eta)
            for k in range(rows.n_numeric):
                add_multiple(
                    eta, rows.numeric + k * rows.stride + begin, beta[self.source.n_levels + k],
                    count,
                )
            widen_range(eta, count, extremes)
            if self.source.offset is not None:
                add_multiple(eta, &self.source.offset[begin], 1, count)
            self.source.loss.evaluate(
                count, eta, &self.source.y[begin], &self.source.capped[begin], &self.losses[at],
                &self.slopes[at], &self.curvatures[begin],
            )
            self.loss += dot(&self.losses[at], weights, count)
            self.curvature += dot(&self.curvatures[begin], weights, count)
            memcpy(weighted, &self.slopes[at], count * sizeof(double))
            multiply_by(weighted, weights, count)
            self.slope += add_up(weighted, count)
            if self.has_gradient:
                self.add_sums(weighted, begin, count, self.gradient.data())
            begin += count
        if self.has_gradient:
            self.source.packed.fold(self.sums.data(), self.gradient.data())
        self.loss += self.source.constant
        self.spread = extremes[1] - extremes[0]
        return 0

    cdef int transposed_times(self, const double* values, double* sums) except -1 nogil:
        self.begin_sums(sums)
        self.add_sums(values, 0, self.source.rows.count, sums)
        self.source.packed.fold(self.sums.data(), sums)
        return 0

    cdef int begin_sums(self, double* sums) except -1 nogil:
        cdef Py_ssize_t k
        self.sums.assign(self.source.packed.n_sums, 0)
        for k in range(self.source.n_levels, self.source.size):
            sums[k] = 0
        return 0

    cdef void add_sums(
        self, const double* values, Py_ssize_t begin, Py_ssize_t count, double* sums
    ) noexcept nogil:
        cdef Rows* rows = &self.source.rows
        cdef Py_ssize_t k
        self.source.packed.scatter(values, begin, count, self.sums.data())
        for k in range(rows.n_numeric):
            sums[self.source.n_levels + k] += dot(
                rows.numeric + k * rows.stride + begin, values, count
            )
