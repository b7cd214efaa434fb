"""The verifier's own L0 recursion. It is compiled, but shares no code with `catopt.kernels`.

It minimises lam·(centres) + Σₖ min(feeₖ, weightₖ·(meanₖ − its centre)²). Points come in order of
their means, and `pieces` hold the least cost so far as a function of the last centre. Special
points, which must stay apart from others, need not join their nearest centre. They are placed as
a cluster closes, and there is one state for each set of them that has been placed.
"""

from cython.operator cimport dereference, preincrement
from libc.float cimport DBL_EPSILON, DBL_MIN, LDBL_EPSILON
from libc.math cimport INFINITY, sqrt


cdef enum:
    MAX_WORK = 20_000_000
    # With so many points and no way to opt out, running sums take the place of the pieces.
    MANY = 300

cdef struct Sums:  # over the first so many points
    long double weight
    long double moment
    long double cost
    int before  # the last cluster's first point


cdef inline int append(vector[Piece]& pieces, Piece piece, double end) except -1 nogil:
    if end > (-INFINITY if pieces.empty() else pieces.back().end):
        piece.end = end
        pieces.push_back(piece)
    return 0


cdef inline double padded(double radius, double centre) noexcept nogil:
    """Rounding must not close an interval, however narrow."""
    return radius + 16 * DBL_EPSILON * (radius + abs(centre)) + DBL_MIN


cdef inline Piece joined(Piece piece, Point point) noexcept nogil:
    cdef double total = piece.weight + point.weight, offset = point.mean - piece.mean
    piece.value += piece.weight * (point.weight / total) * offset * offset
    if piece.weight > point.weight:  # a step from the heavier mean keeps its digits
        piece.mean += point.weight / total * offset
    else:
        piece.mean = point.mean - piece.weight / total * offset
    piece.weight = total
    return piece


cdef void drop_left(vector[Piece]& pieces) noexcept nogil:
    """The points to come lie to the right, so a centre left of the best one never catches up."""
    cdef size_t t, best = 0, count = 0
    for t in range(pieces.size()):
        best = t if pieces[t].value < pieces[best].value else best
    while count < best and pieces[best].weight > 0 and pieces[count].end < pieces[best].mean:
        count += 1
    pieces.erase(pieces.begin(), pieces.begin() + count)


cdef inline long double through(vector[Sums]& sums, int first, int end) noexcept nogil:
    """The least cost before `first`, and then one cluster up to `end`, less Σ weight·mean²."""
    cdef long double moment = sums[end].moment - sums[first].moment
    return sums[first].cost - moment * moment / (sums[end].weight - sums[first].weight)


cdef inline uint64_t mask(int bit) noexcept nogil:
    return <uint64_t>1 << bit


