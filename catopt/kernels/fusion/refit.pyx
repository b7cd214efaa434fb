"""Coefficients on a quadratic loss, and the refit of their values on the current partition.

The objective is scale·loss + penalty. On a fixed partition it is a quadratic in the cluster values
(near the current point, for `Scope`), which conjugate gradients minimise without forming a matrix.
"""

from libc.stdint cimport uint64_t
from libc.string cimport memcpy
from libcpp.algorithm cimport sort

from catopt.kernels.clock cimport expired


cdef class Fit:
    cdef double objective(self) noexcept nogil:
        cdef double paid, total = self.scale * max(self.loss, 0.0)
        for paid in self.paid:
            total += paid
        return total

    cdef bint is_used(self, Py_ssize_t term) noexcept nogil:
        cdef Py_ssize_t k
        for k in range(self.model.starts[term], self.model.starts[term + 1]):
            if self.beta[k] != 0:
                return True
        return False

    cdef int add_clusters(self, Py_ssize_t term) except -1 nogil:
        """Append the term's distinct values in rising order, with their sizes and sums."""
        cdef Py_ssize_t k, cluster, first = self.model.starts[term], base = self.values.size()
        cdef Py_ssize_t count = self.model.starts[term + 1] - first
        cdef const double* neg_gradients = self.model.neg_gradient(term)
        cdef uint64_t bits = 0, slot, mask = 3
        cdef double value
        cdef bint holds_zero = self.penalty.holds_zero and self.kinds[term] == PENALIZED
        # Clusters are few, so hashing finds them faster than sorting the levels would.
        while mask < <uint64_t>(2 * count):
            mask = 2 * mask + 1
        self.slots.assign(mask + 1, -1)
        self.distinct.clear()
        for k in range(first, first + count):
            value = self.beta[k] + 0.0
            memcpy(&bits, &value, sizeof(double))
            slot = (bits * 0x9E3779B97F4A7C15ULL) >> 36 & mask
            while self.slots[slot] >= 0 and self.distinct[self.slots[slot]].first != value:
                slot = (slot + 1) & mask
            if self.slots[slot] < 0:
                self.slots[slot] = self.distinct.size()
                self.distinct.push_back(pair[double, int](value, self.distinct.size()))
            self.cluster_of[k] = self.slots[slot]
        sort(self.distinct.begin(), self.distinct.end())
        for k in range(<Py_ssize_t>self.distinct.size()):
            value = self.distinct[k].first
            self.slots[self.distinct[k].second] = base + k
            self.values.push_back(value)
            self.held.push_back(holds_zero & (value == 0))
        self.sizes.resize(self.values.size(), 0)
        self.weights.resize(self.values.size(), 0)
        self.neg_gradients.resize(self.values.size(), 0)
        for k in range(count):
            cluster = self.cluster_of[first + k] = self.slots[self.cluster_of[first + k]]
            self.sizes[cluster] += 1
            self.weights[cluster] += self.model.diagonal[first + k]
            self.neg_gradients[cluster] += neg_gradients[k]
        self.terms.push_back(term)
        self.first_cluster.push_back(self.values.size())
        return 0

    cdef double precondition(self) noexcept nogil:
        """Solve each term's own block (a diagonal less rank one) for `remainder`."""
        cdef size_t index
        cdef Py_ssize_t k, first, end
        cdef double extra, inverse, along, slack, product = 0
        for index in range(self.terms.size()):
            first, end = self.first_cluster[index], self.first_cluster[index + 1]
            along = slack = 0
            for k in range(first, end):
                if self.held[k]:
                    self.smoothed[k] = 0
                    slack += self.weights[k]
                else:
                    extra = max(self.bend[k], 0.0)
                    inverse = 1 / (self.weights[k] + extra)
                    self.smoothed[k] = self.remainder[k] * inverse
                    along += self.weights[k] * self.smoothed[k]
                    slack += self.weights[k] * extra * inverse
            if self.terms[index] >= self.model.n_factors or slack < 1e-9 * self.model.total_weight:
                along, slack = 0, 1
            for k in range(first, end):
                if not self.held[k]:
                    self.smoothed[k] += (
                        along / slack * self.weights[k] / (self.weights[k] + max(self.bend[k], 0.0))
                    )
                    product += self.smoothed[k] * self.remainder[k]
        return product

    cdef void multiply(self) noexcept nogil:
        """`image` ← the clusters' Gram matrix times `direction`."""
        cdef Py_ssize_t k
        cdef int term
        for term in self.terms:
            for k in range(self.model.starts[term], self.model.starts[term + 1]):
                self.flat[k] = self.direction[self.cluster_of[k]]
        self.model.multiply(self.terms, self.flat.data(), self.product.data())
        for k in range(<Py_ssize_t>self.image.size()):
            self.image[k] = 0
        for term in self.terms:
            for k in range(self.model.starts[term], self.model.starts[term + 1]):
                self.image[self.cluster_of[k]] += self.product[k]

    cdef int newton_step(self, double precision, double fraction) except -1 nogil:
        """Find `step`, and `moved` = Gram·step. Works in units of the loss.

        Stops once an iteration promises less than `precision`, or `fraction` of the gain so far.
        """
        cdef Py_ssize_t k, iteration, count = self.values.size()
        cdef double enough, fit, previous, bent, plain, length, entry, gained = 0
        self.step.assign(count, 0)
        self.moved.assign(count, 0)
        self.remainder.resize(count)
        self.smoothed.resize(count)
        self.image.resize(count)
        for k in range(count):
            self.bend[k] /= 2 * self.scale
            self.coupling[k] /= 2 * self.scale
            self.remainder[k] = self.neg_gradients[k] - self.slope[k] / (2 * self.scale)
        fit = self.precondition()
        self.direction = self.smoothed
        for iteration in range(min(3 * count + 5, 1000)):
            # A few clusters converge at once, and then equal partitions give equal fits.
            if fraction == 0 and count <= 64 and iteration < 10:
                enough = min(precision, 1e-22 * self.objective() / self.scale)
            else:
                enough = max(precision, fraction * gained)
            if not fit > enough or expired(&self.watch):
                break
            self.multiply()
            bent = plain = 0
            for k in range(count):
                entry = self.image[k] + self.bend[k] * self.direction[k]
                if k > 0:
                    entry += self.coupling[k - 1] * self.direction[k - 1]
                if k + 1 < count:
                    entry += self.coupling[k] * self.direction[k + 1]
                self.smoothed[k] = entry
                bent += entry * self.direction[k]
                plain += self.weights[k] * self.direction[k] * self.direction[k]
            # A flat direction is aliasing, and a concave one leaves the region of the model.
            if not bent > 1e-13 * plain:
                break
            length = fit / bent
            gained += length * fit
            for k in range(count):
                self.step[k] += length * self.direction[k]
                self.moved[k] += length * self.image[k]
                self.remainder[k] -= length * self.smoothed[k]
            previous, fit = fit, self.precondition()
            for k in range(count):
                self.direction[k] = self.smoothed[k] + fit / previous * self.direction[k]
        return gained > 0

    cdef void take_shape(self, Py_ssize_t term) noexcept nogil:
        """Hold the penalty to this term's shape, until its `shape` is cleared."""
        if self.shapes[term].entries.size() or self.shapes[term].max_clusters:
            self.penalty.shape = &self.shapes[term]

    cdef double price_clusters(self, Py_ssize_t index) except? -1 nogil:
        """The penalty of a factor whose clusters have the values in `direction`."""
        cdef Py_ssize_t k, term = self.terms[index], first = self.first_cluster[index]
        cdef Py_ssize_t start = self.model.starts[term], end = self.model.starts[term + 1]
        if self.shapes[term].entries.empty():
            return self.penalty.value(
                self.first_cluster[index + 1] - first, &self.direction[first], &self.sizes[first]
            )
        for k in range(start, end):
            self.flat[k] = self.direction[self.cluster_of[k]]
        self.take_shape(term)
        cdef double paid = self.penalty.value(end - start, &self.flat[start], self.ones.data())
        self.penalty.shape = NULL
        return paid

    cdef double longest_step(self, int* first, int* second) noexcept nogil:
        """How much of `step` keeps every direction, and the two clusters that meet there."""
        cdef Py_ssize_t k, start
        cdef int term, lower, upper, sign
        cdef double gap, fall, length = 1
        for term in self.terms:
            start, sign = self.model.starts[term], self.shapes[term].direction
            for k in range(start + 1, start + <int>self.shapes[term].entries.size() * (sign != 0)):
                lower, upper = self.cluster_of[k - 1], self.cluster_of[k]
                gap = sign * (self.values[upper] - self.values[lower])
                fall = sign * (self.step[lower] - self.step[upper])
                if gap < length * fall:
                    length, first[0], second[0] = gap / fall, lower, upper
        return length

    cdef double refit(self, double precision, double fraction) except? -1 nogil:
        """Refit the values of all used terms together. Returns the fall in the objective."""
        cdef double gain = self.step_once(precision, fraction)
        while self.is_blocked:  # each time, there is one cluster fewer
            gain += self.step_once(precision, fraction)
        return gain

    cdef double step_once(self, double precision, double fraction) except? -1 nogil:
        cdef Py_ssize_t k, index, first, count, term
        cdef int lower = -1, upper = -1
        cdef double along = 0, bent = 0, length, gain = 0, fall = 0
        self.is_blocked = False
        self.terms.clear()
        self.values.clear()
        self.sizes.clear()
        self.weights.clear()
        self.neg_gradients.clear()
        self.held.clear()
        self.first_cluster.assign(1, 0)
        for term in range(self.model.n_terms):
            if self.kinds[term] != NESTED and not self.frozen[term] and self.is_used(term):
                if self.model.diagonal[self.model.starts[term]] > 0:
                    self.add_clusters(term)
        self.slope.assign(self.values.size(), 0)
        self.bend.assign(self.values.size(), 0)
        self.coupling.assign(self.values.size(), 0)
        for index in range(<Py_ssize_t>self.terms.size()):
            term, first = self.terms[index], self.first_cluster[index]
            if self.kinds[term] == UNPENALIZED:
                continue
            if term >= self.model.n_factors:
                self.penalty.differentiate_scalar(
                    self.values[first], &self.slope[first], &self.bend[first]
                )
            else:
                self.penalty.differentiate(
                    self.first_cluster[index + 1] - first, &self.values[first], &self.sizes[first],
                    &self.slope[first], &self.bend[first], &self.coupling[first],
                )
        if not self.newton_step(precision / self.scale, fraction):
            return 0

        count = self.values.size()
        for k in range(count):
            along += self.step[k] * self.neg_gradients[k]
            bent += self.step[k] * self.moved[k]
        length = self.longest_step(&lower, &upper)
        # The step may cross a kink of the penalty, so it is judged on the true objective.
        for _ in range(4):
            for k in range(count):
                self.direction[k] = self.values[k] + length * self.step[k]
            if lower >= 0:
                self.direction[lower] *= not self.held[upper]
                self.direction[upper] = self.direction[lower]
            fall = length * (2 * along - length * bent)
            gain = self.scale * fall
            for index in range(<Py_ssize_t>self.terms.size()):
                term, first = self.terms[index], self.first_cluster[index]
                if self.kinds[term] == UNPENALIZED:
                    self.image[index] = 0
                elif term >= self.model.n_factors:
                    self.image[index] = self.penalty.scalar_value(self.direction[first])
                else:
                    self.image[index] = self.price_clusters(index)
                gain += self.paid[term] - self.image[index]
            if gain > -1e-14 * self.objective():
                break
            length, lower = 0.4 * length, -1
        else:
            return 0

        for index in range(<Py_ssize_t>self.terms.size()):
            term = self.terms[index]
            first = self.model.starts[term]
            for k in range(first, self.model.starts[term + 1]):
                self.change[k - first] = self.direction[self.cluster_of[k]] - self.beta[k]
                self.beta[k] = self.direction[self.cluster_of[k]]
            self.model.move(term, self.change.data())
            self.paid[term] = self.image[index]
        self.loss -= fall
        self.is_blocked = lower >= 0
        return max(gain, 0.0)
