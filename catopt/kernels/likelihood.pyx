"""One pass over the rows for a GLM's predictor, loss, gradient and curvature."""

cimport cython
from libc.math cimport INFINITY, exp, fabs, log
from libc.string cimport memcpy

from catopt.kernels.losses cimport exponentiate
from catopt.kernels.passes cimport prefetch
from catopt.kernels.rows cimport rows_of
from catopt.kernels.vectorised cimport add_multiple, add_up, dot, multiply_by, widen_range

import numpy as np

# Below this size of a predictor, no product of exponentials leaves the range of a double.
cdef double SAFE = 250


@cython.final
cdef class Likelihood:
    """Likelihood(loss, design, y, aim, weights, offset, constant). Threads may share it.

    Its value is `constant` plus the weighted losses of `y`. Its derivatives are those for `aim`.
    """

    def __init__(self, RowLoss loss, design, y, aim, weights, offset, double constant):
        cdef Py_ssize_t factor, first, count
        self.loss, self.design, self.constant = loss, design, constant
        self.y, self.aim, self.weights, self.offset = y, aim, weights, offset
        self.rows = rows_of(design.codes, design.starts, design.numeric)
        self.n_levels, self.size = design.n_levels, design.starts[len(design.starts) - 1]
        self.packed = PackedCodes()
        self.packed.clear(self.rows.count)
        # The largest first, so that the small ones fill the room that those leave.
        for factor in np.argsort(-np.diff(design.starts[: self.rows.n_factors + 1]), kind="stable"):
            first = self.rows.starts[factor]
            count = self.rows.starts[factor + 1] - first
            self.packed.add(self.rows.codes + factor * self.rows.stride, count, NULL, first, count)
        with nogil:
            self.packed.pack()
        self.largest_offset = INFINITY
        if loss.is_exponential and self.rows.n_numeric == 0:
            self.sum_responses()

    cdef sum_responses(self):
        weighted, aimed = np.multiply(self.weights, self.y), np.multiply(self.weights, self.aim)
        self.y_sums = self.design.transposed_times(weighted)
        self.aim_sums = self.design.transposed_times(aimed)
        self.y_total, self.aim_total, self.largest_offset = weighted.sum(), aimed.sum(), 0
        if self.offset is not None:
            self.y_offset, self.largest_offset = weighted @ self.offset, np.abs(self.offset).max()
            self.exposures.assign(&self.offset[0], &self.offset[0] + self.rows.count)
            exponentiate(self.exposures.data(), self.rows.count)


