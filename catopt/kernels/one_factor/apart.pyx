"""`Segmenter`'s problem when a few special points may not share a cluster.

The other points still join their nearest centre, so they stay contiguous. The state of the
dynamic programme is therefore a position among them and the set of special points already placed.
A cluster takes its special points as it closes.
"""

from libc.math cimport INFINITY, sqrt


cdef inline int append_piece(vector[Piece]& pieces, Piece piece, double low, double end) \
        except -1 nogil:
    """Append `piece` up to `end`, unless that covers nothing new."""
    if end > (low if pieces.empty() else pieces.back().end):
        piece.end = end
        pieces.push_back(piece)
    return 0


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
        """As `Segmenter.solve`, but the centres come in no order. Opting out is a cluster too."""
        cdef int placed, record, t, used = 0, everything = (1 << self.n_special) - 1
        cdef Py_ssize_t k
        cdef double cost, least
        cdef double pad = 1e-3 * (abs(means[0]) + abs(means[count - 1])) + 1e-150
        cdef Piece nothing = Piece(means[count - 1] + pad, 0, 0, INFINITY, 0)
        self.start(means, weights, opt_out)
        for placed in range(everything + 1):
            self.open_costs[placed].assign(1, nothing)
        for k in range(count):
            labels[k] = -2
        for t in range(self.n_special):
            labels[self.special[t]] = -1

        self.close_clusters(lam)
        for k in range(count):
            if labels[k] == -2:
                for placed in range(everything + 1):
                    self.extend(placed, means[0] - pad, lam, means[k], weights[k], opt_out[k])
                    self.best[placed] += opt_out[k]
                self.close_clusters(lam)

        record = self.best_record[everything]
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
        return self.best[everything]

    cdef int start(self, const double* means, const double* weights, const double* opt_out) \
            except -1 nogil:
        """Tabulate each set of special points: as one cluster, and as the ones that opt out."""
        cdef int members, t, k, n_sets = 1 << self.n_special
        cdef Piece total
        cdef double opted
        self.open_costs.resize(n_sets)
        self.subsets.resize(n_sets)
        self.best.resize(n_sets)
        self.best_record.resize(n_sets)
        self.history.resize(n_sets)
        for members in range(n_sets):
            total, opted = Piece(0, 0, 0, 0, 0), 0
            for t in range(self.n_special):
                if members >> t & 1:
                    k = self.special[t]
                    total.square += weights[k]
                    total.linear += weights[k] * means[k]
                    total.constant += weights[k] * means[k] * means[k]
                    opted += opt_out[k]
                    if self.conflicts[t] & members:
                        total.constant = opted = INFINITY
            self.subsets[members] = total
            self.best[members], self.best_record[members] = opted, members
            self.history[members] = Closed(0, members, -1)
        return 0

    cdef int close_clusters(self, double lam) except -1 nogil:
        """Update `best`, the least cost of the points so far with no cluster left open."""
        cdef int placed, members, rest
        cdef size_t index
        cdef double square, linear, cost, least
        cdef Piece joining, piece
        cdef Closed winner = Closed(0, 0, 0)
        for placed in range(1 << self.n_special):
            least, members = self.best[placed], placed
            while True:
                joining, rest = self.subsets[members], placed ^ members
                if joining.constant < INFINITY:
                    for index in range(self.open_costs[rest].size() + 1):
                        if index < self.open_costs[rest].size():
                            piece = self.open_costs[rest][index]
                        else:  # a cluster of special points alone
                            piece = Piece(0, 0, 0, self.best[rest] + lam, self.best_record[rest])
                        # A piece is the cost of a real assignment at any centre, so its minimum
                        # need not be clipped to its interval.
                        square = piece.square + joining.square
                        if square > 0:
                            linear = piece.linear + joining.linear
                            cost = piece.constant + joining.constant - linear * linear / square
                            if cost < least:
                                least, winner = cost, Closed(linear / square, members, piece.parent)
                if members == 0:
                    break
                members = (members - 1) & placed
            if least < self.best[placed]:
                self.best[placed], self.best_record[placed] = least, self.history.size()
                self.history.push_back(winner)
        return 0

    cdef int extend(
        self, int placed, double low, double lam, double mean, double weight, double opt_out
    ) except -1 nogil:
        """F ← min(F, best + lam) + min(opt_out, weight·(mean − c)²)."""
        cdef Piece fresh = Piece(0, 0, 0, self.best[placed] + lam, self.best_record[placed])
        cdef Piece piece, joined
        cdef double centre, room, reach, left, right, begin = low
        cdef vector[Piece]* pieces = &self.open_costs[placed]
        cdef size_t index
        self.capped.clear()
        for index in range(pieces.size()):
            piece = pieces[0][index]
            left, right = INFINITY, -INFINITY  # where the piece beats a fresh cluster
            if piece.square > 0:
                centre = piece.linear / piece.square
                room = fresh.constant - (piece.constant - centre * piece.linear)
                if room > 0:
                    reach = sqrt(room / piece.square)
                    left, right = max(begin, centre - reach), min(piece.end, centre + reach)
            elif piece.constant < fresh.constant:
                left, right = begin, piece.end
            if left < right:
                append_piece(self.capped, fresh, low, left)
                append_piece(self.capped, piece, low, right)
            begin = piece.end
        append_piece(self.capped, fresh, low, begin)

        reach = sqrt(max(opt_out, 0.0) / weight)
        pieces.clear()
        for index in range(self.capped.size()):
            piece = joined = self.capped[index]
            joined.square += weight
            joined.linear += weight * mean
            joined.constant += weight * mean * mean
            piece.constant += opt_out
            if reach > 0:
                append_piece(pieces[0], piece, low, min(piece.end, mean - reach))
                append_piece(pieces[0], joined, low, min(piece.end, mean + reach))
            append_piece(pieces[0], piece, low, piece.end)
        return 0
