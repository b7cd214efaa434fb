"""`Segmenter`'s problem when some special points may not share a cluster.

The other points still join their nearest centre, so they stay contiguous. The state of the
dynamic programme is therefore a position among them and the set of special points already placed.
A cluster takes its special points as it closes. No point pays more than `lam` to join one, since
it could stand alone. So only the special points near the position make states.
"""

from libc.math cimport INFINITY, sqrt


cdef enum:
    MAX_STATES = 1024


cdef inline int append_piece(vector[Piece]& pieces, Piece piece, double end) except -1 nogil:
    """Append `piece` up to `end`, unless that covers nothing new."""
    if end > (-INFINITY if pieces.empty() else pieces.back().end):
        piece.end = end
        pieces.push_back(piece)
    return 0


cdef inline Piece joined(Piece one, Piece other) noexcept nogil:
    cdef double total = one.weight + other.weight, offset = other.mean - one.mean
    one.value += other.value + one.weight * (other.weight / total) * offset * offset
    if one.weight > other.weight:  # a step from the heavier mean keeps its digits
        one.mean += other.weight / total * offset
    else:
        one.mean = other.mean - one.weight / total * offset
    one.weight = total
    return one


cdef inline double widened(double radius, double centre) noexcept nogil:
    return radius * (1 + 1e-14) + 4e-15 * abs(centre) + 1e-300