cdef class Clustering:
    cdef double solve(self) except? -1 nogil:
        """The minimum, with its `labels`. Minus infinity if it would take too long."""
        cdef size_t k, t
        cdef uint64_t passed = 0, near, owed, placed
        cdef double upcoming, reach, least
        cdef State* state
        cdef map[uint64_t, State].iterator place
        self.states.clear()
        self.clusters.clear()
        self.work = 0
        if self.is_plain():
            return self.solve_plain()
        self.pay_fees(0, 0, 0)
        for k in range(self.points.size() + 1):
            if k < self.points.size() and self.points[k].bit >= 0:
                continue
            # No point pays more than lam to join a cluster, since it could stand alone.
            upcoming, near, owed = self.points[k].mean if k < self.points.size() else INFINITY, 0, 0
            for t in range(self.special.size()):
                reach = 1.001 * sqrt(self.lam / self.special[t].weight)
                reach = padded(reach, self.special[t].mean)
                near |= mask(t) * (self.special[t].mean - reach <= upcoming)
                owed |= mask(t) * (self.special[t].mean + reach < upcoming)
            place = self.states.begin()
            while place != self.states.end():  # this also meets the states that it adds
                placed, state = dereference(place).first, &dereference(place).second
                least = INFINITY
                for t in range(state.pieces.size()):
                    least = min(least, self.close(
                        state.pieces[t], placed, 0, passed & ~placed, near & ~passed & ~placed
                    ))
                if near & ~placed and not passed & ~placed:  # a cluster of special points alone
                    self.close(
                        Piece(0, state.best + self.lam, 0, 0, state.last), placed, 0, 0,
                        near & ~placed,
                    )
                # A cluster that still owes points is no use once a new one would cost less.
                if passed & ~placed and (least == INFINITY or (
                    least - 1e-12 * abs(least) - self.states[placed | passed].best > self.lam
                )):
                    place = self.states.erase(place)
                else:
                    preincrement(place)
            if self.work > MAX_WORK:
                return -INFINITY
            passed, place = owed, self.states.begin()
            while k < self.points.size() and place != self.states.end():
                placed, state = dereference(place).first, &dereference(place).second
                if self.special.empty():
                    drop_left(state.pieces)
                self.cap(state, upcoming)
                self.extend(state, self.points[k])
                state.best = INFINITY if passed & ~placed else state.best + self.points[k].fee
                preincrement(place)
        state = &dereference(self.states.rbegin()).second
        self.label(state.last)
        return state.best

    cdef double blur(self) noexcept nogil:
        """The most that running sums can lose to rounding. Infinite if a point is lost in them."""
        cdef double total = 0, lightest = INFINITY, width = self.points.back().mean
        cdef Point point
        for point in self.points:
            total, lightest = total + point.weight, min(lightest, point.weight)
        width -= self.points.front().mean
        total *= 16 * LDBL_EPSILON * self.points.size()
        return total * width * width if total < 1e-3 * lightest else INFINITY

    cdef bint is_plain(self) noexcept nogil:
        cdef Point point
        for point in self.points:
            if point.fee < INFINITY or point.bit >= 0:
                return False
        return self.points.size() >= MANY and self.blur() < self.slack

    cdef double solve_plain(self) except? -1 nogil:
        """Clusters are runs. Once a later start of the last run is better, it stays better."""
        cdef int k, first, low, high, middle, count = self.points.size()
        cdef vector[Sums] sums = vector[Sums](count + 1)
        cdef vector[int] starts = vector[int](1), froms = vector[int](1)  # each is best from there
        cdef long double step, squares = 0
        cdef size_t front = 0
        for k in range(count):
            step = <long double>self.points[k].mean - self.points[count // 2].mean
            sums[k + 1].weight = sums[k].weight + self.points[k].weight
            sums[k + 1].moment = sums[k].moment + self.points[k].weight * step
            squares += self.points[k].weight * step * step
        for k in range(1, count + 1):
            while front + 1 < starts.size() and froms[front + 1] <= k:
                front += 1
            sums[k].before, sums[k].cost = starts[front], through(sums, starts[front], k) + self.lam
            while k < count:
                low, high, first = max(froms.back(), k + 1), count + 1, starts.back()
                if starts.size() > front + 1 and through(sums, k, low) <= through(sums, first, low):
                    starts.pop_back()
                    froms.pop_back()
                    continue
                while low < high:
                    middle = (low + high) // 2
                    if through(sums, k, middle) <= through(sums, first, middle):
                        high = middle
                    else:
                        low = middle + 1
                if low <= count:
                    starts.push_back(k)
                    froms.push_back(low)
                break
        self.labels.resize(count)
        high = count
        while high:
            for k in range(sums[high].before, high):
                self.labels[k] = high
            high = sums[high].before
        return sums[count].cost + squares - self.blur()

    cdef int pay_fees(self, size_t first, uint64_t members, double cost) except -1 nogil:
        """Start from each set of special points that could pay their fees together."""
        cdef size_t t
        self.offer(members, cost, Cluster(0, members, -1))
        for t in range(first, self.special.size() if self.work <= MAX_WORK else 0):
            if self.special[t].fee <= self.lam and not self.special[t].rivals & members:
                self.work += 100
                self.pay_fees(t + 1, members | mask(t), cost + self.special[t].fee)
        return 0

    cdef int offer(self, uint64_t placed, double cost, Cluster cluster) except -1 nogil:
        cdef bint is_new = not self.states.count(placed)
        cdef State* state = &self.states[placed]
        if is_new or cost < state.best:
            state.best, state.last = cost, self.clusters.size()
            self.clusters.push_back(cluster)
        return 0

    cdef double close(self, Piece piece, uint64_t placed, uint64_t members, uint64_t owed,
                      uint64_t optional) except? -1 nogil:
        """Close a cluster with the `owed` points, and any `optional`. Returns its cost with none.

        A piece is the cost of a real clustering at any centre, even outside its interval.
        """
        cdef size_t t
        if piece.value == INFINITY or self.work > MAX_WORK:
            return INFINITY
        for t in range(self.special.size()):
            if owed & mask(t):
                if self.special[t].rivals & members:
                    return INFINITY
                piece, members = joined(piece, self.special[t]), members | mask(t)
        if piece.weight > 0:
            self.offer(placed | members, piece.value, Cluster(piece.mean, members, piece.before))
        for t in range(self.special.size()):
            if optional & mask(t):
                optional ^= mask(t)
                self.work += 1
                self.close(piece, placed, members, mask(t), optional)
        return piece.value

    cdef int cap(self, State* state, double mean) except -1 nogil:
        """Where it is cheaper, close the last cluster and open a new one."""
        cdef Piece piece, fresh = Piece(0, state.best + self.lam, 0, mean, state.last)
        cdef double begin = -INFINITY, radius, left, right
        cdef size_t t
        self.capped.clear()
        for t in range(state.pieces.size()):
            piece, radius = state.pieces[t], INFINITY
            if piece.value < fresh.value:
                if piece.weight > 0:
                    radius = padded(sqrt((fresh.value - piece.value) / piece.weight), piece.mean)
                left, right = max(begin, piece.mean - radius), min(piece.end, piece.mean + radius)
                if left < right:
                    append(self.capped, fresh, left)
                    append(self.capped, piece, right)
            begin = piece.end
        return append(self.capped, fresh, INFINITY)

    cdef int extend(self, State* state, Point point) except -1 nogil:
        """The point joins the centre if that is near enough, and pays its fee if not."""
        cdef double radius = padded(sqrt(max(point.fee, 0.0) / point.weight), point.mean)
        cdef Piece piece, both
        state.pieces.clear()
        for piece in self.capped:
            both = joined(piece, point)
            piece.value += point.fee
            if point.fee > 0:
                append(state.pieces, piece, min(piece.end, point.mean - radius))
                append(state.pieces, both, min(piece.end, point.mean + radius))
            append(state.pieces, piece, piece.end)
        return 0

    cdef int label(self, int last) except -1 nogil:
        """Each point's cluster, or -1. No bound rests on these: they say what to enforce next."""
        cdef size_t k
        cdef int cluster
        cdef double least, cost
        cdef Point point
        self.labels.assign(self.points.size(), -1)
        for k in range(self.points.size()):
            point, cluster, least = self.points[k], last, self.points[k].fee
            while self.clusters[cluster].before >= 0:
                cost = point.weight * (point.mean - self.clusters[cluster].centre) ** 2
                if point.bit >= 0:
                    cost = -INFINITY if self.clusters[cluster].members & mask(point.bit) else least
                if cost < least:
                    self.labels[k], least = cluster, cost
                cluster = self.clusters[cluster].before
        return 0

    cdef double one_cluster(self) except? -1 nogil:
        """The minimum with just one centre, which some point joins. Every fee is finite."""
        cdef State state
        cdef Point point
        cdef Piece piece
        cdef double fees = 0, dearest = -INFINITY, least = INFINITY
        state.pieces.push_back(Piece(INFINITY, 0, 0, 0, 0))
        for point in self.points:
            self.capped = state.pieces
            self.extend(&state, point)
            fees, dearest = fees + point.fee, max(dearest, point.fee)
        for piece in state.pieces:
            if piece.weight > 0:
                least = min(least, piece.value)
        return self.lam + min(least, fees - dearest)

    cdef double two_clusters(self) except? -1 nogil:
        """The minimum with just two centres, where no point may pay its fee."""
        cdef Py_ssize_t k, count = self.points.size()
        cdef Piece left = Piece(0, 0, 0, 0, 0), right = left
        cdef double least = INFINITY
        self.capped.clear()
        for k in range(count):
            left = joined(left, self.points[k])
            self.capped.push_back(left)
        for k in range(count - 1, 0, -1):
            right = joined(right, self.points[k])
            least = min(least, self.capped[k - 1].value + right.value)
        return 2 * self.lam + least


def least_cost(
    const double[::1] means, const double[::1] weights, const double[::1] fees, double lam,
    double slack,
):
    """The minimum with no special points, or up to `slack` less. The means ascend."""
    cdef Clustering clustering = Clustering()
    cdef Py_ssize_t k
    clustering.lam, clustering.slack = lam, slack
    for k in range(means.shape[0]):
        clustering.points.push_back(Point(means[k], weights[k], fees[k], -1, 0))
    return clustering.solve()
