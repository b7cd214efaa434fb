"""`Segmenter`'s dynamic programme: the least cost so far, as a function of the last centre.

docs/one-factor.md derives it. Every piece is the cost of a real assignment, so it is an upper bound
outside its own interval too. Points are only ever added to a piece, so nothing cancels.
"""

cimport cython
from libc.math cimport INFINITY, NAN, sqrt
from libc.string cimport memmove
from libcpp.algorithm cimport sort

from catopt.kernels.one_factor.moments cimport Moments, answer_interrupt, clamp, pooled

cdef enum:
    # Lists up to this long, and stretches of points this short, are read a point at a time.
    SHORT_LIST = 48
    SHORT_STRETCH = 16


cdef inline double value(const Piece* piece, double at) noexcept nogil:
    return piece.cost + piece.weight * (at - piece.mean) * (at - piece.mean)


cdef inline void absorb(Piece* piece, double weight, double mean, double cost) noexcept nogil:
    cdef Moments both
    if weight == 0:
        piece.cost += cost
        return
    both = pooled(Moments(piece.weight, piece.mean, piece.cost), Moments(weight, mean, cost))
    piece.weight, piece.mean, piece.cost = both.weight, both.mean, both.scatter


cdef inline double crossing(
    const Piece* old, const Piece* new, double low, double high
) noexcept nogil:
    """Where `old`, which is no higher at `low`, rises above `new`; at most `high`."""
    cdef double lead = value(new, low) - value(old, low)
    cdef double tilt = old.weight * (low - old.mean) - new.weight * (low - new.mean)
    cdef double step = lead / (tilt + sqrt(tilt * tilt + (old.weight - new.weight) * lead))
    return low + step if 0 <= step < high - low else high


cdef inline Py_ssize_t move(
    Piece* pieces, Py_ssize_t to, Py_ssize_t first, Py_ssize_t stop
) noexcept nogil:
    memmove(pieces + to, pieces + first, (stop - first) * sizeof(Piece))
    return to + stop - first


