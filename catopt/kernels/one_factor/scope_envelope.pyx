"""SCOPE's dynamic programme: the least cost so far, as a function of the last level's value.

docs/one-factor.md derives it. A jump from a to b after level k is only ever needed where a is
stationary and (a + b)/2 lies between means k and k + 1, so each level changes few pieces.
"""

cimport cython
from libc.float cimport DBL_EPSILON, DBL_MIN
from libc.math cimport INFINITY, copysign, fabs, sqrt

from catopt.kernels.one_factor.moments cimport answer_interrupt, clamp, pooled

# Windows overlap by this much, relative to their position, so that rounding opens no hole.
cdef double OVERLAP = 8 * DBL_EPSILON


cdef inline double arc_value(const Arc* arc, double at) noexcept nogil:
    return arc.value + (at - arc.low) * (arc.derivative + 0.5 * arc.curvature * (at - arc.low))


cdef inline double arc_derivative(const Arc* arc, double at) noexcept nogil:
    return arc.derivative + arc.curvature * (at - arc.low)


cdef inline double value(Curve curve, double at) noexcept nogil:
    cdef double offset = at - curve.cluster.mean
    return arc_value(curve.arc, at) + 0.5 * (
        curve.cluster.scatter + curve.cluster.weight * offset * offset
    )


cdef inline double derivative(Curve curve, double at) noexcept nogil:
    return arc_derivative(curve.arc, at) + curve.cluster.weight * (at - curve.cluster.mean)


cdef inline void add_to_each(Moments* sets, Py_ssize_t count, Moments level) noexcept nogil:
    cdef Py_ssize_t i
    cdef double step, shift
    for i in range(count):
        step = level.mean - sets[i].mean
        shift = sets[i].weight / (sets[i].weight + level.weight) * step
        sets[i].weight += level.weight
        sets[i].mean = level.mean - shift
        sets[i].scatter += level.weight * step * shift


cdef inline int extend(vector[Piece]& pieces, double low, Py_ssize_t arc) except -1 nogil:
    if pieces.empty() or pieces.back().arc != arc:
        pieces.push_back(Piece(low, arc))
    return 0


