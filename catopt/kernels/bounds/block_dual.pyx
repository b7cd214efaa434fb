"""Raises the block bound  D(x) = constant − xᵀRx + Σⱼ φⱼ(cross − Rx)  over the tangent point x.

φⱼ is part j's exact minimum. D(x) is a valid bound at every x, and only `evaluate` computes it. All
else chooses the next x, by column generation on the problem that D is dual to: there each part is
a mixture of solutions (atoms), and x is the mean of the mixtures.
"""

from libc.math cimport INFINITY

from catopt.kernels.bounds cimport lapack
from catopt.kernels.bounds.atoms cimport Atom
from catopt.kernels.bounds.variables cimport FACTOR, Part, Variables
from catopt.kernels.clock cimport expired, start_watch
from catopt.kernels.one_factor.block_penalty cimport Block, BlockPenalty
from catopt.kernels.passes cimport add_multiple

import numpy as np

cdef enum:
    FEW_CELLS = 100
    SWEEPS = 3
    MAX_AIMED = 1500


cdef object as_array(vector[double]& values):
    return np.array(<double[:values.size()]>values.data()) if values.size() else np.zeros(0)


cdef class BlockDual(Mixture):
    """BlockDual(penalty, variables, start), where `start` is the first x."""

    def __init__(self, BlockPenalty penalty, Variables variables, const double[::1] start):
        cdef size_t j
        cdef Py_ssize_t k
        self.penalty, self.variables = penalty, variables
        for k in range(variables.size):
            self.x.push_back(start[k])
        self.shares = self.linear = self.out = self.best_x = self.wanted = self.x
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

        That is when it is within `slack` times the distance from `relaxed`, which no bound can
        pass, to the target. `tolerance` is the least gain worth having.
        """
        cdef Py_ssize_t k
        cdef int turn
        cdef double accuracy, share, enough, left = INFINITY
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
                    self.mixed_x = self.x
                    self.search_nearby(turn)
                is_stalled = turn > 3 and self.relaxed - self.estimate > 0.9 * left
                left = self.relaxed - self.estimate
                is_last = turn == rounds - 1 or expired(&self.watch)
                # Newton's steps end far within what is enough, and sweeps only just.
                share = 0.2 * slack if self.is_sweeping else slack
                enough = max(share * (target - self.relaxed), tolerance)
                # Sweeps also need the atoms that only an exact search finds.
                is_early = left > enough * (8 if self.is_sweeping else 1)
                if self.estimate < target and is_early and not is_last:
                    continue
                if self.estimate >= target:
                    accuracy = max(0.5 * (self.estimate - target), tolerance)
                else:
                    accuracy = max(0.2 * share * (target - self.estimate), tolerance)
                self.keep(self.evaluate(accuracy))
                left = self.relaxed - self.estimate
                if self.bound < target and self.is_sweeping and left < 6 * enough and self.aim():
                    self.keep(self.evaluate(accuracy))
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

    @property
    def mean(self):
        """The mean of the mixtures."""
        return as_array(self.mixed_x) if self.mixed_x.size() else as_array(self.x)

    @property
    def rounded(self):
        """Each part's heaviest atom."""
        cdef vector[double] values
        cdef size_t j
        cdef Atom* atom
        for j in range(self.atoms.size()):
            atom = self.heaviest(j)
            values.insert(values.end(), atom.values.begin(), atom.values.end())
        return as_array(values)

    def is_nearly_pure(self):
        """Whether the mixture is close to one real solution."""
        cdef size_t j
        for j in range(self.atoms.size()):
            if self.heaviest(j).weight < 0.99:
                return False
        return True

    def variances(self):
        """Each variable's variance in its mixture, which is the bound's slope in its share."""
        cdef vector[double] means, squares
        cdef size_t j, t
        cdef Py_ssize_t k, first
        cdef Atom* atom
        means.assign(self.variables.size, 0)
        squares = means
        for j in range(self.atoms.size()):
            first = self.variables.parts[j].first
            for t in range(self.atoms[j].size()):
                atom = &self.atoms[j][t]
                add_multiple(&means[first], atom.centred.data(), atom.weight, atom.centred.size())
            for t in range(self.atoms[j].size()):
                atom = &self.atoms[j][t]
                for k in range(self.variables.parts[j].count):
                    squares[first + k] += atom.weight * (atom.centred[k] - means[first + k]) ** 2
        return as_array(squares)

    def bounds_if_used(self, double lam0):
        """{block: the bound if it must be used}, for the blocks that no atom uses."""
        cdef size_t j, t
        cdef double paid = 0, value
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
        self.factor.clear()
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
            self.shrink(j, paid)
            self.estimate += self.add(j, self.out.data()) if paid < INFINITY else self.minima[j]
        return value

    cdef int search_nearby(self, int turn) except -1 nogil:
        """Look for cheaper atoms near those in hand. `estimate` is then D(x), or a little more."""
        cdef size_t j
        self.estimate = self.tangent()
        for j in range(self.atoms.size()):
            self.estimate += self.search_part(j, turn)
        return 0

    cdef double search_part(self, size_t j, int turn) except? -1 nogil:
        """Returns the least cost met. The turn -1 only gives an atom to a part with none."""
        cdef size_t t
        cdef double paid = 0, least = INFINITY
        cdef Block block = self.block_of(j)
        cdef Atom* other
        for t in range(self.atoms[j].size()):
            least = min(least, self.settle(j, &self.atoms[j][t], block.linear))
        if self.atoms[j].empty() or self.variables.parts[j].kind != FACTOR:
            self.minimise(j, &block, &paid)
            least = self.add(j, self.out.data())
        elif turn >= 0:
            block.near = self.heaviest(j).values.data()
            if self.penalty.minimise_near(&block, self.out.data()) < INFINITY:
                least = self.add(j, self.out.data())
            other = &self.atoms[j][turn % self.atoms[j].size()]
            if self.penalty.holds_zero and other.weight > 0 and other != self.heaviest(j):
                block.near = other.values.data()
                if self.penalty.minimise_near(&block, self.out.data()) < INFINITY:
                    least = self.add(j, self.out.data())
        return least

    cdef double sweep(self, int turn, double enough) except? -1 nogil:
        """Improve each part in turn. Returns what the atoms add to xᵀRx − 2·cross·x."""
        cdef size_t j, t
        cdef double value = 0
        self.all_cells = 0
        for j in range(self.atoms.size()):
            self.search_part(j, turn)
            value += self.optimise(j, j + 1, 1, enough / self.atoms.size())
            self.all_cells += self.n_cells
            for t in range(self.atoms[j].size()):
                self.settle(j, &self.atoms[j][t], &self.linear[self.variables.parts[j].first])
                self.move_values(j, &self.atoms[j][t])
            self.drop_idle(j)
        return value

    cdef int follow(self, double enough, bint is_stalled) except -1 nogil:
        """Move x to the mean of the best mixture, and the atoms with it.

        A step on all parts at once takes the cube of their cells. If those are many, sweeps do the
        work until they stall.
        """
        cdef size_t j, t
        cdef Py_ssize_t k
        cdef Atom* atom
        self.relaxed, self.is_sweeping = 0, False
        if self.mixed_x.size():
            self.x = self.mixed_x
            self.tangent()
        for _ in range(SWEEPS if self.all_cells > FEW_CELLS else 0):
            self.turns += 1
            self.relaxed, self.is_sweeping = self.sweep(self.turns, 0.1 * enough), True
        cdef bint has_failed = is_stalled or self.all_cells <= FEW_CELLS
        while has_failed and self.atoms.size():  # each failure freezes an atom, so this ends
            self.relaxed = self.optimise(0, self.atoms.size(), 5, enough)
            has_failed, self.is_sweeping, self.all_cells = False, False, self.n_cells
            for j in range(self.atoms.size()):
                for t in range(self.atoms[j].size()):
                    atom = &self.atoms[j][t]
                    self.settle(j, atom, &self.linear[self.variables.parts[j].first])
                    if self.move_values(j, atom) and atom.weight > 0:
                        has_failed = True
                self.drop_idle(j)
        self.relaxed += self.variables.constant
        for k in range(self.variables.size):
            self.relaxed -= self.x[k] * (self.variables.cross[k] + self.linear[k])
        return 0

    cdef bint aim(self) except -1 nogil:
        """Move x to where the linear terms are `wanted`, if that is cheap enough."""
        cdef Py_ssize_t k, n = self.variables.size
        if self.factor.empty() and n <= MAX_AIMED:
            self.factor = self.remainder
            for k in range(n):
                self.factor[k * (n + 1)] += 1e-3 * self.variables.weights[k]
            self.is_factored = not lapack.cholesky(n, self.factor.data())
        if self.is_factored:
            for k in range(n):
                self.wanted[k] = self.linear[k] - self.wanted[k]
            lapack.solve_cholesky(n, self.factor.data(), self.wanted.data())
            add_multiple(self.x.data(), self.wanted.data(), 1, n)
        return self.is_factored

    cdef int shrink(self, size_t j, double paid) except -1 nogil:
        """Want the part's linear terms so much smaller that its minimiser only ties with its atoms.

        A part that is hardly used loses far less by that than by being undercut.
        """
        cdef size_t t
        cdef Py_ssize_t k, first = self.variables.parts[j].first
        cdef double gain = paid - self.minima[j], used = 0, excess = -self.minima[j]
        for t in range(self.atoms[j].size()):
            excess += self.atoms[j][t].weight * self.atoms[j][t].cost
        for k in range(first, first + self.variables.parts[j].count):
            used += self.linear[k] * self.x[k]
        excess = min(excess / (2 * gain), 0.3) if 0 < gain < INFINITY and used < 0.7 * gain else 0
        for k in range(first, first + self.variables.parts[j].count):
            self.wanted[k] = (1 - excess) * self.linear[k]
        return 0

    cdef int drop_idle(self, size_t j) except -1 nogil:
        cdef size_t t, kept = 0
        cdef Atom* atom
        for t in range(self.atoms[j].size()):
            atom = &self.atoms[j][t]
            atom.idle = 0 if atom.weight > 0 else atom.idle + 1
            if atom.idle < 3:
                if kept < t:
                    self.atoms[j][kept] = atom[0]
                kept += 1
        self.atoms[j].resize(kept)
        return 0

    cdef Atom* heaviest(self, Py_ssize_t j) noexcept nogil:
        cdef size_t t, best = 0
        for t in range(self.atoms[j].size()):
            if self.atoms[j][t].weight > self.atoms[j][best].weight:
                best = t
        return &self.atoms[j][best]
