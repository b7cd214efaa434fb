"""Raises the block bound  D(x) = constant − xᵀRx + Σⱼ φⱼ(cross − Rx)  over the tangent point x.

φⱼ is part j's exact minimum. D(x) is a valid bound at every x, and only `evaluate` computes it. The
rest only chooses the next x, as the mean of a mixture of solutions (atoms) for each part. See "The
point" in docs/bounds.md.
"""

from libc.math cimport INFINITY

from catopt.kernels.bounds.atoms cimport as_array
from catopt.kernels.bounds.variables cimport FACTOR, Part, Variables
from catopt.kernels.clock cimport expired, start_watch
from catopt.kernels.one_factor.block_penalty cimport Block, BlockPenalty
from catopt.kernels.vectorised cimport add_multiple


cdef class BlockDual(Generation):
    """BlockDual(penalty, variables, start), where `start` is the first x."""

    def __init__(self, BlockPenalty penalty, Variables variables, const double[::1] start):
        cdef size_t j
        cdef Py_ssize_t k
        self.penalty, self.variables = penalty, variables
        for k in range(variables.size):
            self.x.push_back(start[k])
        self.shares = self.linear = self.out = self.best_x = self.x
        for j in range(variables.parts.size()):
            for k in range(variables.parts[j].count):
                self.order.push_back(k)
        self.atoms.resize(variables.parts.size())
        self.minima.resize(variables.parts.size())
        self.all_cells = variables.size

    def ascend(
        self, const double[::1] shares, double target, double slack, double tolerance, int rounds,
        double seconds,
    ):
        """Under these shares, raise `bound` until it reaches `target`, or clearly cannot.

        No bound can pass `relaxed`, the mixture's objective. So if that is below the target, stop
        once relaxed − bound is about slack·(target − relaxed). `tolerance` is the least gain worth
        having.
        """
        cdef Py_ssize_t k
        cdef int turn
        cdef double accuracy, fraction, enough, left = INFINITY
        cdef bint is_early, is_last, is_stalled = False
        self.watch, self.bound, self.relaxed = start_watch(seconds), -INFINITY, INFINITY
        with nogil:
            for k in range(self.variables.size):
                self.shares[k] = shares[k]
            self.split_curvature()
            self.block_tolerance = max(1e-4 * abs(target), tolerance)
            self.search_nearby(-1)
            for turn in range(rounds):
                if rounds > 1:
                    enough = max(0.1 * abs(target - self.relaxed), tolerance) if turn else tolerance
                    self.follow(enough, is_stalled)
                    self.search_nearby(turn)
                is_stalled = turn > 3 and self.relaxed - self.estimate > 0.9 * left
                left = self.relaxed - self.estimate
                is_last = turn == rounds - 1 or expired(&self.watch)
                # Joint Newton steps usually end well inside their tolerance. Sweeps over the parts
                # only just meet it, so theirs is tighter.
                fraction = 0.2 * slack if self.is_sweeping else slack
                enough = max(fraction * (target - self.relaxed), tolerance)
                # Sweeps call `evaluate` sooner, since they need the atoms that only it finds.
                is_early = left > enough * (8 if self.is_sweeping else 1)
                if self.estimate < target and is_early and not is_last:
                    continue
                if self.estimate >= target:
                    accuracy = max(0.5 * (self.estimate - target), tolerance)
                else:
                    accuracy = max(0.2 * fraction * (target - self.estimate), tolerance)
                self.keep(self.evaluate(accuracy))
                left = self.relaxed - self.estimate
                if self.bound >= target or is_last or self.relaxed - self.bound <= 1.5 * enough:
                    break
                if self.estimate < target + tolerance and left <= enough:
                    break

    cdef int keep(self, double value) except -1 nogil:
        if value > self.bound:
            self.bound, self.best_x, self.best_minima = value, self.x, self.minima
        return 0

    @property
    def point(self):
        """The x of `bound`."""
        return as_array(self.best_x)

    def bounds_if_used(self, lam0s):
        """{block: the bound if it must be used}, for the blocks that no atom uses."""
        cdef size_t j, t
        cdef double paid = 0, value, lam0
        cdef Part* part
        cdef Block block
        bounds = {}
        self.x = self.best_x
        self.tangent()
        for j in range(self.atoms.size()):
            part, block = &self.variables.parts[j], self.block_of(j)
            if part.must_split or (part.kind == FACTOR and part.count < 2) or expired(&self.watch):
                continue
            for t in range(self.atoms[j].size()):
                if self.atoms[j][t].weight > 0 and (
                    self.atoms[j][t].clusters.size() > 1
                    or (part.kind != FACTOR and self.atoms[j][t].values[0] != 0)
                ):
                    break
            else:
                if part.kind == FACTOR:
                    block.must_split = True
                    with nogil:
                        value = self.minimise(j, &block, &paid)
                else:
                    lam0 = lam0s[part.block]
                    self.out[0] = 1  # with no linear term, a unit value pays lam0 and the ridge
                    value = block.curvature[0] + self.price(j, self.out.data()) - lam0
                    value = lam0 - block.linear[0] ** 2 / value
                bounds[part.block] = self.bound - self.best_minima[j] + value
        return bounds

    def bounds_if_state(self, variables, signed char state):
        """The bound after each of these variables of factors, alone, is put in this state."""
        cdef Py_ssize_t k, j = 0
        cdef double paid = 0
        cdef Block block
        cdef signed char before
        bounds = []
        self.x = self.best_x
        self.tangent()
        for k in sorted(variables):
            while k >= self.variables.parts[j].first + self.variables.parts[j].count:
                j += 1
            block, before = self.block_of(j), self.variables.states[k]
            self.variables.states[k] = state
            bounds.append(self.bound)
            if not expired(&self.watch):
                bounds[len(bounds) - 1] += self.minimise(j, &block, &paid) - self.best_minima[j]
            self.variables.states[k] = before
        return bounds

    cdef int split_curvature(self) except -1 nogil:
        """R ← Q − blockdiag V(shares), and model the atoms under those shares."""
        cdef size_t j, t
        cdef Py_ssize_t k, n = self.variables.size
        cdef double total
        cdef Part* part
        self.remainder = self.variables.form
        for j in range(self.atoms.size()):
            part, total = &self.variables.parts[j], 0
            for k in range(part.first, part.first + part.count):
                total += self.shares[k]
            for k in range(part.first, part.first + part.count):
                self.remainder[k * (n + 1)] -= self.shares[k]
                if part.kind == FACTOR and total > 0:
                    add_multiple(
                        &self.remainder[k * n + part.first], &self.shares[part.first],
                        self.shares[k] / total, part.count,
                    )
            for t in range(self.atoms[j].size()):
                self.model(j, &self.atoms[j][t], False)
        return 0

    cdef double tangent(self) noexcept nogil:
        """Set `linear` to cross − Rx, from scratch, and return constant − xᵀRx.

        Each factor is measured from its reference, as it was when R was shown to be semidefinite.
        """
        cdef size_t j
        cdef Py_ssize_t k, n = self.variables.size
        cdef double origin, value = self.variables.constant
        cdef Part* part
        for j in range(self.atoms.size()):
            part = &self.variables.parts[j]
            if part.reference >= 0:
                origin = self.x[part.reference]
                for k in range(part.first, part.first + part.count):
                    self.x[k] -= origin
        self.linear = self.variables.cross
        for k in range(n):
            if self.x[k] != 0:
                add_multiple(self.linear.data(), &self.remainder[k * n], -self.x[k], n)
        for k in range(n):
            value -= self.x[k] * (self.variables.cross[k] - self.linear[k])
        for j in range(self.atoms.size()):
            part = &self.variables.parts[j]
            if part.reference >= 0:
                self.linear[part.reference] = origin = 0
                for k in range(part.first, part.first + part.count):
                    origin += self.linear[k]
                self.linear[part.reference] = -origin
        return value

    cdef double evaluate(self, double tolerance) except? -1 nogil:
        """D(x), less at most `tolerance`. Each part's minimiser becomes an atom."""
        cdef size_t j
        cdef double paid = 0, value = self.tangent()
        cdef Block block
        self.estimate, self.block_tolerance = value, tolerance / (self.atoms.size() + 1)
        for j in range(self.atoms.size()):
            if j and expired(&self.watch) and self.variables.size > 1000:
                return -INFINITY
            block = self.block_of(j)
            block.near = self.heaviest(j).values.data()
            self.minima[j] = self.minimise(j, &block, &paid)
            value += self.minima[j]
            self.estimate += self.add(j, self.out.data()) if paid < INFINITY else self.minima[j]
        return value

    cdef int search_nearby(self, int turn) except -1 nogil:
        """Look for cheaper atoms near those in hand. `estimate` is then D(x), or a little more."""
        cdef size_t j
        self.estimate = self.tangent()
        for j in range(self.atoms.size()):
            self.estimate += self.search_part(j, turn)
        return 0