cdef class ApartSegmenter:
    """Set `special` (positions) and `conflicts` (a bit mask for each) before `solve`."""

    cdef double solve(
        self,
        Py_ssize_t count,
        const double* means,
        const double* weights,
        const double* opt_out,
        double lam,
        int* labels,
        double* centres,
    ) except? -1 nogil:
        """As `Segmenter.solve`, but the centres come in no order. Opting out is a cluster too.

        Returns minus infinity, and writes nothing, if there are too many states.
        """
        cdef int record, t, passed = 0, near, used = 0
        cdef Py_ssize_t k, index
        cdef double cost, least, upcoming
        self.lam = lam
        self.states.clear()
        self.history.clear()
        self.free_slots.clear()
        for t in range(<int>self.open_costs.size()):
            self.free_slots.push_back(t)
        for t in range(self.n_special):
            k = self.special[t]
            self.points[t] = Piece(0, 0, weights[k], means[k], 0)
            self.reach[t] = widened(1.000001 * sqrt(lam / weights[k]), means[k])
        self.opt_out_from(0, 0, 0, opt_out)

        for k in range(count + 1):
            upcoming, near = means[k] if k < count else INFINITY, 0
            for t in range(self.n_special):
                if self.special[t] == k:
                    break
                near |= (self.points[t].mean - self.reach[t] <= upcoming) << t
            else:
                self.close_clusters(passed, near)
                if self.states.size() > MAX_STATES:
                    return -INFINITY
                if k == count:
                    break
                self.drop_stale(passed)
                for t in range(self.n_special):
                    passed |= (self.points[t].mean + self.reach[t] < upcoming) << t
                for index in range(<Py_ssize_t>self.states.size()):
                    self.extend(&self.states[index], means[k], weights[k], opt_out[k])
                    if passed & ~self.states[index].placed:  # only its open cluster can go on
                        self.states[index].best = INFINITY

        for k in range(count):
            labels[k] = -2
        for t in range(self.n_special):
            labels[self.special[t]] = -1
        record = self.states.back().record
        while self.history[record].parent >= 0 and used < count:
            centres[used] = self.history[record].centre
            for t in range(self.n_special):
                if self.history[record].members >> t & 1:
                    labels[self.special[t]] = used
            used += 1
            record = self.history[record].parent
        for k in range(count):
            if labels[k] == -2:
                labels[k], least = -1, opt_out[k]
                for t in range(used):
                    cost = weights[k] * (means[k] - centres[t]) * (means[k] - centres[t])
                    if cost < least:
                        labels[k], least = t, cost
        return self.states.back().best

    cdef int opt_out_from(self, int t, int members, double cost, const double* fees) \
            except -1 nogil:
        """Make a first state for each set of special points that could opt out together."""
        if self.states.size() > MAX_STATES:
            return 0
        if t == self.n_special:
            return self.offer(members, cost, Closed(0, members, -1))
        self.opt_out_from(t + 1, members, cost, fees)
        if fees[self.special[t]] <= self.lam and not self.conflicts[t] & members:
            self.opt_out_from(t + 1, members | 1 << t, cost + fees[self.special[t]], fees)
        return 0

    cdef Py_ssize_t find(self, int placed) noexcept nogil:
        """Where this state is, or would be inserted."""
        cdef Py_ssize_t low = 0, high = self.states.size(), middle
        while low < high:
            middle = (low + high) // 2
            if self.states[middle].placed < placed:
                low = middle + 1
            else:
                high = middle
        return low

    cdef int offer(self, int placed, double cost, Closed last) except -1 nogil:
        cdef Py_ssize_t index = self.find(placed)
        cdef int slot
        if index == <Py_ssize_t>self.states.size() or self.states[index].placed != placed:
            if self.free_slots.empty():
                self.free_slots.push_back(self.open_costs.size())
                self.open_costs.resize(self.open_costs.size() + 1)
            slot = self.free_slots.back()
            self.free_slots.pop_back()
            self.open_costs[slot].clear()
            self.states.insert(self.states.begin() + index, State(placed, INFINITY, 0, slot))
        if cost < self.states[index].best:
            self.states[index].best, self.states[index].record = cost, self.history.size()
            self.history.push_back(last)
        return 0

    cdef int close_clusters(self, int passed, int near) except -1 nogil:
        """Close each open cluster, with every set of `near` points that leaves none `passed`."""
        cdef int t, members, due, optional, chosen
        cdef size_t index = 0, place
        cdef Piece batch, winner, trial
        cdef State state
        while index < self.states.size() <= MAX_STATES:
            state, chosen = self.states[index], 0
            due, optional = passed & ~state.placed, near & ~passed & ~state.placed
            while True:
                members, batch = due | chosen, Piece(0, 0, 0, 0, 0)
                for t in range(self.n_special):
                    if members >> t & 1:
                        batch = joined(batch, self.points[t])
                        if self.conflicts[t] & members:
                            break
                else:
                    winner = batch  # a cluster of special points alone
                    winner.value += state.best + self.lam if members else INFINITY
                    winner.parent = state.record
                    for place in range(self.open_costs[state.slot].size()):
                        trial = self.open_costs[state.slot][place]
                        # A piece is the cost of a real assignment at any centre, so its minimum
                        # need not be clipped to its interval.
                        if trial.weight > 0 and trial.value < winner.value:
                            trial = joined(trial, batch) if members else trial
                            if trial.value < winner.value:
                                winner = trial
                    if winner.value < INFINITY:
                        self.offer(
                            state.placed | members, winner.value,
                            Closed(winner.mean, members, winner.parent),
                        )
                    state = self.states[index]  # closing with no members changes it
                chosen = (chosen - optional) & optional
                if chosen == 0:
                    break
            index += 1
        return 0

    cdef int drop_stale(self, int passed) except -1 nogil:
        """Drop each state whose open cluster is too dear to take the points that it still owes."""
        cdef Py_ssize_t index, other
        cdef size_t place
        cdef int t, due
        cdef double limit, least, centre
        cdef Piece piece
        for index in range(<Py_ssize_t>self.states.size() - 1, -1, -1):
            due, limit, least = passed & ~self.states[index].placed, INFINITY, INFINITY
            if not due:
                continue
            for t in range(self.n_special):
                if due >> t & 1:
                    limit = min(limit, self.points[t].mean + self.reach[t])
            for place in range(self.open_costs[self.states[index].slot].size()):
                piece = self.open_costs[self.states[index].slot][place]
                centre = min(piece.mean, min(piece.end, limit))
                least = min(least, piece.value + piece.weight * (centre - piece.mean) ** 2)
                if piece.end >= limit:
                    break
            other = self.find(self.states[index].placed | due)
            if (
                other < <Py_ssize_t>self.states.size()
                and self.states[other].placed == self.states[index].placed | due
                and least - self.states[other].best > 1.000001 * self.lam + 1e-12 * abs(least)
            ) or least == INFINITY:
                self.free_slots.push_back(self.states[index].slot)
                self.states.erase(self.states.begin() + index)
        return 0

    cdef int extend(self, State* state, double mean, double weight, double fee) except -1 nogil:
        """F ← min(F, best + lam) + min(fee, weight·(mean − c)²)."""
        cdef Piece fresh = Piece(0, state.best + self.lam, 0, mean, state.record)
        cdef Piece piece, both, point = Piece(0, 0, weight, mean, 0)
        cdef double radius, left, right, begin = -INFINITY
        cdef vector[Piece]* pieces = &self.open_costs[state.slot]
        cdef size_t index
        self.capped.clear()
        for index in range(pieces.size()):
            piece = pieces[0][index]
            if piece.value < fresh.value:
                radius = INFINITY
                if piece.weight > 0:
                    radius = widened(sqrt((fresh.value - piece.value) / piece.weight), piece.mean)
                left, right = max(begin, piece.mean - radius), min(piece.end, piece.mean + radius)
                if left < right:
                    append_piece(self.capped, fresh, left)
                    append_piece(self.capped, piece, right)
            begin = piece.end
        append_piece(self.capped, fresh, INFINITY)

        radius = widened(sqrt(max(fee, 0.0) / weight), mean)
        state.best += fee
        pieces.clear()
        for index in range(self.capped.size()):
            piece = self.capped[index]
            both = joined(piece, point)
            piece.value += fee
            if fee > 0:
                append_piece(pieces[0], piece, min(piece.end, mean - radius))
                append_piece(pieces[0], both, min(piece.end, mean + radius))
            append_piece(pieces[0], piece, piece.end)
        return 0
