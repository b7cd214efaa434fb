"""The L0 block problem at a given shift, and on a given partition."""

from libc.math cimport INFINITY, sqrt
from libcpp.algorithm cimport sort

from catopt.kernels.one_factor.apart cimport MAX_SPECIAL
from catopt.kernels.one_factor.block_penalty cimport NONZERO, ZERO


cdef class L0Levels(BlockPenalty):
    """`partition_at` leaves a partition in `labels` (-1 is zero), and `settle` gives it values."""

    def __init__(self, double lam, double lam0, double ridge):
        self.lam, self.lam0, self.ridge = lam, lam0, ridge
        self.holds_zero = self.is_quadratic = True
        self.enough = INFINITY
        self.segmenter, self.apart_segmenter = Segmenter(), ApartSegmenter()
        self.coarse_segmenter = CoarseSegmenter()

    def price_terms(self, const double[:, ::1] costs):
        """Give each term a row of its own lam, lam0 and ridge."""
        self.by_term.assign(&costs[0, 0], &costs[0, 0] + 3 * costs.shape[0])

    cdef void turn_to(self, Py_ssize_t term) noexcept nogil:
        if not self.by_term.empty():
            self.lam, self.lam0 = self.by_term[3 * term], self.by_term[3 * term + 1]
            self.ridge = self.by_term[3 * term + 2]

    cdef double partition_at(self, Block* block, double shift, bint with_zero) except? -1 nogil:
        """The exact minimum with c = `shift`: paying for a zero cluster, or allowing no zero.

        Means and centres are measured from the shift, so that a large one cancels nothing.
        """
        cdef Py_ssize_t k, position, count = 0
        cdef double weight, ridge, mean, segmented, cost = self.lam if with_zero else 0
        self.keys.resize(block.count)
        for k in range(block.count):
            ridge = self.ridge * block.sizes[k]
            self.keys[k] = (block.linear[k] - ridge * shift) / (block.curvature[k] + ridge)
        self.sort_entries(block.count, self.keys.data(), block.order)

        self.labels.assign(block.count, -1)
        self.entries.resize(block.count)
        self.packed_labels.resize(block.count)
        self.means.resize(block.count)
        self.weights.resize(block.count)
        self.opt_out.resize(block.count)
        self.centres.resize(block.count)
        for position in range(block.count):
            k = block.order[position]
            if block.states[k] == ZERO:
                cost += shift * (block.curvature[k] * shift + 2 * block.linear[k])
                continue
            ridge = self.ridge * block.sizes[k]
            weight, mean = block.curvature[k] + ridge, self.sorted_means[position]
            self.entries[count], self.means[count], self.weights[count] = k, mean, weight
            self.opt_out[count] = weight * (mean + shift) ** 2 - self.lam0 * block.sizes[k]
            cost += ridge * shift * shift - weight * mean * mean + self.lam0 * block.sizes[k]
            if not with_zero or block.states[k] == NONZERO:
                self.opt_out[count] = INFINITY
            count += 1
        if count:
            segmented = self.segment(block, count, with_zero)
            if block.n_apart and cost + segmented < self.enough:
                segmented = self.keep_apart(block, count, segmented)
            cost += segmented
        for position in range(count):
            self.labels[self.entries[position]] = self.packed_labels[position]
        return cost

    cdef int partition_coarsely(self, Block* block, double shift, bint with_zero) except -1 nogil:
        """A good partition at this shift, of single levels with no constraint but a baseline.

        Returns whether it found one.
        """
        cdef Py_ssize_t k, count = 0
        cdef double ridge = self.ridge, lam0 = self.lam0, weight, mean
        self.entries.resize(block.count)
        self.packed_labels.resize(block.count)
        self.means.resize(block.count)
        self.weights.resize(block.count)
        self.opt_out.resize(block.count)
        cdef double* means = self.means.data()
        cdef double* weights = self.weights.data()
        cdef double* opt_out = self.opt_out.data()
        cdef int* entries = self.entries.data()
        cdef const double* curvature = block.curvature
        cdef const double* linear = block.linear
        for k in range(block.count):
            weights[k] = curvature[k] + ridge
            means[k] = (linear[k] - ridge * shift) / weights[k]
        # A level that would not leave zero even for a value of its own is screened out.
        for k in range(block.count):
            weight, mean = weights[k], means[k]
            entries[count], weights[count], means[count] = k, weight, mean
            opt_out[count] = weight * (mean + shift) ** 2 - lam0 if with_zero else INFINITY
            count += (opt_out[count] > 0) & (block.states[k] != ZERO)
        if count and not self.coarse_segmenter.solve(
            count, means, weights, opt_out, self.lam, self.packed_labels.data()
        ):
            return False
        self.labels.assign(block.count, -1)
        for k in range(count):
            self.labels[entries[k]] = self.packed_labels[k]
        return True

    cdef double segment(self, Block* block, Py_ssize_t count, bint with_zero) except? -1 nogil:
        """Segment the packed entries, into two clusters at least if the block must split."""
        cdef Py_ssize_t k
        cdef double cost
        cost = self.segmenter.solve(
            count, self.means.data(), self.weights.data(), self.opt_out.data(), self.lam,
            self.packed_labels.data(), self.centres.data(),
        )
        if not block.must_split:
            return cost
        for k in range(count):
            if self.packed_labels[k] != (-1 if with_zero else 0):
                return cost
        # One cluster is best, so no further cluster pays for itself: the best split has just two.
        return self.best_single_centre(count) if with_zero else self.best_single_cut(count)

    cdef double keep_apart(self, Block* block, Py_ssize_t count, double cost) except? -1 nogil:
        """Segment again until no pair is together. Pairs beyond the DP's limits are relaxed."""
        cdef Py_ssize_t k
        cdef int first, second
        cdef double found
        cdef bint is_broken
        self.positions.resize(block.count)
        for k in range(count):
            self.positions[self.entries[k]] = k
        self.apart_segmenter.n_special = 0
        for _ in range(block.n_apart):
            is_broken = False
            for k in range(block.n_apart):
                first = self.positions[block.apart[2 * k]]
                second = self.positions[block.apart[2 * k + 1]]
                if self.packed_labels[first] == self.packed_labels[second]:
                    is_broken |= self.add_pair(first, second)
            if not is_broken:
                break
            found = self.apart_segmenter.solve(
                count, self.means.data(), self.weights.data(), self.opt_out.data(), self.lam,
                self.packed_labels.data(), self.centres.data(),
            )
            if found == -INFINITY:
                break
            cost = found
        return cost

    cdef bint add_pair(self, int first, int second) noexcept nogil:
        """Make two packed entries special, if there is room."""
        cdef int side, t, count = self.apart_segmenter.n_special
        cdef int[2] places = [first, second]
        for side in range(2):
            t = 0
            while t < count and self.apart_segmenter.special[t] != places[side]:
                t += 1
            if t == MAX_SPECIAL:
                return False
            if t == count:
                self.apart_segmenter.special[t], self.apart_segmenter.conflicts[t] = places[side], 0
                count += 1
            places[side] = t
        self.apart_segmenter.n_special = count
        cdef int* conflicts = self.apart_segmenter.conflicts
        conflicts[places[0]] |= 1 << places[1]
        conflicts[places[1]] |= 1 << places[0]
        return True

    cdef double best_single_centre(self, Py_ssize_t count) except? -1 nogil:
        """The best segmentation with exactly one centre, which at least one point joins."""
        cdef Py_ssize_t k, lone = 0
        cdef pair[double, int] event
        cdef double reach, sign, square = 0, linear = 0, constant = 0, least, centre, total = 0
        self.events.clear()
        for k in range(count):
            total += self.opt_out[k]
            if self.opt_out[k] > self.opt_out[lone]:
                lone = k
            if self.opt_out[k] > 0:
                reach = sqrt(self.opt_out[k] / self.weights[k])
                self.events.push_back(pair[double, int](self.means[k] - reach, -1 - k))
                self.events.push_back(pair[double, int](self.means[k] + reach, k))
        sort(self.events.begin(), self.events.end())
        least, centre = -self.opt_out[lone], self.means[lone]
        for event in self.events:
            sign = 1 if event.second < 0 else -1
            k = max(event.second, -1 - event.second)
            square += sign * self.weights[k]
            linear += sign * self.weights[k] * self.means[k]
            constant += sign * (self.weights[k] * self.means[k] * self.means[k] - self.opt_out[k])
            # Sums that have cancelled to rounding belong to no point.
            if square > 1e-12 * self.weights[k] and constant - linear * linear / square < least:
                least, centre = constant - linear * linear / square, linear / square
        for k in range(count):
            if self.weights[k] * (self.means[k] - centre) ** 2 < self.opt_out[k]:
                self.packed_labels[k] = 0
        if self.opt_out[lone] <= 0:
            self.packed_labels[lone] = 0
        return total + self.lam + least

    cdef double best_single_cut(self, Py_ssize_t count) noexcept nogil:
        """The best segmentation into exactly two clusters, with no point opting out."""
        cdef Py_ssize_t k, cut = 0
        cdef double total = 0, mean = 0, spread = 0, left = 0, linear = 0, gain, most = -1
        for k in range(count - 1, -1, -1):
            self.centres[k] = total  # the weight to the right of k, free of cancellation
            total += self.weights[k]
            mean += self.weights[k] * self.means[k]
        mean /= total
        for k in range(count):
            spread += self.weights[k] * (self.means[k] - mean) ** 2
            left += self.weights[k]
            linear += self.weights[k] * (self.means[k] - mean)
            if k + 1 < count:
                gain = linear * linear * total / (left * self.centres[k])
                if gain > most:
                    most, cut = gain, k
        for k in range(count):
            self.packed_labels[k] = k > cut
        return spread - max(most, 0.0) + 2 * self.lam

    cdef double settle(self, Block* block, double* out) except? -1 nogil:
        """Give `labels` its best values, shift and zero cluster. Returns the block's objective."""
        cdef Py_ssize_t k, n_slots = 1, zero = -1, pinned = -1
        cdef double quadratic = 0, linear = 0, gain = 0, size = 0
        cdef double shrink, weight, cost, least = INFINITY
        cdef double shift = 0, own_quadratic, own_linear
        cdef Cluster* cluster
        for k in range(block.count):
            n_slots = max(n_slots, self.labels[k] + 2)
        self.clusters.assign(n_slots, Cluster(0, 0, 0, False, False))
        for k in range(block.count):
            cluster = &self.clusters[self.labels[k] + 1]
            cluster.curvature += block.curvature[k]
            cluster.linear += block.linear[k]
            cluster.size += block.sizes[k]
            cluster.has_nonzero |= block.states[k] == NONZERO
            if block.states[k] == ZERO:
                pinned = self.labels[k] + 1
        # With no zero cluster the objective is quadratic·c² − 2·linear·c − gain, plus the counts.
        self.settled_penalty = 0
        for k in range(n_slots):
            cluster = &self.clusters[k]
            if cluster.size > 0:
                weight = cluster.curvature + self.ridge * cluster.size
                shrink = self.ridge * cluster.size / weight
                quadratic += cluster.curvature * shrink
                linear -= cluster.linear * shrink
                gain += cluster.linear * cluster.linear / weight
                size += cluster.size
                self.settled_penalty += self.lam
        for k in range(n_slots):
            cluster = &self.clusters[k]
            if cluster.size == 0 or cluster.has_nonzero or (pinned >= 0 and k != pinned):
                continue
            # Ties go to the cluster with more levels, then to the heavier one.
            if self.ridge == 0:
                if zero < 0 or cluster.size > self.clusters[zero].size or (
                    cluster.size == self.clusters[zero].size
                    and cluster.curvature > self.clusters[zero].curvature * (1 + 1e-9)
                ):
                    zero, shift = k, -cluster.linear / cluster.curvature
                    least = -gain - self.lam0 * cluster.size
                continue
            weight = cluster.curvature + self.ridge * cluster.size
            own_quadratic = quadratic + cluster.curvature * cluster.curvature / weight
            own_linear = linear - cluster.linear * cluster.curvature / weight
            cost = cluster.linear * cluster.linear / weight - gain - self.lam0 * cluster.size
            if own_quadratic > 0:
                cost -= own_linear * own_linear / own_quadratic
            if cost < least:
                zero, least, shift = k, cost, own_linear / own_quadratic if own_quadratic > 0 else 0
        if pinned < 0 and (zero < 0 or self.ridge > 0):
            cost = -gain - (linear * linear / quadratic if quadratic > 0 else 0)
            if zero < 0 or cost < least - 1e-14 * gain:
                zero, least, shift = -1, cost, linear / quadratic if quadratic > 0 else 0

        least += self.settled_penalty + self.lam0 * size
        self.settled_shift = shift
        for k in range(n_slots):
            cluster = &self.clusters[k]
            if k == zero or cluster.size == 0:
                cluster.linear = 0
                continue
            weight = cluster.curvature + self.ridge * cluster.size
            cluster.linear = (cluster.linear + cluster.curvature * shift) / weight
            self.settled_penalty += cluster.size * (self.lam0 + self.ridge * cluster.linear ** 2)
        for k in range(block.count):
            out[k] = self.clusters[self.labels[k] + 1].linear
        return least
