"""A lower bound on one factor's part of the block bound under `L0Fusion`, computed again.

That is the minimum over β and a shift s of Σ curvature·(β − s)² − 2·linear·β + the penalty.
"""

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, NAN, sqrt
from libcpp.algorithm cimport sort
from libcpp.set cimport set
from libcpp.utility cimport pair
from libcpp.vector cimport vector

from catopt.exact.verify.opt_out cimport Clustering, Point

cdef enum:
    MAX_SHIFTS = 3000
    MAX_SPECIAL = 60

cdef struct Interval:
    double low
    double high
    double at_low
    double at_high
    double bound
    double cut

ctypedef pair[double, int] Keyed


cdef class L0Factor(Clustering):
    """L0Factor(costs, curvature, linear, sizes, zero, nonzero, pairs, must_split), by group.

    `zero` is the group that is held at zero, or -1. No pair includes it.
    """

    cdef double lam0, ridge, best
    cdef vector[double] curvature, linear, sizes
    cdef vector[int] is_nonzero, positions
    cdef vector[pair[int, int]] pairs
    cdef vector[Keyed] order
    cdef int zero, most, n_clusters
    cdef bint must_split

    def __init__(
        self, costs, const double[::1] curvature, const double[::1] linear,
        const double[::1] sizes, int zero, nonzero, pairs, bint must_split,
    ):
        cdef Py_ssize_t k
        self.lam, self.lam0, self.ridge = costs
        self.zero, self.pairs, self.must_split = zero, pairs, must_split
        for k in range(linear.shape[0]):
            self.curvature.push_back(curvature[k])
            self.linear.push_back(linear[k])
            self.sizes.push_back(sizes[k])
        self.is_nonzero.resize(linear.shape[0])
        self.positions.resize(linear.shape[0])
        for k in nonzero:
            self.is_nonzero[k] = True

    def minimum(self, double tolerance, int most=0):
        """At most `tolerance` below the minimum, unless that would take too long.

        `most` is the most clusters, or 0 for any number.
        """
        cdef size_t k
        cdef double bound = INFINITY, gain = 0, low = 0, high = 0, reach = 0
        # The best shift is minus a weighted mean of linear / curvature, and a ridge confines it.
        for k in range(self.linear.size()):
            reach = max(reach, abs(self.linear[k]) / self.sizes[k])
            if self.curvature[k] > 0:
                gain += self.linear[k] ** 2 / self.curvature[k]
                low = min(low, -self.linear[k] / self.curvature[k])
                high = max(high, -self.linear[k] / self.curvature[k])
            else:
                gain, low, high = INFINITY, -INFINITY, INFINITY
        if self.ridge > 0:
            low, high = max(low, -reach / self.ridge), min(high, reach / self.ridge)
        if not any(self.curvature):  # then the shift does not enter the cost
            low = high = 0
        if not -1e100 < low <= high < 1e100 or not reach < 1e100:
            return NAN
        self.best, self.most, self.slack = INFINITY, most, tolerance
        if not (self.must_split or self.pairs.size() or any(self.is_nonzero)):
            if gain <= self.lam + self.lam0:
                return self.lam
            self.best = self.lam
        with nogil:
            # With no price on it, and nothing held there, zero is a value like any other.
            if self.lam0 > 0 or self.zero >= 0:
                bound = self.search(True, low, high, tolerance)
            if self.zero < 0:
                bound = min(bound, self.search(False, low, high, tolerance))
        return bound

    cdef double search(self, bint has_zero, double low, double high, double tolerance) \
            except? -1 nogil:
        """Best-first bisection over the shift."""
        cdef vector[Interval] intervals
        cdef Interval split
        cdef size_t k, weakest
        cdef double middle = self.at_shift(0, has_zero)
        if low == high or not (has_zero or self.ridge > 0):
            return middle
        low, high = self.worth_trying(low, high, middle)
        intervals.push_back(self.interval(has_zero, low, 0, self.at_shift(low, has_zero), middle))
        intervals.push_back(self.interval(has_zero, 0, high, middle, self.at_shift(high, has_zero)))
        while True:
            weakest = 0
            for k in range(intervals.size()):
                if intervals[k].bound < intervals[weakest].bound:
                    weakest = k
            split = intervals[weakest]
            if split.bound >= self.best - tolerance or intervals.size() > MAX_SHIFTS:
                return split.bound
            middle = self.at_shift(split.cut, has_zero)
            intervals[weakest] = self.interval(has_zero, split.low, split.cut, split.at_low, middle)
            split = self.interval(has_zero, split.cut, split.high, middle, split.at_high)
            intervals.push_back(split)

    cdef (double, double) worth_trying(self, double low, double high, double cost) noexcept nogil:
        """Leave out the shifts that are dearer than `cost` even with no `lam` or `lam0` to pay.

        That relaxation is the parabola a·s² + 2b·s − c. Zero stays in the range.
        """
        cdef size_t k
        cdef double a = 0, b = 0, c = 0, pull, width
        for k in range(self.linear.size()):
            if <int>k == self.zero:
                a, b = a + self.curvature[k], b + self.linear[k]
            else:
                pull = self.ridge * self.sizes[k] / self.weight(k)
                a, b = a + pull * self.curvature[k], b + pull * self.linear[k]
                c += self.linear[k] ** 2 / self.weight(k)
        if not a > 0:
            return low, high
        # The parabola is above `cost` beyond this, with a margin for rounding.
        width = 2.1 * abs(b) / a + 1.01 * sqrt(max(cost + c + 1e-9 * (c + abs(cost)), 0.0) / a)
        return (max(low, -width), min(high, width)) if width > 0 else (low, high)

    cdef Interval interval(
        self, bint has_zero, double low, double high, double at_low, double at_high
    ) noexcept nogil:
        """On a partition the minimum is a parabola in the shift, which sags below its chord.

        Only the ridge and the zero cluster bend it. A group that would gain by standing alone,
        throughout the interval, is not in that cluster, unless the clusters are capped.
        """
        cdef size_t k
        cdef double quadratic = 0, total = 0, nearest, gain, sag, place, rise = at_high - at_low
        for k in range(self.linear.size()):
            total, quadratic = total + self.curvature[k], quadratic + self.ridge * self.sizes[k]
            nearest = min(self.linear[k] + self.curvature[k] * high, 0.0)
            nearest = max(self.linear[k] + self.curvature[k] * low, nearest)
            gain = nearest * nearest / self.weight(k)
            if <int>k == self.zero or has_zero and not self.is_nonzero[k] and (
                self.most or gain <= 1.000001 * (self.lam + self.lam0 * self.sizes[k])
            ):
                quadratic += self.curvature[k]
        sag = min(quadratic, total) * (high - low) * (high - low)
        if sag <= abs(rise):
            return Interval(low, high, at_low, at_high, min(at_low, at_high), (low + high) / 2)
        place = (1 - rise / sag) / 2
        return Interval(
            low, high, at_low, at_high, at_low - sag * place * place,
            low + (high - low) * min(max(place, 0.1), 0.9),
        )

    cdef inline double weight(self, size_t k) noexcept nogil:
        return self.curvature[k] + self.ridge * self.sizes[k]

    cdef double at_shift(self, double shift, bint has_zero) except? -1 nogil:
        """A lower bound on the minimum at this shift: paying for a zero cluster, or with none.

        Under a cap, any higher price gives a bound, less its extra on the clusters allowed.
        """
        cdef double cost, lam = self.lam, bound = self.priced(shift, has_zero, 0)
        cdef double price = lam, loss_few = 0, loss_many = bound - lam * self.n_clusters
        cdef int few = 0, many = self.n_clusters
        cdef Point point
        if not -INFINITY < bound < INFINITY:
            with gil:
                raise OverflowError("its values are too large to compute with")
        for point in self.points:
            price += 2 * point.weight * (point.mean ** 2 + (point.mean + shift) ** 2)
        while few < self.most < many:
            self.lam = price
            cost = self.priced(shift, has_zero, (price - lam) * self.most)
            self.lam = lam
            bound = max(bound, cost - (price - lam + 2 * DBL_EPSILON * price) * self.most)
            if not (few < self.n_clusters < many and cost > -INFINITY):
                break
            if self.n_clusters <= self.most:
                few, loss_few = self.n_clusters, cost - price * self.n_clusters
            elif few == 0:
                break
            else:
                many, loss_many = self.n_clusters, cost - price * self.n_clusters
            price = max((loss_few - loss_many) / (many - few), lam)
        self.best = min(self.best, bound)
        return bound

    cdef double priced(self, double shift, bint has_zero, double rebate) except? -1 nogil:
        """The same with no cap. It leaves the number of clusters in `n_clusters`."""
        cdef size_t k
        cdef Keyed keyed
        cdef double fee, paid, gain, found, cancelled, fixed = self.lam * has_zero
        self.order.clear()
        self.points.clear()
        self.special.clear()
        for k in range(self.linear.size()):
            if <int>k == self.zero:
                fixed += shift * (self.curvature[k] * shift + 2 * self.linear[k])
            else:  # measured from the shift, so that a large one cancels nothing
                fee = self.linear[k] - self.ridge * self.sizes[k] * shift
                self.order.push_back(Keyed(fee / self.weight(k), k))
        sort(self.order.begin(), self.order.end())
        cancelled = abs(fixed)
        for keyed in self.order:
            k, self.positions[keyed.second] = keyed.second, self.points.size()
            paid = self.sizes[k] * (self.lam0 + self.ridge * shift * shift)
            gain = self.weight(k) * keyed.first * keyed.first
            fixed, cancelled = fixed + paid - gain, cancelled + paid + gain
            fee = self.weight(k) * (keyed.first + shift) ** 2 - self.lam0 * self.sizes[k]
            fee = fee if has_zero and not self.is_nonzero[k] else INFINITY
            self.points.push_back(Point(keyed.first, self.weight(k), fee, -1, 0))
        fixed -= 8 * DBL_EPSILON * cancelled
        found = self.solve()
        self.count_clusters(has_zero)
        for k in range(self.labels.size() if self.must_split else 0):
            if self.labels[k] != (-1 if has_zero else self.labels[0]):
                break
            # One cluster is best, so no further one pays for itself: the best split has just two.
            if k + 1 == self.labels.size():
                found = self.one_cluster() if has_zero else self.two_clusters()
                self.n_clusters = 2
        while fixed + found - rebate < self.best + self.lam and self.enforce_pairs():
            found = max(found, self.solve())
            self.count_clusters(has_zero)
        return fixed + found

    cdef int count_clusters(self, bint has_zero) except -1 nogil:
        cdef set[int] distinct
        cdef int label
        if self.most:
            for label in self.labels:
                distinct.insert(label)
        self.n_clusters = distinct.size() - distinct.count(-1) + has_zero
        return 0

    cdef bint enforce_pairs(self) except -1 nogil:
        """Make the pairs that share a cluster special. Returns whether any is new."""
        cdef pair[int, int] groups
        cdef int a, b
        cdef Point* first
        cdef Point* second
        cdef bint is_new = False
        for groups in self.pairs:
            a, b = self.positions[groups.first], self.positions[groups.second]
            first, second = &self.points[a], &self.points[b]
            if self.special.size() <= MAX_SPECIAL and self.labels[a] == self.labels[b]:
                self.make_special(first)
                self.make_special(second)
                is_new |= not self.special[first.bit].rivals >> second.bit & 1
                self.special[first.bit].rivals |= 1ULL << second.bit
                self.special[second.bit].rivals |= 1ULL << first.bit
        return is_new

    cdef int make_special(self, Point* point) except -1 nogil:
        if point.bit < 0:
            point.bit = self.special.size()
            self.special.push_back(point[0])
        return 0