@cython.final
cdef class Sweep:
    """The workspace. `pieces` is a stack of lists, and the one being worked on is at its top.

    `best` is the least cost of the points read, and `outside` the least with no last centre.
    """

    cdef int solve(
        self, Py_ssize_t count, Point* points, double lam, bint charge_outside
    ) except -1 nogil:
        """Fill in each point's last run. A run that opts out comes first, unless it is charged."""
        self.points, self.lam, self.top = points, lam, points[count - 1].mean
        self.best, self.outside_start = 0, 0
        self.outside = lam if charge_outside else 0
        self.outside_fee = lam if charge_outside else INFINITY
        self.pieces.clear()
        self.pieces.push_back(Piece(points[0].mean, 0, points[0].mean, lam, 0))
        self.read(0, count, 0)
        return 0

    cdef Py_ssize_t read(self, Py_ssize_t first, Py_ssize_t stop, Py_ssize_t head) except -1 nogil:
        """Add points to the list that begins at `head`, and return where it begins afterwards."""
        cdef Py_ssize_t length, size, k = first, base = head
        while k < stop:
            length = self.pieces.size() - head
            size = min(stop - k, (stop - first + 3) // 4, length // 4)
            if length > SHORT_LIST and size > 2 and stop - first > SHORT_STRETCH:
                self.read_block(k, k + size, head, base)
                head = base
                k += size
            else:
                if head - base > 1024 + length:
                    self.pieces.resize(move(self.pieces.data(), base, head, head + length))
                    head = base
                head = self.read_point(k, head)
                k += 1
            answer_interrupt(&self.work, length)
        return head

    cdef inline Py_ssize_t read_point(self, Py_ssize_t k, Py_ssize_t head) except -1 nogil:
        cdef Point* point = &self.points[k]
        cdef double mean = point.mean, weight = point.weight, opt_out = point.opt_out
        cdef double step, shift, cost, level, at, least = INFINITY
        cdef Py_ssize_t i, first = head, stop = self.pieces.size(), winner = head
        cdef Piece* pieces = self.pieces.data()
        cdef Piece* piece
        cdef Piece part

        # Split the pieces at the ends of the point's reach. Beyond them it pays to opt out.
        if point.right < self.top:
            while stop - 1 > head and pieces[stop - 1].low >= point.right:
                stop -= 1
                pieces[stop].cost += opt_out
            part = pieces[stop - 1]
            part.low, part.cost = point.right, part.cost + opt_out
            self.pieces.insert(self.pieces.begin() + stop, part)
            pieces = self.pieces.data()
        if point.left > pieces[head].low:
            part = pieces[head]
            while first < stop and pieces[first].low < point.left:
                part = pieces[first]
                pieces[first].cost += opt_out
                if pieces[first].cost < least:
                    least, winner = pieces[first].cost, first
                first += 1
            part.low = point.left
            self.pieces.insert(self.pieces.begin() + first, part)
            pieces = self.pieces.data()
            stop += 1
        for i in range(first, stop):
            piece = pieces + i
            step = mean - piece.mean
            shift = piece.weight / (piece.weight + weight) * step
            cost = piece.cost + weight * step * shift
            piece.weight, piece.mean, piece.cost = piece.weight + weight, mean - shift, cost
            if cost < least:
                least, winner = cost, i

        if self.best + self.outside_fee < self.outside:
            self.outside, self.outside_start = self.best + self.outside_fee, k
        self.outside += opt_out
        if self.outside <= least:
            self.best, point.start, point.centre = self.outside, self.outside_start, NAN
        else:
            self.best, point.start, point.centre = least, pieces[winner].start, pieces[winner].mean

        # Later means are larger, so whatever lies left of the minimum stays worse than it.
        while head < winner and pieces[head + 1].low < pieces[winner].mean:
            head += 1

        # A new centre lies right of this mean, where the function rises: it takes over a suffix.
        level = self.best + self.lam
        i = self.pieces.size() - 1
        at = self.top
        if value(pieces + i, at) <= level:
            return head
        while i > head and pieces[i].low >= mean and value(pieces + i, pieces[i].low) >= level:
            at = pieces[i].low
            i -= 1
        piece = pieces + i
        if piece.cost >= level:
            at = max(mean, piece.low)
        elif piece.weight > 0:
            step = piece.mean + sqrt((level - piece.cost) / piece.weight)
            at = clamp(step, max(mean, piece.low), at)
        self.pieces.resize(i + 1)
        self.pieces.push_back(Piece(at, 0, mean, level, k + 1))
        return head

    cdef int read_block(
        self, Py_ssize_t first, Py_ssize_t stop, Py_ssize_t head, Py_ssize_t base
    ) except -1 nogil:
        """Add several points, and move the list to `base`. Most pieces take them all at once.

        The points are read one by one only into a short list: the pieces among their means, and
        those further left that the minimum will pass through.
        """
        cdef double first_mean = self.points[first].mean, last_mean = self.points[stop - 1].mean
        cdef double at, low, high, cost, border, least = INFINITY, least_at = 0
        cdef Py_ssize_t i, j, end = self.pieces.size(), middle = head, right, kept, short, fresh
        cdef Piece* pieces = self.pieces.data()
        while middle + 1 < end and pieces[middle + 1].low < first_mean:
            middle += 1
        # Ties leave pieces of no width. One on the border would be copied to both its sides.
        while middle > head and pieces[middle - 1].low == pieces[middle].low:
            middle -= 1
        right = middle
        while right + 1 < end and pieces[right + 1].low <= last_mean:
            right += 1
        border = pieces[middle].low

        # The minimum over the left pieces only moves right, so its last place bounds the others.
        kept = end
        if middle > head:
            self.sum_block(first, stop, pieces[head].low, border, True)
            self.add_block(head, middle)
        short = self.pieces.size()
        pieces = self.pieces.data()
        for i in range(end, short):
            if pieces[i].cost < least:
                high = pieces[i + 1].low if i + 1 < short else border
                at = clamp(pieces[i].mean, pieces[i].low, high)
                cost = value(pieces + i, at)
                if cost < least:
                    least, least_at, kept = cost, at, i
        for i in range(head, middle):
            if self.pieces[i].low > least_at:
                break
            self.pieces.push_back(self.pieces[i])
        for i in range(middle, right + 1):
            self.pieces.push_back(self.pieces[i])
        fresh = self.read(first, stop, short)

        # Right of the block, runs begun within it take over a suffix from the older ones.
        cdef Py_ssize_t older = self.pieces.size()
        self.sum_block(first, stop, last_mean, self.top, False)
        self.add_block(right, end)
        pieces = self.pieces.data()
        i, j, high = self.pieces.size() - 1, older - 1, self.top
        cdef bint overtaken = value(pieces + j, high) < value(pieces + i, high)
        while overtaken:
            low = max(pieces[i].low, pieces[j].low)
            if value(pieces + i, low) <= value(pieces + j, low):
                high = crossing(pieces + i, pieces + j, low, high)
                break
            high = low
            if (pieces[i].low == low and i == older) or (pieces[j].low == low and j == fresh):
                break
            if pieces[i].low == low:
                i -= 1
            else:
                j -= 1

        # Join the four stretches on top of the stack, then move them down.
        end = self.pieces.size()
        if pieces[fresh].low <= border:
            for right in range(kept, short):
                self.pieces.push_back(self.pieces[right])
        for right in range(fresh, j + 1):
            if self.pieces[right].low > last_mean:
                break
            if self.pieces[right].low >= border:
                self.pieces.push_back(self.pieces[right])
        if high > last_mean:
            for right in range(older, i + 1):
                self.pieces.push_back(self.pieces[right])
        if overtaken:
            self.pieces[j].low = high
            for right in range(j, older):
                self.pieces.push_back(self.pieces[right])
        self.pieces.resize(move(self.pieces.data(), base, end, self.pieces.size()))
        return 0

    cdef int sum_block(
        self, Py_ssize_t first, Py_ssize_t stop, double low, double high, bint rising
    ) except -1 nogil:
        """Set `batch` to the points' cost on [low, high], left of them if `rising`, else right."""
        cdef Py_ssize_t k, i, count
        cdef double edge, paid = 0
        cdef Piece joined = Piece(low, 0, low, 0, 0)
        cdef Point* point
        self.edges.clear()
        for k in range(first, stop):
            point = &self.points[k]
            edge = point.left if rising else point.right
            if low < edge < high:
                self.edges.push_back(pair[double, Py_ssize_t](edge, k))
            elif (edge <= low) if rising else (edge >= high):
                absorb(&joined, point.weight, point.mean, 0)
            else:
                paid += point.opt_out
        sort(self.edges.begin(), self.edges.end())
        count = self.edges.size()
        self.batch.resize(count + 1)
        # Members gather towards the points, and opt-out costs away from them.
        for i in range(count + 1):
            self.batch[i if rising else count - i] = joined
            if i < count:
                point = &self.points[self.edges[i if rising else count - 1 - i].second]
                absorb(&joined, point.weight, point.mean, 0)
        for i in range(count + 1):
            self.batch[count - i if rising else i].cost += paid
            if i < count:
                paid += self.points[self.edges[count - 1 - i if rising else i].second].opt_out
                self.batch[i + 1].low = self.edges[i].first
        return 0

    cdef int add_block(self, Py_ssize_t first, Py_ssize_t stop) except -1 nogil:
        """Push the sum of `batch` and a range of pieces, from where `batch` begins."""
        cdef Py_ssize_t i = first, j = 0, last = self.batch.size() - 1
        cdef Piece piece
        while True:
            piece = self.pieces[i]
            piece.low = max(piece.low, self.batch[j].low)
            absorb(&piece, self.batch[j].weight, self.batch[j].mean, self.batch[j].cost)
            self.pieces.push_back(piece)
            if j < last and (i + 1 == stop or self.batch[j + 1].low < self.pieces[i + 1].low):
                j += 1
            elif i + 1 < stop:
                i += 1
            else:
                return 0
