"""The dynamic program for an ordered factor at a fixed shift. docs/one-factor.md describes it.

It reads the runs in order, and keeps the least cost so far as a function of the open band's value.
There is one such function for each count of bands that matters, with and without the missing level.
"""

from libc.math cimport INFINITY, NAN, copysign, sqrt

from catopt.kernels.clock cimport Watch, expired, start_watch


cdef inline double height(const Piece* piece, double x) noexcept nogil:
    return piece.value + piece.weight * (x - piece.mean) * (x - piece.mean)


cdef inline void add(Piece* piece, const Cost* cost) noexcept nogil:
    """By Welford's update, so that a heavy level does not cancel a light one."""
    cdef double offset = cost.mean - piece.mean, part = cost.weight / (piece.weight + cost.weight)
    piece.value += cost.value + piece.weight * part * offset * offset
    piece.mean = piece.mean + part * offset if part < 0.5 else (
        cost.mean - piece.weight / (piece.weight + cost.weight) * offset
    )
    piece.weight += cost.weight


cdef inline int extend(vector[Piece]& function, const Piece* piece, double end) except -1 nogil:
    cdef Piece* last = &function.back() if function.size() else NULL
    if last == NULL or not (
        last.value == piece.value and last.mean == piece.mean and last.weight == piece.weight
    ):
        function.push_back(piece[0])
    function.back().end = end
    return 0


cdef inline int extend_by_lower(
    vector[Piece]& function, const Piece* old, const Piece* new, double start, double end
) except -1 nogil:
    """Append the lower of two pieces on [start, end]. The old one wins a tie."""
    if old.value == INFINITY or new.value == INFINITY:
        return extend(function, new if new.value < old.value else old, end)
    cdef double origin = old.mean if old.weight > new.weight else new.mean
    cdef double excess = height(old, origin) - height(new, origin)
    cdef double quadratic = old.weight - new.weight
    cdef double tilt = old.weight * (origin - old.mean) - new.weight * (origin - new.mean)
    cdef bint is_lower
    cdef double x, middle, square = tilt * tilt - quadratic * excess
    cdef double[3] cuts = [end, end, end]
    if not square > 0:  # they may touch, so no one point can tell which is lower
        return extend(function, new if (quadratic or excess) > 0 else old, end)
    x = -(tilt + copysign(sqrt(square), tilt))
    cuts[0], cuts[1] = origin + excess / x, origin + x / quadratic if quadratic != 0 else end
    if cuts[1] < cuts[0]:
        cuts[0], cuts[1] = cuts[1], cuts[0]
    for x in cuts:
        x = min(x, end)
        if x > start:
            middle = 0.5 * (start + x) - origin
            is_lower = excess + middle * (2 * tilt + quadratic * middle) > 0
            extend(function, new if is_lower else old, x)
            start = x
    return 0