@cython.final
cdef class Envelope:
    """The workspace. Levels are read in blocks: `recent[i]` holds the moments of the levels from
    i on within the block, and `settled[i]` those before it. Of the pieces from `head` to `tail`,
    only the `watched` ones can start a jump during the block.
    """

    cdef int solve(
        self, Py_ssize_t count, const Moments* levels, double slope, double gamma, double* out
    ) except -1 nogil:
        """Write the optimal values. Weights sum to 1, and means ascend on a scale of about 1."""
        cdef Py_ssize_t k, i, arc, block_end = 0
        cdef Py_ssize_t block_size = max(24, <Py_ssize_t>(0.5 * sqrt(<double>count)))
        cdef double at, top = levels[count - 1].mean
        cdef Arc jump
        self.slope, self.gamma, self.reach = slope, gamma, slope * gamma
        self.settled.resize(count)
        self.recent.resize(count + 1)
        self.later.resize(count + 1)
        self.later[count] = Moments(0, 0, 0)
        self.later[count - 1] = levels[count - 1]
        for k in range(count - 2, -1, -1):
            self.later[k] = pooled(self.later[k + 1], levels[k])
        self.arcs.clear()
        self.arcs.push_back(Arc(levels[0].mean, top, 0, 0, 0, 0, 0, 0, -1))
        self.pieces.clear()
        self.pieces.push_back(Piece(levels[0].mean, 0))
        self.pieces.push_back(Piece(top, -1))
        self.head = self.tail = self.block = 0

        for k in range(count):
            self.level = k
            if k == block_end:
                block_end = min(k + block_size, count)
                if k > 0:
                    self.begin_block(levels, min(block_end, count - 1))
                else:
                    self.watched.clear()
            add_to_each(self.recent.data() + self.block, k - self.block, levels[k])
            self.recent[k] = levels[k]
            self.recent[k + 1] = Moments(0, 0, 0)

            self.window_low = 2 * levels[k].mean
            self.window_high = 2 * levels[min(k + 1, count - 1)].mean
            self.offers.clear()
            self.least = INFINITY
            self.least_piece, self.least_at = self.head, self.pieces[self.head].low
            for i in range(0, <Py_ssize_t>self.watched.size(), 2):
                self.scan(max(self.watched[i], self.head), self.watched[i + 1])
            self.scan(max(self.tail, self.head), self.pieces.size() - 1)
            if k == count - 1:
                break

            # Later means are larger, so whatever lies left of the minimum stays worse than it.
            self.head = self.least_piece
            at = self.least_at
            jump = Arc(
                max(self.window_low - at, at + self.reach), self.window_high - at,
                self.least + 0.5 * slope * self.reach, 0, 0,
                at, 0, k + 1, self.pieces[self.head].arc,
            )
            if jump.low <= jump.high and not self.overshoots(jump.low, jump.low - at):
                self.insert(&jump)
            for i in range(<Py_ssize_t>self.offers.size()):
                self.insert(&self.offers[i])
            answer_interrupt(&self.work, block_size + 8 * self.offers.size())

        at, arc, k = self.least_at, self.pieces[self.least_piece].arc, count
        while arc >= 0:
            jump = self.arcs[arc]
            for i in range(jump.start, k):
                out[i] = at
            at = min(at, jump.origin - jump.retreat * (clamp(at, jump.low, jump.high) - jump.low))
            arc, k = jump.parent, jump.start
        return 0

    cdef int begin_block(self, const Moments* levels, Py_ssize_t stop) except -1 nogil:
        """Settle the last block's moments, and list the pieces to watch up to level `stop`."""
        cdef Py_ssize_t i, k = self.level, oldest = self.block, last = self.pieces.size() - 1
        cdef Moments coming = Moments(0, 0, 0)
        cdef Curve curve
        cdef double low, high, left, right, most, fewest, before = -INFINITY
        cdef double first_mean = levels[k].mean, last_mean = levels[stop].mean
        for i in range(self.head, last):
            if self.pieces[i].arc > 0:
                oldest = min(oldest, self.arcs[self.pieces[i].arc].start)
        if oldest > 0:
            self.settled[0] = pooled(self.settled[0], self.recent[self.block])
        for i in range(oldest, self.block):
            self.settled[i] = pooled(self.settled[i], self.recent[self.block])
        for i in range(self.block, k):
            self.settled[i] = self.recent[i]
        self.settled[k] = Moments(0, 0, 0)
        self.block = k
        for i in range(k, stop + 1):
            coming = pooled(coming, levels[i])

        # Left of the block's means no piece is inserted, and derivatives only fall. A jump needs
        # the derivative to meet the penalty's, and a minimum needs it to meet zero.
        self.watched.clear()
        i = self.head
        while i + 1 < last and self.pieces[i + 2].low < first_mean - 16 * OVERLAP:
            low, high = self.pieces[i].low, self.pieces[i + 1].low
            curve.arc = &self.arcs[self.pieces[i].arc]
            curve.cluster = self.settled[curve.arc.start]
            left, right = derivative(curve, low), derivative(curve, high)
            most = max(left, right, before) + OVERLAP
            fewest = min(left, right, before) + coming.weight * (low - coming.mean) - OVERLAP
            before = right
            if most >= 0 and (
                fewest <= 0
                or (
                    most >= self.slope - 2 * (last_mean - low) / self.gamma
                    and fewest <= self.slope - 2 * (first_mean - high) / self.gamma
                )
            ):
                if self.watched.empty() or self.watched.back() != i:
                    self.watched.push_back(i)
                else:
                    self.watched.pop_back()
                self.watched.push_back(i + 1)
            i += 1
        self.tail = i
        return answer_interrupt(&self.work, last - self.head + k - oldest)

    cdef inline Curve curve(self, Py_ssize_t arc) noexcept nogil:
        cdef Py_ssize_t start = self.arcs[arc].start
        if start >= self.block:
            return Curve(&self.arcs[arc], self.recent[start])
        return Curve(&self.arcs[arc], pooled(self.settled[start], self.recent[self.block]))

    cdef int scan(self, Py_ssize_t first, Py_ssize_t stop) except -1 nogil:
        """Inspect those of a range of pieces that may hold a minimum or the source of a jump."""
        cdef Py_ssize_t i, block = self.block
        cdef const Piece* pieces = self.pieces.data()
        cdef const Arc* arc
        cdef const Moments* part
        cdef double low, high, left, right, most, fewest, before = -INFINITY
        cdef double gamma = self.gamma, slope = self.slope
        cdef double earliest = self.window_low - OVERLAP, latest = self.window_high + OVERLAP
        # Begin a piece early, so that neighbouring ranges round their shared derivative alike.
        for i in range(max(first - 1, self.head), stop):
            low, high, arc = pieces[i].low, pieces[i + 1].low, &self.arcs[pieces[i].arc]
            part = &self.recent[max(arc.start, block)]
            left = arc_derivative(arc, low) + part.weight * (low - part.mean)
            right = arc_derivative(arc, high) + part.weight * (high - part.mean)
            if arc.start < block:
                part = &self.settled[arc.start]
                left += part.weight * (low - part.mean)
                right += part.weight * (high - part.mean)
            most, fewest = max(left, right), min(left, before)
            if (i >= first) & (most >= 0) & (
                (fewest <= 0)
                | (
                    (2 * high + gamma * (slope - fewest) >= earliest)
                    & (2 * low + gamma * (slope - most) <= latest)
                )
            ):
                self.inspect(i, before, left, right)
            before = right
            if 2 * high >= self.window_high:
                if right < 0:
                    self.note_minimum(i, high)
                break
        return 0

    cdef int inspect(self, Py_ssize_t i, double before, double left, double right) except -1 nogil:
        """Note a piece's minimum and offer its short jumps, given the derivatives at its ends.

        `before` is the previous piece's, where they meet. A derivative p calls for the gap
        gamma·(slope − p).
        """
        cdef Py_ssize_t arc = self.pieces[i].arc, source = arc
        cdef double low = self.pieces[i].low, high = self.pieces[i + 1].low
        cdef double slope = self.slope, gamma = self.gamma
        cdef Curve curve = self.curve(arc)
        cdef double second = curve.arc.curvature + curve.cluster.weight
        cdef double anchor = clamp(curve.cluster.mean, low, high)
        if before <= 0 <= left:
            self.note_minimum(i, low)
            if i > self.head:
                self.note_minimum(i - 1, low)
        if left < 0 <= right:
            self.note_minimum(i, clamp(anchor - derivative(curve, anchor) / second, low, high))

        # Exact kinks are concave. One that rounding made convex is a source too, or its targets
        # would be lost; if it is slight, the piece's own jumps stretch to cover them.
        if before < left and before < slope and left > 0:
            if gamma * second > 1 and left - max(before, 0) <= OVERLAP * second * fabs(low):
                left = before
            elif gamma > 1:  # Otherwise no cluster is heavy enough to hold a short gap open.
                if i > self.head:
                    if value(self.curve(self.pieces[i - 1].arc), low) < value(curve, low):
                        source = self.pieces[i - 1].arc
                self.offer_gaps(source, low, 0, 0, gamma * (slope - left), gamma * (slope - before))
        if gamma * second > 1 and left < slope and right > 0:
            self.offer_gaps(
                arc, anchor, gamma * (slope - derivative(curve, anchor)), 1 / (gamma * second),
                gamma * (slope - right), gamma * (slope - left),
            )
        return 0

    cdef inline bint overshoots(self, double target, double gap) noexcept nogil:
        """Whether moving all later levels down would clearly beat this jump, and any longer."""
        cdef const Moments* later = &self.later[self.level + 1]
        cdef double room = min(target - later.mean, gap) - OVERLAP
        return room > 0 and later.weight * room * room > 1e-12 * self.later[0].scatter

    cdef inline void note_minimum(self, Py_ssize_t piece, double at) noexcept nogil:
        cdef double found = value(self.curve(self.pieces[piece].arc), at)
        if found < self.least:
            self.least, self.least_at, self.least_piece = found, at, piece

    cdef int offer_gaps(
        self, Py_ssize_t arc, double at, double gap, double rate, double narrowest, double widest
    ) except -1 nogil:
        """Offer the jumps by t from a = at − rate·(t − gap), for t in [narrowest, widest]."""
        cdef double base = at + rate * gap, spread = 1 - 2 * rate
        cdef double pad = OVERLAP * (fabs(base) + fabs(self.window_low) + fabs(self.window_high))
        cdef double first = self.window_low - 2 * base - pad
        cdef double last = self.window_high - 2 * base + pad
        cdef double advance, origin, low, high
        # a + b = 2·base + spread·t must lie in the window.
        if spread < 0:
            first, last = last, first
        if spread != 0:
            narrowest, widest = max(narrowest, first / spread), min(widest, last / spread)
        elif first > 0 or last < 0:
            return 0
        narrowest, widest = max(narrowest, 0), min(widest, self.reach)
        if not narrowest <= widest:
            return 0
        origin = base - rate * narrowest
        low = origin + narrowest
        gap = low - origin
        if self.overshoots(low, gap):
            return 0
        # With rate near 1 the arc is a few ulps wide. Its curvature and its way back must then
        # suit the width that it is given, not the width that it has in exact arithmetic.
        cdef double gaps = widest - narrowest
        high = low + (1 - rate) * gaps
        advance = max(1 - rate, OVERLAP * fabs(low) / (gaps + OVERLAP * fabs(low) + DBL_MIN))
        self.offers.push_back(
            Arc(
                low, high,
                value(self.curve(arc), origin) + gap * (self.slope - 0.5 * gap / self.gamma),
                self.slope - gap / self.gamma, -1 / (self.gamma * max(advance, DBL_EPSILON)),
                origin, rate * gaps / (high - low) if high > low else 0, self.level + 1, arc,
            )
        )
        return 0

    cdef int insert(self, const Arc* offer) except -1 nogil:
        """Lower the envelope to `offer`, wherever that gains more than rounding."""
        cdef Py_ssize_t i, j, first, stop, old, new = self.arcs.size()
        cdef Py_ssize_t last = self.pieces.size() - 1
        cdef double pad = OVERLAP * (fabs(offer.low) + fabs(offer.high) + fabs(offer.origin))
        cdef double low = max(offer.low - pad, offer.origin, self.pieces[self.head].low)
        cdef double high = min(offer.high + pad, self.pieces[last].low)
        cdef double at, gain, tilt, second, root, rise, margin, left, right, near, far
        cdef double[4] edges
        cdef bint changed = False
        cdef Curve curve
        if not low < high:
            return 0
        first, stop = max(self.head, self.tail), last
        while stop - first > 1:
            i = (first + stop) // 2
            if self.pieces[i].low <= low:
                first = i
            else:
                stop = i
        self.patch.clear()
        stop = first
        while self.pieces[stop].low < high:
            old = self.pieces[stop].arc
            left, right = max(low, self.pieces[stop].low), min(high, self.pieces[stop + 1].low)
            if self.pieces[stop].low < left:
                extend(self.patch, self.pieces[stop].low, old)
            # Expand the gain about the old cluster's mean, where a heavy weight cannot cancel.
            curve = self.curve(old)
            at = clamp(curve.cluster.mean, left, right)
            gain = value(curve, at)
            margin = 4 * DBL_EPSILON * gain
            gain -= arc_value(offer, at)
            tilt = derivative(curve, at) - arc_derivative(offer, at)
            second = 0.5 * (curve.arc.curvature + curve.cluster.weight - offer.curvature)
            edges[0] = edges[1] = edges[2] = left
            edges[3] = right
            root = tilt * tilt - 4 * second * gain
            if root > 0:
                root = -0.5 * (tilt + copysign(sqrt(root), tilt))
                edges[1] = clamp(at + gain / root, left, right)
                edges[2] = clamp(at + root / second, left, right) if second != 0 else right
                if edges[1] > edges[2]:
                    edges[1], edges[2] = edges[2], edges[1]
            for j in range(3):
                if edges[j] < edges[j + 1]:
                    # Two probes, since one could be a point of tangency.
                    near = 0.75 * edges[j] + 0.25 * edges[j + 1] - at
                    far = 0.25 * edges[j] + 0.75 * edges[j + 1] - at
                    rise = max(near * (tilt + second * near), far * (tilt + second * far))
                    if gain + rise > margin:
                        extend(self.patch, edges[j], new)
                        changed = True
                    else:
                        extend(self.patch, edges[j], old)
            stop += 1
            if right < self.pieces[stop].low:
                extend(self.patch, right, old)
        if not changed:
            return 0
        self.arcs.push_back(offer[0])
        j = self.patch.size() - (stop - first)
        if j > 0:
            self.pieces.insert(self.pieces.begin() + stop, <size_t>j, self.patch[0])
        elif j < 0:
            self.pieces.erase(self.pieces.begin() + (stop + j), self.pieces.begin() + stop)
        for i in range(<Py_ssize_t>self.patch.size()):
            self.pieces[first + i] = self.patch[i]
        return 0
