"""`L0Fusion` on an unordered factor with at most so many clusters.

At a fixed shift the least cost is convex in the number of clusters. So some higher price gives
just the number that is allowed, and every higher price gives a lower bound.
"""

from libc.math cimport INFINITY
from libcpp.algorithm cimport sort

from catopt.kernels.one_factor.block_penalty cimport ZERO, Shape


cdef class CappedBlock(L0Block):
    """CappedBlock(lam, lam0, ridge), which is an `L0Block` while it has no shape."""

    cdef double minimise(
        self, Block* block, double tolerance, double* out, double* paid
    ) except? -1 nogil:
        """The search without the cap is much quicker, and often meets it."""
        cdef const Shape* shape = self.shape
        self.shape = NULL
        cdef double bound = L0Block.minimise(self, block, tolerance, out, paid)
        self.shape = shape
        if shape == NULL:
            return bound
        self.scratch.assign(out, out + block.count)
        sort(self.scratch.begin(), self.scratch.end())
        cdef Py_ssize_t k, clusters = 1
        for k in range(1, block.count):
            clusters += self.scratch[k] != self.scratch[k - 1]
        if clusters <= shape.max_clusters:
            return bound
        return max(bound, L0Block.minimise(self, block, tolerance, out, paid))

    cdef double quadratic_on(
        self, Block* block, bint with_zero, double low, double high
    ) noexcept nogil:
        """Under a cap, an entry may be at zero even though it would gain by standing alone."""
        cdef Py_ssize_t k
        cdef double total = 0
        if self.shape == NULL or not with_zero:
            return L0Block.quadratic_on(self, block, with_zero, low, high)
        for k in range(block.count):
            total += block.curvature[k]
        return total

    cdef double partition_at(self, Block* block, double shift, bint with_zero) except? -1 nogil:
        if self.shape == NULL:
            return L0Block.partition_at(self, block, shift, with_zero)
        cdef double cost, lam = self.lam, enough = self.enough
        cdef double bound = L0Block.partition_at(self, block, shift, with_zero)
        cdef int n, cap = self.shape.max_clusters, n_fewer = 0
        cdef int n_more = self.count_clusters(block, with_zero)
        cdef double price = lam, loss_fewer = 0, loss_more = bound - lam * n_more
        cdef Py_ssize_t k, count = 0
        if n_more <= cap or bound >= enough:
            return bound
        for k in range(block.count):
            count += block.states[k] != ZERO
        for k in range(count):  # more than any cluster can gain
            price += 2 * self.weights[k] * (self.means[k] ** 2 + (self.means[k] + shift) ** 2)
        self.more, price = self.packed_labels, price or 1
        while n_fewer < cap:
            self.lam, self.enough = price, enough + (price - lam) * cap
            cost = L0Block.partition_at(self, block, shift, with_zero)
            self.lam, self.enough, n = lam, enough, self.count_clusters(block, with_zero)
            bound = max(bound, cost - (price - lam) * cap - 1e-15 * price * cap)
            if bound >= enough or n_fewer == 0 and n > cap:  # the search's pairs may need more
                self.enough = -INFINITY
                return bound
            if not n_fewer < n < n_more:
                self.splice(count, cap - with_zero)
                break
            if n <= cap:
                n_fewer, loss_fewer, self.fewer = n, cost - price * n, self.packed_labels
            else:
                n_more, loss_more, self.more = n, cost - price * n, self.packed_labels
            price = max((loss_fewer - loss_more) / (n_more - n_fewer), lam)
        self.find_centres(count, self.packed_labels)
        for k in range(<Py_ssize_t>self.sums.size()):
            self.centres[k] = self.sums[k]
        for k in range(count):
            self.labels[self.entries[k]] = self.packed_labels[k]
        return bound

    cdef int count_clusters(self, Block* block, bint with_zero) noexcept nogil:
        cdef int label, last = -1
        for label in self.labels:
            last = max(last, label)
        return last + 1 + with_zero

    cdef int find_centres(self, Py_ssize_t count, vector[int]& labels) except -1 nogil:
        """Leave each cluster's mean in `sums`."""
        cdef Py_ssize_t k
        cdef double part
        self.sums.clear()
        self.totals.clear()
        for k in range(count):
            if labels[k] >= <int>self.sums.size():
                self.sums.resize(labels[k] + 1, 0)
                self.totals.resize(labels[k] + 1, 0)
            if labels[k] >= 0:
                self.totals[labels[k]] += self.weights[k]
                part = self.weights[k] / self.totals[labels[k]]
                self.sums[labels[k]] += part * (self.means[k] - self.sums[labels[k]])
        return 0

    cdef double assign(self, Py_ssize_t count, vector[double]& centres) noexcept nogil:
        """Label each entry by its nearest centre, unless zero is cheaper. Returns the cost."""
        cdef Py_ssize_t k
        cdef size_t t
        cdef double own, least, total = 0
        for k in range(count):
            least, self.packed_labels[k] = self.opt_out[k], -1
            for t in range(centres.size()):
                own = self.weights[k] * (self.means[k] - centres[t]) ** 2
                if own < least:
                    least, self.packed_labels[k] = own, t
            total += least
        return total

    cdef int splice(self, Py_ssize_t count, size_t wanted) except -1 nogil:
        """`fewer` and `more` tie, and then so does the start of one with the end of the other."""
        cdef vector[double] ends[2]
        cdef vector[double] centres, best
        cdef size_t side, taken
        cdef double cost, least
        self.find_centres(count, self.fewer)
        ends[0] = best = self.sums
        self.find_centres(count, self.more)
        ends[1], least = self.sums, self.assign(count, best)
        for side in range(2):
            sort(ends[side].begin(), ends[side].end())
        for side in range(2):
            for taken in range(min(wanted, ends[side].size()) + 1):
                if wanted - taken <= ends[1 - side].size():
                    centres.assign(ends[side].begin(), ends[side].begin() + taken)
                    centres.insert(
                        centres.end(), ends[1 - side].end() - (wanted - taken), ends[1 - side].end()
                    )
                    cost = self.assign(count, centres) + self.lam * (wanted - ends[0].size())
                    if cost <= least:
                        least, best = cost, centres
        self.assign(count, best)
        return 0