cdef class Bands:
    """Fill `costs`, and call `solve`. A cost that is infinite forbids that choice."""

    cdef double solve(self, const Shape* shape, double lam, double zero_low, double zero_high) \
            except? -1 nogil:
        """The least cost. Values rise, if the shape has a direction.

        A band before one at zero is then at most `zero_high`, and one after it at least `zero_low`.
        """
        self.shape, self.lam, self.zero_low, self.zero_high = shape, lam, zero_low, zero_high
        if not self.prepare():
            return INFINITY
        cdef int run, first, start = 0, count = shape.entries.size()
        cdef size_t s, k
        cdef Cost* cost
        cdef State* state
        cdef double least_share = min(shape.min_share, <double>self.sums[count].share * (1 - 1e-13))
        cdef Watch watch = start_watch(INFINITY)
        for run in range(count):
            cost, first = &self.costs[run], min(start, run)
            for s in range(self.states.size()):
                state = &self.states[s]
                state.at_zero += cost.at_zero
                if cost.value == INFINITY:
                    state.free.assign(1, Piece(self.high, 1, 0, INFINITY, state.zero_origin))
                    continue
                for k in range(state.free.size()):
                    add(&state.free[k], cost)
                self.pay_back(state.free, cost.rebate)
            # A band enters only once it is heavy enough, with all its runs so far.
            while start <= run and self.sums[run + 1].share - self.sums[start].share >= least_share:
                self.open(start, self.cost_of(start, run))
                start += 1
            if shape.missing >= 0 and self.sums[run + 1].n_open > self.sums[first].n_open:
                self.absorb_missing()
            for s in range(self.states.size()):
                self.close(&self.states[s])
            if run % 4096 == 4095:
                expired(&watch)
        return self.finish()

    cdef int prepare(self) except -1 nogil:
        """Returns whether the cuts that are already made leave room under the cap."""
        cdef const Shape* shape = self.shape
        cdef size_t k, count = shape.entries.size()
        cdef Cost cost
        cdef Sums total = Sums(0, 0, 0, 0, 0, 0, 0, 0, 0)
        cdef State state
        self.n_layers, self.n_flags = shape.max_clusters - shape.n_cuts, 1 + (shape.missing >= 0)
        self.is_capped = shape.max_clusters > 0 and self.n_layers < <int>self.costs.size()
        if not self.is_capped:
            self.n_layers = 1 + (shape.must_split and shape.n_cuts == 0)
        self.low, self.high = self.zero_low, self.zero_high
        self.sums.assign(1, total)
        for k in range(self.costs.size()):
            cost = self.costs[k]
            if cost.value < INFINITY:
                self.low, self.high = min(self.low, cost.mean), max(self.high, cost.mean)
                total.weight += cost.weight
                total.linear += <long double>cost.weight * cost.mean
                total.square += <long double>cost.weight * cost.mean * cost.mean + cost.value
            total.at_zero += cost.at_zero if cost.at_zero < INFINITY else 0
            total.rebate += cost.rebate
            total.n_zero += cost.value == INFINITY
            total.n_nonzero += cost.at_zero == INFINITY
            if k < count:
                total.share += shape.shares[k]
                total.n_open += not shape.is_rival[k]
                self.sums.push_back(total)
        cdef double margin = 1e-9 * (abs(self.low) + abs(self.high)) or 1
        self.low, self.high = self.low - margin, self.high + margin
        state.at_zero, state.zero_origin = INFINITY, Origin(0, -1, False)
        state.free.assign(1, Piece(self.high, 1, 0, INFINITY, state.zero_origin))
        self.states.assign(max(self.n_layers, 0) * self.n_flags, state)
        self.bands.clear()
        self.steps.clear()
        self.before_zero.clear()
        self.step_ends.assign(1, 0)
        return self.n_layers > 0

    cdef Cost cost_of(self, int first, int last) noexcept nogil:
        if first == last:
            return self.costs[first]
        cdef Sums* a = &self.sums[first]
        cdef Sums* b = &self.sums[last + 1]
        cdef long double weight = b.weight - a.weight, linear = b.linear - a.linear
        cdef Cost cost = Cost(1, 0, INFINITY, INFINITY, b.rebate - a.rebate)
        if b.n_zero == a.n_zero:
            cost.weight, cost.mean = weight, linear / weight
            cost.value = b.square - a.square - linear * linear / weight
        if b.n_nonzero == a.n_nonzero:
            cost.at_zero = b.at_zero - a.at_zero
        return cost

    cdef int open(self, int start, Cost cost) except -1 nogil:
        """Let a band that begins at this run compete, after each way to have ended the last."""
        cdef size_t source, target, k, slot, first, last, size = self.states.size()
        cdef bint is_paid = start > 0 and not self.shape.is_cut[start]
        cdef double fee = self.lam * is_paid
        cdef Step step
        cdef Piece piece = Piece(self.high, cost.weight, cost.mean, 0, Origin(start, -1, False))
        for source in range(size if start else 1):
            target = source + is_paid * self.n_flags
            if target >= size and self.is_capped:
                break
            target, slot = target if target < size else source, (start - 1) * size + source
            step, first, last = Step(-INFINITY, 0, -1), 0, 0
            if start:
                step = self.before_zero[slot]
                first, last = self.step_ends[slot], self.step_ends[slot + 1]
            if step.cost + fee + cost.at_zero < self.states[target].at_zero:
                self.states[target].at_zero = step.cost + fee + cost.at_zero
                self.states[target].zero_origin = Origin(start, step.band, False)
            if cost.value == INFINITY:
                continue
            self.other.clear()
            piece.value, piece.origin.before = INFINITY if start else cost.value, -1
            for k in range(first, last):
                step = self.steps[k]
                if step.least > (self.other.back().end if self.other.size() else self.low):
                    piece.end = step.least
                    self.other.push_back(piece)
                piece.value, piece.origin.before = step.cost + fee + cost.value, step.band
            piece.end = self.high
            self.other.push_back(piece)
            self.pay_back(self.other, cost.rebate)
            self.lower(self.states[target].free)
        return 0

    cdef int pay_back(self, vector[Piece]& function, double rebate) except -1 nogil:
        """Lower the function from `zero_low` to `zero_high`, cutting the pieces at those ends."""
        cdef size_t k = 0
        cdef double start = self.low, cut
        cdef Piece piece
        while rebate and start < self.zero_high:
            cut = self.zero_low if start < self.zero_low else self.zero_high
            if function[k].end > cut:
                piece = function[k]
                piece.end = cut
                function.insert(function.begin() + k, piece)
            if start >= self.zero_low:
                function[k].value -= rebate
            start, k = function[k].end, k + 1
        return 0

    cdef int absorb_missing(self) except -1 nogil:
        cdef size_t s, k
        cdef Cost* cost = &self.costs.back()
        cdef State* without
        for s in range(0, self.states.size(), 2):
            without = &self.states[s]
            if without.at_zero + cost.at_zero < self.states[s + 1].at_zero:
                self.states[s + 1].at_zero = without.at_zero + cost.at_zero
                self.states[s + 1].zero_origin = without.zero_origin
                self.states[s + 1].zero_origin.has_missing = True
            if cost.value < INFINITY:
                self.other = without.free
                for k in range(self.other.size()):
                    add(&self.other[k], cost)
                    self.other[k].origin.has_missing = True
                self.pay_back(self.other, cost.rebate)
                self.lower(self.states[s + 1].free)
        return 0

    cdef int lower(self, vector[Piece]& function) except -1 nogil:
        """Make the function the pointwise minimum of itself and `other`."""
        cdef size_t ours = 0, theirs = 0
        cdef double start = self.low, end
        self.merged.clear()
        while start < self.high:
            end = min(function[ours].end, self.other[theirs].end)
            if end > start:
                extend_by_lower(self.merged, &function[ours], &self.other[theirs], start, end)
            ours += function[ours].end == end
            theirs += self.other[theirs].end == end
            start = end
        function.swap(self.merged)
        return 0

    cdef int close(self, State* state) except -1 nogil:
        """Record the ways to end a band here: with a direction, each new low as the value rises."""
        cdef size_t k
        cdef double x, cost, start = self.low, least = INFINITY, below = INFINITY
        cdef bint rises = self.shape.direction != 0, is_zero_due = state.at_zero < INFINITY
        cdef Band best, under
        cdef Piece* piece
        for k in range(state.free.size()):
            piece = &state.free[k]
            x = min(max(piece.mean, start), piece.end)
            if rises and is_zero_due and x >= self.zero_low:
                is_zero_due = False
                if state.at_zero < least:
                    least = state.at_zero
                    self.steps.push_back(Step(self.zero_low, least, self.bands.size()))
                    self.bands.push_back(Band(state.zero_origin, NAN))
            cost = height(piece, x)
            if cost < least:
                least, best = cost, Band(piece.origin, x)
                if rises:
                    self.steps.push_back(Step(x, least, self.bands.size()))
                    self.bands.push_back(best)
            if rises and start <= self.zero_high:
                x = min(x, self.zero_high)
                if height(piece, x) < below:
                    below, under = height(piece, x), Band(piece.origin, x)
            start = piece.end
        if not rises:
            below, under = least, best
        self.before_zero.push_back(Step(0, below, self.bands.size()))
        if below < INFINITY:
            self.bands.push_back(under)
        if is_zero_due and state.at_zero <= least:
            x = self.zero_low if rises else -INFINITY
            self.steps.push_back(Step(x, state.at_zero, self.bands.size()))
            self.bands.push_back(Band(state.zero_origin, NAN))
        elif not rises and least < INFINITY:
            self.steps.push_back(Step(-INFINITY, least, self.before_zero.back().band))
        self.step_ends.push_back(self.steps.size())
        return 0

    cdef double finish(self) except? -1 nogil:
        """Choose the last band, and the missing level's own if it has joined none. Trace back."""
        cdef const Shape* shape = self.shape
        cdef size_t s, slot, size = self.states.size()
        cdef int k, last = -1, end = shape.entries.size()
        cdef Cost* missing = &self.costs.back()
        cdef double cost, least = INFINITY
        cdef bint is_alone, has_room, stands_alone = False
        cdef Band* band
        cdef double own = missing.mean, alone = missing.value
        cdef double near = min(max(own, self.zero_low), self.zero_high)
        if missing.weight * (near - own) * (near - own) < missing.rebate:
            own, alone = near, alone + missing.weight * (near - own) * (near - own) - missing.rebate
        for s in range(size):
            slot, is_alone = (end - 1) * size + s, self.n_flags == 2 and s % 2 == 0
            if self.step_ends[slot] == self.step_ends[slot + 1]:
                continue
            cost = self.steps[self.step_ends[slot + 1] - 1].cost
            if is_alone:
                cost += min(alone, missing.at_zero) + self.lam * shape.is_whole
                has_room = not self.is_capped or s + 2 < size
                if shape.is_whole and not (shape.may_stand_alone and has_room):
                    continue
            elif shape.must_split and shape.n_cuts == 0 and s < <size_t>self.n_flags:
                cost += self.lam  # the limit of two bands that draw together
            if cost < least:
                least, stands_alone = cost, is_alone
                last = self.steps[self.step_ends[slot + 1] - 1].band
        self.labels.assign(self.costs.size(), 0)
        self.values.clear()
        if stands_alone:
            self.values.push_back(own if alone < missing.at_zero else NAN)
        while last >= 0:
            band = &self.bands[last]
            for k in range(band.origin.start, end):
                self.labels[k] = self.values.size()
            if band.origin.has_missing:
                self.labels[self.labels.size() - 1] = self.values.size()
            self.values.push_back(band.value)
            end, last = band.origin.start, band.origin.before
        return least + self.lam * (1 + shape.n_cuts)
