"""`L0Fusion` on one factor: the search over the shift, quick for descent, rigorous for bounds."""

from libc.math cimport INFINITY, sqrt
from libc.string cimport memchr
from libcpp.algorithm cimport sort

from catopt.kernels.one_factor.block_penalty cimport NONZERO, ZERO, Block
from catopt.kernels.clock cimport Watch, expired, start_watch
from catopt.kernels.distinct cimport list_distinct
from catopt.kernels.one_factor.l0_levels cimport L0Levels
from catopt.kernels.vectorised cimport add_up, are_all, dot, fill, free_gain

import numpy as np

cdef extern from * nogil:
    """
    namespace catopt {
    CATOPT_VECTORISED double price_levels(
        const double* values, const double* sizes, Index count, double lam0, double ridge
    ) {
        return sum_over(count, [=](Index k) {
            return sizes[k] * ((values[k] != 0 ? lam0 : 0) + ridge * values[k] * values[k]);
        });
    }

    CATOPT_VECTORISED double gain_at(
        const double* curvature, const double* linear, const double* sizes, Index count,
        double shift, double lam0, double ridge
    ) {
        return sum_over(count, [=](Index k) {
            const double pull = linear[k] + curvature[k] * shift;
            const double gain = pull * pull / (curvature[k] + ridge * sizes[k]) - lam0 * sizes[k];
            return (gain < 0 ? 0 : gain) - curvature[k] * shift * shift;
        });
    }
    }
    """
    double price_levels "catopt::price_levels"(...) noexcept
    double gain_at "catopt::gain_at"(...) noexcept

cdef enum:
    # A search that stops here still returns a valid, slightly lower, bound.
    MAX_SHIFTS = 600
    # From here on, descent solves a factor on a histogram of its levels.
    MANY_LEVELS = 128


cdef Interval bounded(double low, double high, double at_low, double at_high, double sag) \
        noexcept nogil:
    """For a G that is at least its chord − sag·t·(1 − t), where t runs from 0 to 1."""
    cdef double rise = at_high - at_low, fraction
    if sag <= abs(rise):
        return Interval(low, high, at_low, at_high, min(at_low, at_high), 0.5 * (low + high))
    fraction = 0.5 * (1 - rise / sag)
    return Interval(
        low, high, at_low, at_high, at_low - sag * fraction * fraction,
        low + (high - low) * min(max(fraction, 0.05), 0.95),
    )


cdef bint has_state(Block* block, signed char state) noexcept nogil:
    return memchr(block.states, state, block.count) != NULL


cdef bint is_constrained(Block* block) noexcept nogil:
    """Whether the factor has to be used."""
    return block.must_split or block.n_apart > 0 or has_state(block, NONZERO)


