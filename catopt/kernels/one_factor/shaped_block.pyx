"""`L0Fusion` on one factor of any shape. For an ordered one, this is the search over the shift.

"The shift of an ordered factor" in docs/bounds.md derives its bounds, and defines rebates.
"""

from libc.math cimport INFINITY, NAN, sqrt
from libcpp.algorithm cimport sort
from libcpp.utility cimport pair
from libcpp.vector cimport vector

from catopt.kernels.one_factor.bands cimport Bands, Cost
from catopt.kernels.one_factor.block_penalty cimport NONZERO, ZERO, Block, Shape, block_loss
from catopt.kernels.one_factor.capped_block cimport CappedBlock
from catopt.kernels.one_factor.l0_block cimport Interval, bounded, has_state
from catopt.kernels.one_factor.l0_levels cimport Cluster

import numpy as np

# The bound on a block that no solution fits. An infinite one would be taken for a lack of time.
cdef double IMPOSSIBLE = 1e250
# A ridge above this fraction of the curvature confines the shift, so rebates would save nothing.
cdef double SLIGHT_RIDGE = 0.03


cdef struct Totals:  # over a block's entries
    double curvature
    double size
    double ridge


cdef class ShapedBlock(CappedBlock):
    """ShapedBlock(lam, lam0, ridge), which is an `L0Block` while it has no shape."""

    cdef Bands bands
    cdef double tolerance  # of the search in hand

    def __cinit__(self):
        self.bands = Bands()

    cdef inline bint is_ordered(self) noexcept nogil:
        return self.shape != NULL and self.shape.entries.size() > 0

    cdef double value(
        self, Py_ssize_t count, const double* values, const double* sizes
    ) except? -1 nogil:
        """Infinite if the values break the shape of an ordered factor."""
        if not self.is_ordered():
            return CappedBlock.value(self, count, values, sizes)
        cdef const Shape* shape = self.shape
        cdef Py_ssize_t k, n_bands = 1 + shape.n_cuts
        cdef double own, before = values[shape.entries[0]], paid = 0, share = 0
        cdef bint is_alone = shape.missing >= 0 and shape.is_whole, is_split = False
        for k in range(<Py_ssize_t>shape.entries.size()):
            own = values[shape.entries[k]]
            if own != before:
                if share < shape.min_share or shape.direction * (own - before) < 0:
                    return INFINITY
                n_bands, share, is_split = n_bands + (not shape.is_cut[k]), 0, True
            share, before = share + shape.shares[k], own
            is_alone = is_alone and values[shape.missing] != own
        n_bands += is_alone
        if is_split and share < shape.min_share or is_alone and not shape.may_stand_alone:
            return INFINITY
        if 0 < shape.max_clusters < n_bands:
            return INFINITY
        for k in range(count):
            if values[k] != 0 or shape.states != NULL and shape.states[k] == NONZERO:
                paid += sizes[k] * (self.lam0 + self.ridge * values[k] * values[k])
        return paid + self.lam * max(n_bands, 1 + shape.must_split)

    cdef double price(self, Block* block, double shift, double sag, double rate) except? -1 nogil:
        """Give the runs their costs at this shift, and return the cost that no choice changes.

        For `add_interval`, each cost is lowered by `sag` times its curvature in the shift. That
        curvature assumes that the nonzero values move by `rate` for each unit of shift.
        """
        cdef const Shape* shape = self.shape
        cdef Py_ssize_t run, k, count = shape.entries.size()
        cdef double ridge, free, sign = shape.direction or 1, fixed = 0
        cdef bint has_zero = self.lam0 > 0 or has_state(block, ZERO), is_counted = False
        cdef Cost* cost
        self.bands.costs.resize(count + (shape.missing >= 0))
        for run in range(<Py_ssize_t>self.bands.costs.size()):
            k, cost = shape.entries[run] if run < count else shape.missing, &self.bands.costs[run]
            cost.at_zero = block.curvature[k] * (shift * shift - sag) + 2 * block.linear[k] * shift
            if block.states[k] == ZERO:  # this entry alone can hold several runs
                fixed += 0 if is_counted else cost.at_zero
                cost[0], is_counted = Cost(1, 0, INFINITY, 0, 0), True
                continue
            ridge = self.ridge * block.sizes[k]
            cost.weight, cost.value, cost.rebate = block.curvature[k] + ridge, 0, 0
            cost.mean = sign * (block.linear[k] - ridge * shift) / cost.weight
            free = ridge * shift * shift - cost.weight * cost.mean * cost.mean
            free -= sag * (block.curvature[k] * rate * rate + ridge * (1 - rate) * (1 - rate))
            fixed += free + self.lam0 * block.sizes[k]
            # Under a direction, a band that must be nonzero can still come as close as it likes to
            # a neighbour at zero. So it may sit at zero, but still pays lam0.
            cost.at_zero -= free + self.lam0 * block.sizes[k] * (block.states[k] != NONZERO)
            if not has_zero or block.states[k] == NONZERO and shape.direction == 0:
                cost.at_zero = INFINITY
        return fixed

    cdef double least(self, double fixed, double low, double high) except? -1 nogil:
        """The minimum of the costs that `price` has set.

        A band next to one at zero counts as in order if it is so at some shift in [low, high].
        """
        cdef double sign = self.shape.direction or 1
        low, high = min(-sign * low, -sign * high), max(-sign * low, -sign * high)
        return min(fixed + self.bands.solve(self.shape, self.lam, low, high), IMPOSSIBLE)

    cdef double at_shift(self, Block* block, double shift, double low, double high) \
            except? -1 nogil:
        return self.least(self.price(block, shift, 0, 0), low, high)

    cdef double with_rebate(
        self, Block* block, double shift, double low, double high
    ) except? -1 nogil:
        """The minimum with lam0 refunded to each band that a shift in [low, high] puts at zero.

        A real solution has only one shift, so it is refunded no more. Without a ridge, this is
        therefore a lower bound for the whole interval.
        """
        cdef size_t run, count = self.shape.entries.size()
        cdef Py_ssize_t k
        cdef double cost = self.price(block, shift, 0, 0)
        for run in range(self.bands.costs.size()):
            k = self.shape.entries[run] if run < count else self.shape.missing
            self.bands.costs[run].at_zero = INFINITY
            self.bands.costs[run].rebate = self.lam0 * block.sizes[k] * (block.states[k] != NONZERO)
        return self.least(cost, low, high)

    cdef int divide_rebates(
        self, Block* block, double reach, pair[double, double]* part, double* out
    ) except -1 nogil:
        """After `with_rebate`, offer a real solution, and choose where to split the interval.

        The solution puts the band with the largest rebate at zero. `part` is set to the shifts
        within `reach` of that solution's, if no other band had a rebate. If several had, it is one
        shift with about half of the rebates on each side. If none had, it is NaN.
        """
        cdef size_t run, t, largest = 0
        cdef double value, middle = NAN, sign = self.shape.direction or 1, rest = 0, below = 0
        cdef vector[pair[double, double]] rebates = vector[pair[double, double]](
            self.bands.values.size()
        )
        for run in range(self.bands.labels.size()):
            t = self.bands.labels[run]
            value = rebates[t].first = self.bands.values[t]
            if self.bands.zero_low <= value <= self.bands.zero_high:
                rebates[t].second += self.bands.costs[run].rebate
                rest += self.bands.costs[run].rebate
                largest = t if rebates[t].second > rebates[largest].second else largest
        if rest == 0:
            part.first = part.second = NAN
            return self.offer_bands(block, self.best_shift, True, out)
        self.bands.values[largest] = NAN
        cdef double shift = -sign * rebates[largest].first
        self.offer_bands(block, shift, True, out)
        sort(rebates.begin(), rebates.end())
        for t in range(rebates.size()):
            if rebates[t].second > 0:
                if below > 0 and (middle != middle or 2 * below + rebates[t].second < rest):
                    middle = -sign * 0.5 * (value + rebates[t].first)
                below, value = below + rebates[t].second, rebates[t].first
        if middle == middle:
            shift, reach = middle, 0
        part.first, part.second = shift - reach, shift + reach
        return 0

    cdef double search_between(
        self, Block* block, bint with_zero, double low, double high, double tolerance, double* out
    ) except? -1 nogil:
        """A lower bound over the shifts in [low, high].

        The cost dips at each shift that puts a band at zero, and bisection is slow to find the
        deepest dip. So first split the interval by rebates, until each part has one such band.
        """
        cdef Totals total = self.add_up(block)
        # A band that is further than this from zero gains nothing by moving there.
        cdef double bound, own, reach = sqrt(self.lam0 * total.size / total.curvature)
        cdef pair[double, double] part
        if not (
            self.is_ordered() and 0 < 2 * reach < high - low and not has_state(block, ZERO)
            and total.ridge < SLIGHT_RIDGE * total.curvature
        ):
            return CappedBlock.search_between(self, block, with_zero, low, high, tolerance, out)
        bound = self.with_rebate(block, low, low, high)
        if self.ridge > 0 and bound < IMPOSSIBLE:
            own = self.with_rebate(block, high, low, high)
            bound = bounded(low, high, bound, own, total.ridge * (high - low) ** 2).bound
        if not bound < min(self.best_cost - tolerance, IMPOSSIBLE):
            return bound
        self.divide_rebates(block, reach, &part, out)
        if not bound < self.best_cost - tolerance:
            return bound
        # Recurse only on parts that are clearly smaller. Otherwise bisect the whole interval.
        reach = 0.01 * (high - low)
        if not (part.first < high - reach and part.second > low + reach):
            part.first, part.second = low, high
        part.first, part.second, own = max(part.first, low), min(part.second, high), INFINITY
        if part.first < part.second:
            own = CappedBlock.search_between(
                self, block, with_zero, part.first, part.second, tolerance, out
            )
        if low < part.first:
            own = min(own, self.search_between(block, with_zero, low, part.first, tolerance, out))
        if part.second < high:
            own = min(own, self.search_between(block, with_zero, part.second, high, tolerance, out))
        return max(bound, own)

    cdef Totals add_up(self, Block* block) noexcept nogil:
        cdef Py_ssize_t k
        cdef Totals total = Totals(0, 0, 0)
        for k in range(block.count):
            total.curvature += block.curvature[k]
            total.size += block.sizes[k]
        total.ridge = self.ridge * total.size
        return total

    cdef int spread(self, double sign, double shift) except -1 nogil:
        """Put the values of the last bands in `trial`, by entry."""
        cdef size_t run, count = self.shape.entries.size()
        cdef double value
        for run in range(self.bands.labels.size()):
            value = self.bands.values[self.bands.labels[run]]
            self.trial[self.shape.entries[run] if run < count else self.shape.missing] = (
                sign * value + shift if value == value else 0
            )
        return 0

    cdef int offer(self, Block* block, double shift, double* out) except -1 nogil:
        """Keep `trial` if it is the best so far."""
        cdef Py_ssize_t k
        cdef double paid = self.value(block.count, self.trial.data(), block.sizes)
        cdef double cost = block_loss(block, self.trial.data()) + paid
        if cost < self.best_cost:
            self.best_cost, self.best_shift, self.best_penalty = cost, shift, paid
            for k in range(block.count):
                out[k] = self.trial[k]
        return 0

    cdef double try_shift(self, Block* block, double shift, bint with_zero, double* out) \
            except? -1 nogil:
        if not self.is_ordered():
            return CappedBlock.try_shift(self, block, shift, with_zero, out)
        cdef double cost = self.at_shift(block, shift, shift, shift)
        if cost < IMPOSSIBLE:
            self.offer_bands(block, shift, with_zero, out)
        return cost

    cdef int offer_bands(self, Block* block, double shift, bint settles, double* out) \
            except -1 nogil:
        self.trial.resize(block.count)
        self.spread(self.shape.direction or 1, shift)
        self.offer(block, shift, out)
        return self.settle_bands(block, out) if settles else 0

    cdef int settle_bands(self, Block* block, double* out) except -1 nogil:
        """Offer the bands just found, at their best shift.

        If none of them is at zero, also offer them with the largest band there.
        """
        cdef size_t run, t, largest = 0, count = self.shape.entries.size()
        cdef Py_ssize_t k
        cdef double quadratic, linear, weight, shift, zero_weight = 0
        cdef Cluster* band
        self.clusters.assign(self.bands.values.size(), Cluster(0, 0, 0, False, False))
        for t in range(self.clusters.size()):
            self.clusters[t].has_zero = self.bands.values[t] != self.bands.values[t]
        for run in range(self.bands.labels.size()):
            k = self.shape.entries[run] if run < count else self.shape.missing
            band = &self.clusters[self.bands.labels[run]]
            band.curvature += block.curvature[k]
            band.linear += block.linear[k]
            band.size += block.sizes[k]
            band.has_nonzero |= block.states[k] == NONZERO
        for t in range(self.clusters.size()):
            if self.clusters[t].size > self.clusters[largest].size:
                largest = t
        for _ in range(2):
            quadratic = linear = zero_weight = 0
            for k in range(block.count):
                zero_weight += block.curvature[k] * (self.trial[k] == 0)
            for t in range(self.clusters.size()):
                band = &self.clusters[t]
                if not band.has_zero:
                    weight = band.curvature / (band.curvature + self.ridge * band.size)
                    quadratic += weight * self.ridge * band.size
                    linear += weight * band.linear
            if quadratic + zero_weight > 0:
                shift = linear / (quadratic + zero_weight)
                for t in range(self.clusters.size()):
                    band = &self.clusters[t]
                    if not band.has_zero:
                        self.bands.values[t] = (band.linear + band.curvature * shift) / (
                            band.curvature + self.ridge * band.size
                        )
                self.spread(1, 0)
                self.offer(block, shift, out)
            if zero_weight > 0 or self.lam0 == 0 or self.clusters[largest].has_nonzero:
                break
            self.clusters[largest].has_zero, self.bands.values[largest] = True, 0
            self.spread(1, 0)
        return 0

    cdef bint shift_matters(self, Block* block) noexcept nogil:
        return self.lam0 > 0 or self.ridge > 0 or has_state(block, ZERO)

    cdef double start(self, Block* block, double* out) except? -1 nogil:
        """As `begin`, but the unused factor is no solution if the node needs a cut or a nonzero."""
        cdef double gain = self.begin(block, out)
        if self.shape.n_cuts or self.shape.must_split or has_state(block, NONZERO):
            self.best_cost = self.best_penalty = gain = INFINITY
        return gain

    cdef double improve(self, Block* block, const double* current, double* out) except? -1 nogil:
        if not self.is_ordered():
            return CappedBlock.improve(self, block, current, out)
        cdef Py_ssize_t k
        cdef double total = 0, shift = 0, gain = self.start(block, out)
        cdef bint matters = self.shift_matters(block), is_used = False
        if gain <= self.lam + self.lam0:
            return self.lam
        for k in range(block.count):
            total += block.curvature[k]
            shift += block.curvature[k] * current[k]
            is_used |= current[k] != 0
        self.try_shift(block, shift / total if total > 0 else 0, matters, out)
        # An unused factor may want its zero band off-centre.
        for k in range(-1, 2, 2):
            if matters and not is_used and self.best_cost == self.lam and gain < INFINITY:
                self.try_shift(block, 0.7 * k * sqrt(gain / total), True, out)
        return self.best_penalty

    cdef double minimise_near(self, Block* block, double* out) except? -1 nogil:
        if not self.is_ordered():
            return CappedBlock.minimise_near(self, block, out)
        return self.improve(block, block.near, out)

    cdef double minimise(
        self, Block* block, double tolerance, double* out, double* paid
    ) except? -1 nogil:
        if not self.is_ordered():
            return CappedBlock.minimise(self, block, tolerance, out, paid)
        cdef double bound = self.lam
        if self.start(block, out) <= self.lam + self.lam0:
            pass
        elif not self.shift_matters(block):
            bound = self.try_shift(block, 0, False, out)
        else:
            if block.near != NULL:
                self.improve(block, block.near, out)
            self.tolerance = tolerance = max(tolerance, 1e-14 * self.explained(block))
            bound = self.search_shifts(block, True, tolerance, out)
        paid[0] = self.best_penalty
        return min(bound, self.best_cost)

    cdef int add_interval(
        self, Block* block, bint with_zero, double low, double high, double at_low, double at_high
    ) except -1 nogil:
        """Bound the cost over the shifts in [low, high], and queue that interval.

        Each solution's cost is a parabola in the shift, fixed by its two ends and its `apex`, where
        the tangents at the ends meet. One more run of the solver finds the lowest apex of all.
        """
        if not self.is_ordered():
            return CappedBlock.add_interval(self, block, with_zero, low, high, at_low, at_high)
        cdef double sag, apex, half = 0.5 * (high - low)
        cdef Totals total = self.add_up(block)
        # The free values follow the shift at the rate that bends their cost least.
        cdef double rate = total.ridge / (total.curvature + total.ridge)
        cdef bint has_zero = self.lam0 > 0 or has_state(block, ZERO)
        # First the chord's bound, which holds the values still and so sags by all the curvature. It
        # is the better one where a band presses against a neighbour at zero.
        sag = 4 * half * half * total.curvature * (1 if has_zero else rate)
        cdef Interval moving, interval = bounded(low, high, at_low, at_high, sag)
        if has_zero and interval.bound < self.best_cost:
            apex = self.least(self.price(block, low + half, half * half, rate), low, high)
            moving = bounded(low, high, at_low, at_high, max(at_low + at_high - 2 * apex, 0.0))
            # A solution can be in order inside the interval but not at its ends, so both ends must
            # be solved again. That only lowers the bound, so skip it if it is too low already.
            if self.shape.direction and moving.bound < self.best_cost - self.tolerance:
                moving.bound = -INFINITY
            elif self.shape.direction:
                at_low = self.at_shift(block, low, low, high)
                at_high = self.at_shift(block, high, low, high)
                moving = bounded(low, high, at_low, at_high, max(at_low + at_high - 2 * apex, 0.0))
            if moving.bound > interval.bound:
                interval.bound, interval.weakest = moving.bound, moving.weakest
        self.intervals.push_back(interval)
        return 0

    def fuse(self, const double[::1] means, const double[::1] weights):
        """The exact minimiser of Σ weights·(β − means)² + penalty, with no shift."""
        if not self.is_ordered():
            return CappedBlock.fuse(self, means, weights)
        cdef Py_ssize_t count = means.shape[0]
        cdef double[::1] linear = np.multiply(means, weights), sizes = np.ones(count)
        cdef signed char[::1] states = np.zeros(count, np.int8)
        cdef Block block = Block(
            count, &weights[0], &linear[0], &sizes[0], &states[0], NULL, False, 0, NULL, NULL
        )
        with nogil:
            self.at_shift(&block, 0, 0, 0)
            self.trial.resize(count)
            self.spread(self.shape.direction or 1, 0)
        return np.array(self.trial) + 0.0
