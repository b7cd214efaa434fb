"""Coefficients on a quadratic loss, and the refit of their values on the current partition.

The objective is scale·loss + penalty. On a fixed partition it is a quadratic in the cluster values
(near the current point, for `Scope`), which conjugate gradients minimise without forming a matrix.
"""

from libcpp.algorithm cimport sort

from catopt.kernels.clock cimport expired
from catopt.kernels.distinct cimport list_distinct
from catopt.kernels.passes cimport scatter_add
from catopt.kernels.quadratic cimport Clusters
from catopt.kernels.vectorised cimport are_all


cdef class Fit:
    cdef double objective(self) noexcept nogil:
        cdef double paid, total = self.scale * max(self.loss, 0.0)
        for paid in self.paid:
            total += paid
        return total

    cdef bint is_used(self, Py_ssize_t term) noexcept nogil:
        cdef Py_ssize_t first = self.model.starts[term]
        return not are_all(&self.beta[first], 0, self.model.starts[term + 1] - first)

    cdef int add_clusters(self, Py_ssize_t term) except -1 nogil:
        """Append the term's distinct values in rising order, with their sizes and weights."""
        cdef Py_ssize_t k, first = self.model.starts[term], base = self.values.size()
        cdef Py_ssize_t count = self.model.starts[term + 1] - first
        cdef int* labels = &self.cluster_of[first]
        cdef bint holds_zero = self.penalty.holds_zero and self.kinds[term] == PENALIZED
        list_distinct(&self.beta[first], count, self.slots, self.found, labels)
        self.distinct.clear()
        for k in range(<Py_ssize_t>self.found.size()):
            self.distinct.push_back(pair[double, int](self.found[k], k))
        sort(self.distinct.begin(), self.distinct.end())
        for k in range(<Py_ssize_t>self.distinct.size()):
            self.slots[self.distinct[k].second] = k
            self.values.push_back(self.distinct[k].first)
            self.held.push_back(holds_zero & (self.distinct[k].first == 0))
        self.sizes.resize(self.values.size(), 0)
        self.weights.resize(self.values.size(), 0)
        for k in range(count):
            labels[k] = self.slots[labels[k]]
        scatter_add(labels, self.ones.data(), count, &self.sizes[base], self.found.size())
        scatter_add(
            labels, &self.model.diagonal[first], count, &self.weights[base], self.found.size()
        )
        for k in range(count):
            labels[k] += base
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
                    extra = max(self.second[k], 0.0)
                    inverse = 1 / (self.weights[k] + extra)
                    self.smoothed[k] = self.remainder[k] * inverse
                    along += self.weights[k] * self.smoothed[k]
                    slack += self.weights[k] * extra * inverse
            if self.terms[index] >= self.model.n_factors or slack < 1e-9 * self.model.total_weight:
                along, slack = 0, 1
            for k in range(first, end):
                if not self.held[k]:
                    self.smoothed[k] += (
                        along / slack * self.weights[k]
                        / (self.weights[k] + max(self.second[k], 0.0))
                    )
                    product += self.smoothed[k] * self.remainder[k]
        return product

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
            self.second[k] /= 2 * self.scale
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
            self.model.multiply(self.direction.data(), self.image.data())
            bent = plain = 0
            for k in range(count):
                entry = self.image[k] + self.second[k] * self.direction[k]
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
        self.held.clear()
        self.first_cluster.assign(1, 0)
        for term in range(self.model.n_terms):
            if self.kinds[term] != NESTED and not self.frozen[term] and self.is_used(term):
                if self.model.diagonal[self.model.starts[term]] > 0:
                    self.add_clusters(term)
        if self.terms.empty():
            return 0
        self.neg_gradients.resize(self.values.size())
        self.model.group(
            Clusters(
                self.terms.size(), self.terms.data(), self.first_cluster.data(),
                self.cluster_of.data(), self.weights.data(),
            ),
            self.neg_gradients.data(),
        )
        self.slope.assign(self.values.size(), 0)
        self.second.assign(self.values.size(), 0)
        self.coupling.assign(self.values.size(), 0)
        for index in range(<Py_ssize_t>self.terms.size()):
            term, first = self.terms[index], self.first_cluster[index]
            if self.kinds[term] == UNPENALIZED:
                continue
            self.penalty.turn_to(term)
            if term >= self.model.n_factors:
                self.penalty.differentiate_scalar(
                    self.values[first], &self.slope[first], &self.second[first]
                )
            else:
                self.penalty.differentiate(
                    self.first_cluster[index + 1] - first, &self.values[first], &self.sizes[first],
                    &self.slope[first], &self.second[first], &self.coupling[first],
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
                self.penalty.turn_to(term)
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
            for k in range(self.model.starts[term], self.model.starts[term + 1]):
                self.beta[k] = self.direction[self.cluster_of[k]]
            self.paid[term] = self.image[index]
        for k in range(count):
            self.step[k] = self.direction[k] - self.values[k]
        self.model.move_clusters(self.step.data())
        self.changes += 1
        self.loss -= fall
        self.is_blocked = lower >= 0
        return max(gain, 0.0)
