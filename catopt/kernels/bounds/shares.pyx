"""Each level's share u of the curvature, such that R = Q − blockdiag V(u) is positive definite.

V(u) = diag(u) − uuᵀ/Σu for a factor, and u for one number. A shift of a factor changes neither Q
nor V, so its reference level is left out of R. Every u is confirmed by a Cholesky factorisation.
"""

from libc.math cimport log, sqrt
from libcpp.vector cimport vector

from catopt.kernels.bounds cimport lapack
from catopt.kernels.bounds.variables cimport FACTOR, Part, Variables
from catopt.kernels.clock cimport Watch, expired, start_watch

import numpy as np


cdef class Shares:
    """Shares(variables, slack), where R is to stay above `slack` times the levels' weights."""

    cdef Variables variables
    cdef Py_ssize_t count, order
    cdef vector[int] members  # the variables that have a share
    cdef vector[int] rows  # each member's row of R, or -1 for a reference
    cdef vector[int] starts  # of each part among the members
    cdef vector[signed char] is_factor
    cdef vector[double] weights, scales, base, factor, trial_factor, inverse, products
    cdef vector[double] values, trial, direction, traces, means
    cdef double log_det, trial_log_det

    def __init__(self, Variables variables, double slack):
        cdef Py_ssize_t a, b, k, n_curved
        cdef size_t j
        cdef Part* part
        cdef const double* source
        self.variables = variables
        with nogil:
            for j in range(variables.parts.size()):
                part, n_curved = &variables.parts[j], 0
                for k in range(part.first, part.first + part.count):
                    n_curved += variables.is_curved[k]
                if n_curved <= (part.kind == FACTOR):
                    continue
                self.starts.push_back(self.members.size())
                self.is_factor.push_back(part.kind == FACTOR)
                for k in range(part.first, part.first + part.count):
                    if variables.is_curved[k]:
                        self.members.push_back(k)
                        self.rows.push_back(-1 if k == part.reference else self.order)
                        self.order += k != part.reference
                        self.weights.push_back(variables.weights[k])
                        self.scales.push_back(1 / sqrt(variables.weights[k]))
            self.count = self.members.size()
            self.starts.push_back(self.count)
            self.base.resize(self.order * self.order)
            for a in range(self.count):
                if self.rows[a] < 0:
                    continue
                source = &variables.curved_form[self.members[a] * variables.size]
                for b in range(self.count):
                    if self.rows[b] >= 0:
                        self.base[self.rows[a] * self.order + self.rows[b]] = (
                            source[self.members[b]] * self.scales[a] * self.scales[b]
                        )
                self.base[self.rows[a] * (self.order + 1)] -= slack
            self.trial.resize(self.count)

    def start(self, const double[::1] known):
        """Start from the shares that are `known` (positive), or from less. Returns whether any fit.

        New shares may have to be tiny, so they are lowered first, to spare the known ones.
        """
        cdef Py_ssize_t a, turn, n_known = 0
        cdef double[9] ladder = [1, 0.9, 0.6, 0.3, 0.1, 1e-2, 1e-3, 1e-5, 1e-7]
        cdef double old, new
        cdef bint fits = False
        with nogil:
            for a in range(self.count):
                n_known += known[self.members[a]] > 0
            for turn in range(14 if 0 < n_known < self.count else 9):
                old = new = ladder[max(turn - 5 * (0 < n_known < self.count), 0)]
                if 0 < n_known < self.count:
                    old, new = 0.8 * old, 0.1 ** min(turn + 1, 7)
                for a in range(self.count):
                    self.trial[a] = old * known[self.members[a]]
                    if not self.trial[a] > 0:
                        self.trial[a] = new * self.weights[a]
                fits = self.fits()
                if fits:
                    self.accept()
                    break
        return fits

    @property
    def per_variable(self):
        """The shares. A factor's only curved group gets its weight: V is zero for any share."""
        cdef Py_ssize_t k
        result = np.empty(self.variables.size)
        cdef double[::1] view = result
        for k in range(self.variables.size):
            view[k] = self.variables.weights[k] * self.variables.is_curved[k]
        for k in range(self.count):
            view[self.members[k]] = self.values[k]
        return result

    cdef bint fits(self) noexcept nogil:
        """Factor R at `trial`."""
        cdef Py_ssize_t a, b
        cdef size_t j
        cdef double total, own
        cdef double* row
        self.trial_factor = self.base
        for j in range(self.is_factor.size()):
            total = 0
            for a in range(self.starts[j], self.starts[j + 1]):
                total += self.trial[a]
            for a in range(self.starts[j], self.starts[j + 1]):
                if self.rows[a] < 0:
                    continue
                row = &self.trial_factor[self.rows[a] * self.order]
                row[self.rows[a]] -= self.trial[a] / self.weights[a]
                own = self.is_factor[j] * self.trial[a] * self.scales[a] / total
                for b in range(a, self.starts[j + 1]):
                    if self.rows[b] >= 0:
                        row[self.rows[b]] += own * self.trial[b] * self.scales[b]
        if lapack.cholesky(self.order, self.trial_factor.data()):
            return False
        self.trial_log_det = 0
        for a in range(self.order):
            self.trial_log_det += 2 * log(self.trial_factor[a * (self.order + 1)])
        return self.trial_log_det == self.trial_log_det

    cdef void accept(self) noexcept nogil:
        self.values, self.log_det = self.trial, self.trial_log_det
        self.factor.swap(self.trial_factor)

    def improve(self, const double[::1] importance, int steps, int most, double seconds):
        """Newton steps on Σ importance·(log u − u/3w) + barrier·log det R.

        "The shares" in docs/bounds.md explains each term. After the first `steps`, up to `most` in
        all are taken while they still gain much.
        """
        cdef Watch watch = start_watch(seconds)
        cdef int taken
        cdef double gain
        with nogil:
            for taken in range(most if self.count else 0):
                gain = 0 if expired(&watch) else self.step(&importance[0])
                if gain <= (0.03 * self.count if taken + 1 >= steps else 0):
                    break

    cdef int find_products(self) except -1 nogil:
        """B·R⁻¹·Bᵀ, scaled by √u on both sides, where B centres each factor by its shares."""
        cdef Py_ssize_t a, b, n = self.count
        cdef size_t j
        cdef double total, own
        cdef double* row
        self.inverse = self.factor
        lapack.invert_cholesky(self.order, self.inverse.data())
        self.products.assign(n * n, 0)
        for a in range(n):
            if self.rows[a] < 0:
                continue
            row = &self.inverse[self.rows[a] * self.order]
            for b in range(a, n):
                if self.rows[b] >= 0:
                    own = row[self.rows[b]] * self.scales[a] * self.scales[b]
                    self.products[a * n + b] = self.products[b * n + a] = own
        for j in range(self.is_factor.size()):
            if not self.is_factor[j]:
                continue
            total = 0
            self.means.assign(n, 0)
            for a in range(self.starts[j], self.starts[j + 1]):
                total += self.values[a]
                row, own = &self.products[a * n], self.values[a]
                for b in range(n):
                    self.means[b] += own * row[b]
            total = 1 / total
            for a in range(self.starts[j], self.starts[j + 1]):
                row = &self.products[a * n]
                for b in range(n):
                    row[b] -= self.means[b] * total
            for b in range(n):
                row, own = &self.products[b * n], 0
                for a in range(self.starts[j], self.starts[j + 1]):
                    own += self.values[a] * row[a]
                for a in range(self.starts[j], self.starts[j + 1]):
                    row[a] -= own * total
        for a in range(n):
            self.means.resize(n)
            self.means[a] = sqrt(self.values[a])
        for a in range(n):
            row, own = &self.products[a * n], self.means[a]
            for b in range(n):
                row[b] *= own * self.means[b]
        return 0

    cdef double step(self, const double* importance) except? -1 nogil:
        """One step, in relative changes of the shares. Returns the gain that Newton promised."""
        cdef Py_ssize_t a, n = self.count
        cdef double own, change, gain, promised = 0, length = 1, slope = 0, second = 0
        cdef double pull = 0, push = 0  # of the objective and of the barrier, on all shares at once
        self.find_products()
        self.traces.resize(n)
        self.direction.resize(n)
        for a in range(n):
            self.traces[a] = self.products[a * (n + 1)]
            pull += importance[self.members[a]] * (1 - self.values[a] / (3 * self.weights[a]))
            push += self.traces[a]
        # Weaken the barrier gradually, or the steps get short. At pull / push it would balance the
        # objective and hold the shares still.
        cdef double barrier = max(0.7 * pull / push, 0.03)
        for a in range(n * n):
            self.products[a] *= barrier * self.products[a]
        for a in range(n):
            own = importance[self.members[a]]
            self.products[a * (n + 1)] += own
            self.means[a] = own * (1 - self.values[a] / (3 * self.weights[a]))
            self.direction[a] = self.means[a] = self.means[a] - barrier * self.traces[a]
        if lapack.cholesky(n, self.products.data()):
            return 0
        lapack.solve_cholesky(n, self.products.data(), self.direction.data())
        for a in range(n):
            change = self.direction[a]
            promised += self.means[a] * change
            slope += self.traces[a] * change
            second -= importance[self.members[a]] * change * change
            length = min(length, 1 / max(-1.5 * change, 1.0))
        second = max(second + promised, 0.0) / barrier  # that of −log det R along the direction
        if not promised > 1e-4 * n:
            return 0

        for _ in range(12):
            gain = 0
            for a in range(n):
                change = length * self.direction[a]
                self.trial[a] = self.values[a] * (1 + change)
                gain += importance[self.members[a]] * (
                    log(1 + change) - change * self.values[a] / (3 * self.weights[a])
                )
            if self.fits():
                change = self.trial_log_det - self.log_det
                # A step to the very edge would leave the next ones no room.
                if gain + barrier * change > 0 and (
                    change + length * (slope + length * second / 2) > -1
                ):
                    self.accept()
                    return promised
            length *= 0.5
        return 0