@cython.final
cdef class Evaluation:
    """Evaluation(likelihood, has_gradient): the results at the last point. One per thread."""

    def __init__(self, Likelihood source, bint has_gradient=True):
        self.source, self.has_gradient, self.keeps_rows = source, has_gradient, not has_gradient
        self.gradient.resize(source.size)
        self.cells.resize(source.packed.n_cells)
        self.weighted.resize(min(source.loss.chunk, source.rows.count))

    def at(self, const double[::1] beta, double intercept):
        """The loss, and its gradient in the coefficients."""
        if len(beta) != self.source.size:
            raise ValueError("the coefficients have the wrong length")
        with nogil:
            self.evaluate(&beta[0], intercept)
        return self.loss, np.array(self.gradient)

    cdef int evaluate(self, const double* beta, double intercept) except -1 nogil:
        cdef Rows rows = self.source.rows
        cdef Py_ssize_t k, count, at, ahead, begin = 0, chunk = self.weighted.size()
        cdef double[2] extremes = [INFINITY, -INFINITY]
        cdef const double* weights
        cdef double* eta
        cdef double* weighted = self.weighted.data()
        self.bends.resize(rows.count)
        if not self.keeps_rows and self.source.largest_offset + self.reach(beta, intercept) < SAFE:
            return self.multiply_out(beta, intercept)
        self.eta.resize(rows.count if self.keeps_rows else max(chunk, self.eta.size()))
        self.losses.resize(self.eta.size())
        self.slopes.resize(self.eta.size())
        self.source.packed.spread(beta, self.cells.data())
        if self.has_gradient:
            self.begin_sums(self.gradient.data())
        self.loss = self.slope = self.bend = 0
        while begin < rows.count:
            count, at = min(chunk, rows.count - begin), begin * self.keeps_rows
            eta, weights = &self.eta[at], &self.source.weights[begin]
            for k in range(count):
                eta[k] = intercept
            prefetch(&self.source.y[begin], count * sizeof(double))
            if self.source.offset is not None:
                prefetch(&self.source.offset[begin], count * sizeof(double))
            self.source.packed.gather(self.cells.data(), begin, count, eta)
            prefetch(&self.source.aim[begin], count * sizeof(double))
            for k in range(rows.n_numeric):
                add_multiple(
                    eta, rows.numeric + k * rows.stride + begin, beta[self.source.n_levels + k],
                    count,
                )
            widen_range(eta, count, extremes)
            if self.source.offset is not None:
                add_multiple(eta, &self.source.offset[begin], 1, count)
            prefetch(weights, count * sizeof(double))
            self.source.loss.evaluate(
                count, eta, &self.source.y[begin], &self.source.aim[begin], &self.losses[at],
                &self.slopes[at], &self.bends[begin],
            )
            self.loss += dot(&self.losses[at], weights, count)
            self.bend += dot(&self.bends[begin], weights, count)
            memcpy(weighted, &self.slopes[at], count * sizeof(double))
            multiply_by(weighted, weights, count)
            self.slope += add_up(weighted, count)
            ahead = min(chunk, rows.count - begin - count)
            prefetch(self.bends.data() + begin + count, ahead * sizeof(double))
            self.source.packed.read_ahead(begin + count, ahead)
            if self.has_gradient:
                self.add_sums(weighted, begin, count, self.gradient.data())
            begin += count
        if self.has_gradient:
            self.source.packed.fold(self.sums.data(), self.gradient.data())
        self.loss += self.source.constant
        self.spread = extremes[1] - extremes[0]
        return 0

    cdef double reach(self, const double* beta, double intercept) noexcept nogil:
        """The largest size that a part of the factors' predictor can have."""
        cdef Py_ssize_t factor, k
        cdef double largest, total = fabs(intercept)
        for factor in range(self.source.rows.n_factors):
            largest = 0
            for k in range(self.source.rows.starts[factor], self.source.rows.starts[factor + 1]):
                largest = max(largest, fabs(beta[k]))
                total += 0 * beta[k]  # a NaN stays
            total += largest
        return total

    cdef int multiply_out(self, const double* beta, double intercept) except -1 nogil:
        """For exp(eta) − y·eta on factors alone, a pass that takes no exponential and reads no y.

        Each mean is a product of cells, and the responses count only through their sums.
        """
        cdef Py_ssize_t k, count, begin = 0, n_rows = self.source.rows.count
        cdef double[2] extremes = [INFINITY, -INFINITY]
        cdef double base = exp(intercept)
        cdef double* weighted = self.weighted.data()
        cdef double* means
        self.source.packed.spread(beta, self.cells.data())
        exponentiate(self.cells.data(), self.cells.size())
        self.begin_sums(self.gradient.data())
        self.bend = 0
        while begin < n_rows:
            count, means = min(<Py_ssize_t>self.weighted.size(), n_rows - begin), &self.bends[begin]
            for k in range(count):
                means[k] = base
            prefetch(&self.source.weights[begin], count * sizeof(double))
            if not self.source.exposures.empty():
                prefetch(&self.source.exposures[begin], count * sizeof(double))
            self.source.packed.gather_factors(self.cells.data(), begin, count, means)
            widen_range(means, count, extremes)
            if not self.source.exposures.empty():
                multiply_by(means, &self.source.exposures[begin], count)
            memcpy(weighted, means, count * sizeof(double))
            multiply_by(weighted, &self.source.weights[begin], count)
            self.bend += add_up(weighted, count)
            self.add_sums(weighted, begin, count, self.gradient.data())
            begin += count
        self.source.packed.fold(self.sums.data(), self.gradient.data())
        add_multiple(self.gradient.data(), self.source.aim_sums.data(), -1, self.source.size)
        self.slope = self.bend - self.source.aim_total
        self.loss = self.source.constant + self.bend - self.source.y_offset - (
            intercept * self.source.y_total
            + dot(beta, self.source.y_sums.data(), self.source.size)
        )
        self.spread = log(extremes[1] / extremes[0])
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