cdef class L0Block(L0Levels):
    """L0Block(lam, lam0, ridge)"""

    cdef double value(
        self, Py_ssize_t count, const double* values, const double* sizes
    ) except? -1 nogil:
        if are_all(values, 0, count):
            return self.lam
        cdef double paid = price_levels(values, sizes, count, self.lam0, self.ridge)
        list_distinct(values, count, self.slots, self.scratch, NULL)
        return paid + self.lam * max(self.scratch.size(), 1)

    cdef double try_shift(self, Block* block, double shift, bint with_zero, double* out) \
            except? -1 nogil:
        """Bound the minimum at this shift, and keep its partition if it is the best so far."""
        cdef double at_shift
        self.enough = self.best_cost + self.lam if block.n_apart else INFINITY
        at_shift = self.partition_at(block, shift, with_zero)
        if not at_shift >= self.enough:
            self.keep_partition(block, out)
        return at_shift

    cdef int guess_at(self, Block* block, double shift, bint with_zero, double* out) \
            except -1 nogil:
        """`try_shift` for descent, which needs no bound."""
        if block.count < MANY_LEVELS or self.shape != NULL or not self.partition_coarsely(
            block, shift, with_zero
        ):
            self.try_shift(block, shift, with_zero, out)
            return 0
        return self.keep_partition(block, out)

    cdef int keep_partition(self, Block* block, double* out) except -1 nogil:
        cdef Py_ssize_t k
        self.trial.resize(block.count)
        cdef double cost = self.settle(block, self.trial.data())
        if block.must_split:
            # At a poor shift the levels can all join one centre and leave zero empty.
            for k in range(1, block.count):
                if self.labels[k] != self.labels[0]:
                    break
            else:
                return 0
        if cost < self.best_cost:
            self.best_cost, self.best_shift = cost, self.settled_shift
            self.best_penalty = self.settled_penalty
            for k in range(block.count):
                out[k] = self.trial[k]
        return 0

    cdef double begin(self, Block* block, double* out) noexcept nogil:
        """Start from the unused factor. Returns the most that any fit can take off the loss."""
        self.best_cost, self.best_shift, self.best_penalty = self.lam, 0, self.lam
        fill(out, 0, block.count)
        return free_gain(block.curvature, block.linear, block.count)

    cdef bint may_gain(self, Block* block, double shift) noexcept nogil:
        """Whether a fit at this shift could beat the unused factor. Needs no sort."""
        return self.lam < gain_at(
            block.curvature, block.linear, block.sizes, block.count, shift, self.lam0, self.ridge
        )

    cdef double improve(self, Block* block, const double* current, double* out) except? -1 nogil:
        cdef double step, gain = self.begin(block, out)
        if gain <= self.lam + self.lam0:
            return self.lam
        cdef double total = add_up(block.curvature, block.count)
        cdef double shift = dot(block.curvature, current, block.count) / total
        cdef bint pinned = has_state(block, ZERO)
        cdef bint used = not are_all(current, 0, block.count)
        if not pinned and (
            self.lam0 == 0
            or self.ridge > 0 and self.lam0 * block.count < min(gain - self.lam, 2 * self.lam)
        ):
            self.guess_at(block, shift, False, out)
        if pinned or self.lam0 > 0:
            if self.may_gain(block, shift):
                self.guess_at(block, shift, True, out)
            # An unused factor may want its zero cluster off-centre.
            step = 0.7 * sqrt(gain / total)
            for _ in range(2):
                step = -step
                if not used and self.best_cost == self.lam and self.may_gain(block, step):
                    self.guess_at(block, step, True, out)
        return self.best_penalty

    cdef int try_near(self, Block* block, bint pinned, double* out) except -1 nogil:
        """Try the shift of `block.near`, with a zero cluster if that has one."""
        cdef Py_ssize_t k
        cdef double total = 0, shift = 0
        cdef bint has_zero = False
        for k in range(block.count):
            total += block.curvature[k]
            shift += block.curvature[k] * block.near[k]
            has_zero |= block.near[k] == 0
        shift = shift / total if total > 0 else 0
        self.try_shift(block, shift, pinned or (has_zero and self.lam0 > 0), out)
        return 0

    cdef double minimise_near(self, Block* block, double* out) except? -1 nogil:
        cdef double gain = self.begin(block, out)
        if is_constrained(block):
            self.best_cost = self.best_penalty = INFINITY
        elif gain <= self.lam + self.lam0:
            return self.lam
        self.try_near(block, has_state(block, ZERO), out)
        return self.best_penalty

    cdef double minimise(
        self, Block* block, double tolerance, double* out, double* paid
    ) except? -1 nogil:
        cdef double bound = INFINITY, gain = self.begin(block, out)
        cdef bint pinned = has_state(block, ZERO)
        paid[0] = self.lam
        if is_constrained(block):
            self.best_cost = self.best_penalty = INFINITY
        elif gain <= self.lam + self.lam0:
            return self.lam
        if block.near != NULL:
            self.try_near(block, pinned, out)
        tolerance = max(tolerance, 1e-14 * self.explained(block))
        # Without lam0, zero is a value like any other. Without a ridge, moving a cluster to zero
        # costs nothing, so with lam0 every optimum has one, if the states allow that.
        if pinned or self.lam0 > 0:
            bound = self.search_shifts(block, True, tolerance, out)
        if not pinned and (self.lam0 == 0 or self.ridge > 0 or has_state(block, NONZERO)):
            bound = min(bound, self.search_shifts(block, False, tolerance, out))
        paid[0] = self.best_penalty
        return min(bound, self.best_cost)

    cdef double explained(self, Block* block) noexcept nogil:
        """The size of the sums that cancel in a partition's cost."""
        cdef Py_ssize_t k
        cdef double total = 0
        for k in range(block.count):
            total += block.linear[k] ** 2 / (block.curvature[k] + self.ridge * block.sizes[k])
        return total

    cdef double quadratic_on(
        self, Block* block, bint with_zero, double low, double high
    ) noexcept nogil:
        """The most curvature in the shift that the best partition can have within [low, high].

        That is the ridge's, and the zero cluster's. An entry is in that only if it would not gain
        by standing alone.
        """
        cdef Py_ssize_t k
        cdef double total = 0, quadratic = 0, nearest, weight
        for k in range(block.count):
            total += block.curvature[k]
            quadratic += self.ridge * block.sizes[k]
            if not with_zero or block.states[k] == NONZERO:
                continue
            nearest = max(
                block.linear[k] + block.curvature[k] * low,
                min(block.linear[k] + block.curvature[k] * high, 0.0),
            )
            weight = block.curvature[k] + self.ridge * block.sizes[k]
            if block.states[k] == ZERO or nearest * nearest <= 1.000001 * weight * (
                self.lam + self.lam0 * block.sizes[k]
            ):
                quadratic += block.curvature[k]
        return min(quadratic, total)

    cdef int add_interval(
        self, Block* block, bint with_zero, double low, double high, double at_low, double at_high
    ) except -1 nogil:
        """G − quadratic·c² is concave, so G ≥ its chord − quadratic·(c − low)·(high − c)."""
        cdef double quadratic = self.quadratic_on(block, with_zero, low, high)
        self.intervals.push_back(bounded(low, high, at_low, at_high, quadratic * (high - low) ** 2))
        return 0

    cdef double search_shifts(self, Block* block, bint with_zero, double tolerance, double* out) \
            except? -1 nogil:
        """A proved lower bound on the minimum over all shifts."""
        cdef Py_ssize_t k
        cdef double low = 0, high = 0, reach = 0
        for k in range(block.count):
            reach = max(reach, abs(block.linear[k]) / block.sizes[k])
            if block.curvature[k] > 0:
                low = min(low, -block.linear[k] / block.curvature[k])
                high = max(high, -block.linear[k] / block.curvature[k])
            else:
                low, high = -INFINITY, INFINITY
        if self.ridge > 0:
            low, high = max(low, -reach / self.ridge), min(high, reach / self.ridge)
        if are_all(block.curvature, 0, block.count):  # then the shift does not enter the cost
            low = high = 0
        if low == high or self.quadratic_on(block, with_zero, low, high) == 0 and not with_zero:
            return self.try_shift(block, 0, with_zero, out)
        return self.search_between(block, with_zero, low, high, tolerance, out)

    cdef double search_between(
        self, Block* block, bint with_zero, double low, double high, double tolerance, double* out
    ) except? -1 nogil:
        """The same over these shifts, by best-first bisection."""
        cdef Py_ssize_t k, weakest, evaluations = 0
        cdef double middle = self.best_shift, at_middle, at_end
        cdef Interval split
        cdef Watch watch = start_watch(INFINITY)
        watch.deadline = self.deadline or INFINITY
        if not low < middle < high:
            middle = 0 if low <= 0 <= high else 0.5 * (low + high)
        at_middle = self.try_shift(block, middle, with_zero, out)
        self.intervals.clear()
        at_end = self.try_shift(block, low, with_zero, out)
        self.add_interval(block, with_zero, low, middle, at_end, at_middle)
        at_end = self.try_shift(block, high, with_zero, out)
        self.add_interval(block, with_zero, middle, high, at_middle, at_end)
        while True:
            weakest = 0
            for k in range(<Py_ssize_t>self.intervals.size()):
                if self.intervals[k].bound < self.intervals[weakest].bound:
                    weakest = k
            split = self.intervals[weakest]
            evaluations += 1
            if not split.bound < self.best_cost - tolerance or evaluations > MAX_SHIFTS:
                return split.bound
            if expired(&watch):
                return split.bound
            middle = self.best_shift
            if not abs(2 * middle - split.low - split.high) < 0.999 * (split.high - split.low):
                middle = split.weakest
            at_middle = self.try_shift(block, middle, with_zero, out)
            self.intervals[weakest] = self.intervals.back()
            self.intervals.pop_back()
            self.add_interval(block, with_zero, split.low, middle, split.at_low, at_middle)
            self.add_interval(block, with_zero, middle, split.high, at_middle, split.at_high)

    cdef void differentiate(
        self,
        Py_ssize_t count,
        const double* values,
        const double* sizes,
        double* slope,
        double* second,
        double* coupling,
    ) noexcept nogil:
        cdef Py_ssize_t k
        for k in range(count):
            slope[k] += 2 * self.ridge * sizes[k] * values[k]
            second[k] += 2 * self.ridge * sizes[k]

    cdef double origin(
        self, Py_ssize_t count, const double* values, const double* weights
    ) except? -1 nogil:
        """The value of the largest cluster, if there is no zero yet and no ridge to forbid it."""
        cdef Py_ssize_t k, run = 0, longest = 0
        cdef double commonest = 0
        for k in range(count):
            if values[k] == 0 or values[k] != values[k] or self.ridge > 0:
                return 0
        self.scratch.assign(values, values + count)
        sort(self.scratch.begin(), self.scratch.end())
        for k in range(count):
            run = run + 1 if k and self.scratch[k] == self.scratch[k - 1] else 1
            if run > longest:
                longest, commonest = run, self.scratch[k]
        return commonest

    cdef double minimise_scalar(self, double curvature, double linear) noexcept nogil:
        curvature += self.ridge
        if curvature > 0 and linear * linear > self.lam0 * curvature:
            return linear / curvature
        return 0

    cdef double scalar_value(self, double value) noexcept nogil:
        return self.lam0 + self.ridge * value * value if value != 0 else 0

    cdef void differentiate_scalar(
        self, double value, double* slope, double* second
    ) noexcept nogil:
        slope[0] += 2 * self.ridge * value
        second[0] += 2 * self.ridge

    def fuse(self, const double[::1] means, const double[::1] weights):
        """The exact minimiser of Σ weights·(β − means)² + penalty, with no shift."""
        cdef Py_ssize_t k, count = means.shape[0]
        cdef double[::1] linear = np.multiply(means, weights), sizes = np.ones(count)
        cdef double[::1] out = np.zeros(count)
        cdef signed char[::1] states = np.zeros(count, np.int8)
        cdef int[::1] order = np.arange(count, dtype=np.intc)
        cdef Block block = Block(
            count, &weights[0], &linear[0], &sizes[0], &states[0], &order[0], False, 0, NULL,
            NULL,
        )
        cdef double cost, least = INFINITY
        cdef int with_zero
        with nogil:
            for with_zero in range(self.lam0 > 0, -1, -1):
                self.partition_at(&block, 0, with_zero)
                self.trial.assign(count, 0)
                for k in range(count):
                    if self.labels[k] >= 0:
                        self.trial[k] = self.centres[self.labels[k]]
                # Scored from the values, since the partition's own cost cancels large sums.
                cost = self.value(count, self.trial.data(), &sizes[0])
                for k in range(count):
                    cost += weights[k] * (self.trial[k] - means[k]) ** 2
                if cost < least:
                    least = cost
                    for k in range(count):
                        out[k] = self.trial[k]
        return np.asarray(out)

    def fuse_sorted(self, const double[::1] means, const double[::1] weights):
        """The ClusterLearn paper's inexact answer: the best that is monotone in the means."""
        total = np.add(weights, self.ridge)
        targets = np.multiply(means, weights) / total
        order = np.argsort(targets, kind="stable")
        cdef double[:, ::1] columns = np.array(
            [targets[order], total[order], (total * targets**2 - self.lam0)[order], total]
        )
        cdef int[::1] labels = np.zeros(len(order), np.intc)
        with nogil:
            self.segmenter.solve_sorted(
                labels.shape[0], &columns[0, 0], &columns[1, 0], &columns[2, 0], self.lam,
                &labels[0], &columns[3, 0],
            )
        targets[order] = np.append(columns[3], 0.0)[labels]
        return targets
