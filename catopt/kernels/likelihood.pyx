"""One pass over the rows for a GLM's predictor, loss, gradient and curvature."""

cimport cython
from libc.math cimport INFINITY, exp, fabs, log
from libc.string cimport memcpy

from catopt.kernels.losses cimport exponentiate
from catopt.kernels.packed cimport CHUNK, pack_for_pairs, pack_for_passes
from catopt.kernels.passes cimport prefetch
from catopt.kernels.rows cimport rows_of
from catopt.kernels.vectorised cimport (
    add_multiple, add_up, divide_by, dot, fill, multiply_by, widen_range,
)

import numpy as np

# Below this size of a predictor, no product of exponentials leaves the range of a double.
cdef double SAFE = 250


@cython.final
cdef class Likelihood:
    """Likelihood(loss, design, y, aim, weights, offset, constant, is_tall).

    Its value is `constant` plus the weighted losses of `y`. Its derivatives are those for `aim`.
    Threads may share it.
    """

    def __init__(
        self, RowLoss loss, design, y, aim, weights, offset, double constant, bint is_tall=False
    ):
        self.loss, self.design, self.constant = loss, design, constant
        self.y, self.aim, self.weights, self.offset = y, aim, weights, offset
        self.rows = rows_of(design.codes, design.starts, design.numeric)
        self.n_levels, self.size = design.n_levels, design.starts[len(design.starts) - 1]
        self.packed = pack_for_passes(self.rows)
        self.merged = pack_for_pairs(self.rows) if is_tall else None
        self.largest_offset = INFINITY
        if loss.is_exponential and self.rows.n_numeric == 0:
            self.sum_responses(aim is y)

    cdef sum_responses(self, bint is_aimed_at_y):
        weighted = np.multiply(self.weights, self.y)
        self.aim_sums = self.y_sums = self.design.transposed_times(weighted)
        self.aim_total = self.y_total = weighted.sum()
        if not is_aimed_at_y:
            aimed = np.multiply(self.weights, self.aim)
            self.aim_sums, self.aim_total = self.design.transposed_times(aimed), aimed.sum()
        self.volumes, self.largest_offset = self.weights, 0
        if self.offset is not None:
            self.y_offset, self.largest_offset = weighted @ self.offset, np.abs(self.offset).max()
            self.volumes = np.exp(np.minimum(self.offset, SAFE)) * self.weights


@cython.final
cdef class Evaluation:
    """Evaluation(likelihood, has_gradient): the results at the last point. One per thread."""

    def __init__(self, Likelihood source, bint has_gradient=True):
        self.source, self.has_gradient, self.keeps_rows = source, has_gradient, not has_gradient
        self.drift = Drift(source.rows.count)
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
        if not self.keeps_rows and self.source.largest_offset < SAFE:
            if self.source.largest_offset + self.reach(beta, intercept) < SAFE:
                return self.multiply_out(beta, intercept)
        self.has_bends, self.drift.is_complete = True, False
        self.bends.resize(rows.count)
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
            fill(eta, intercept, count)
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

        Each mean is a product of cells, and the responses count only through their sums. Memory
        is what limits it, so it keeps only the curvatures that have drifted.
        """
        cdef Py_ssize_t count, begin = 0, n_rows = self.source.rows.count
        cdef double[2] extremes = [INFINITY, -INFINITY]
        cdef double* weighted = self.weighted.data()
        cdef const double* volumes = &self.source.volumes[0]
        self.source.packed.spread(beta, self.cells.data())
        exponentiate(self.cells.data(), self.cells.size())
        self.begin_sums(self.gradient.data())
        self.drift.begin()
        self.bend, self.base, self.has_bends = 0, exp(intercept), False
        while begin < n_rows:
            count = min(CHUNK, n_rows - begin)
            if self.drift.is_complete:
                prefetch(self.drift.used + begin, count * sizeof(double))
            fill(weighted, self.base, count)
            self.source.packed.multiply_and_scatter(
                self.cells.data(), begin, count, weighted, volumes + begin, self.sums.data()
            )
            widen_range(weighted, count, extremes)
            multiply_by(weighted, volumes + begin, count)
            self.bend += add_up(weighted, count)
            self.drift.scan(weighted, begin, count)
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

    cdef const double* curvatures(self) except NULL nogil:
        """`bends`, which `multiply_out` leaves to be found here."""
        cdef Py_ssize_t count, begin = 0, n_rows = self.source.rows.count
        cdef double* bends
        self.bends.resize(n_rows)
        while begin < n_rows and not self.has_bends:
            count, bends = min(CHUNK, n_rows - begin), &self.bends[begin]
            prefetch(&self.source.volumes[begin], count * sizeof(double))
            prefetch(&self.source.weights[begin], count * sizeof(double))
            fill(bends, self.base, count)
            self.source.packed.gather_factors(self.cells.data(), begin, count, bends)
            multiply_by(bends, &self.source.volumes[begin], count)
            divide_by(bends, &self.source.weights[begin], count)
            begin += count
        self.has_bends = True
        return self.bends.data()

    cdef double curvature(self, Py_ssize_t row) noexcept nogil:
        """One of `curvatures`."""
        cdef double mean = self.base
        if self.has_bends:
            return self.bends[row]
        self.source.packed.gather_factors(self.cells.data(), row, 1, &mean)
        return mean * self.source.volumes[row] / self.source.weights[row]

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
