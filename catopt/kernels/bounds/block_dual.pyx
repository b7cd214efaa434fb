"""Raises the block bound  D(x) = constant − xᵀRx + Σⱼ φⱼ(cross − Rx)  over the tangent point x.

φⱼ is block j's exact minimum. D(x) is a valid bound at every x, and only `evaluate` computes it.
All else chooses the next x, by corrective Frank-Wolfe steps on the problem that D is dual to:
there each block is a mixture of solutions (atoms), and x is the mean of the mixtures.
"""

from libc.math cimport INFINITY
from libcpp.vector cimport vector

from catopt.kernels.one_factor.block_penalty cimport Block, BlockPenalty, block_loss
from catopt.kernels.clock cimport Watch, expired, start_watch

import numpy as np

cdef enum:
    MAX_ATOMS = 24
    MAX_CORRECTIONS = 40


cdef struct Atom:
    vector[double] values
    vector[int] labels
    double weight
    double paid  # its penalty


cdef class BlockDual:
    """BlockDual(penalty, remainder, cross, constant, curvature, sizes, states, blocks)

    `blocks` lists (number of entries, is a factor, must split, pairs apart), in order.
    """

    cdef BlockPenalty penalty
    cdef const double[:, ::1] remainder
    cdef double constant
    cdef Py_ssize_t size
    cdef vector[double] cross, curvature, sizes, x, neg_gradients, linear
    cdef vector[double] out, step, change, minima, best_x
    cdef vector[signed char] states, is_factor
    cdef vector[int] order, starts
    cdef vector[vector[int]] apart
    cdef vector[Block] blocks
    cdef vector[vector[Atom]] atoms
    cdef readonly double bound, relaxed
    cdef double tolerance
    cdef Watch watch

    def __init__(
        self, BlockPenalty penalty, remainder, cross, double constant, curvature, sizes, states,
        blocks,
    ):
        cdef Py_ssize_t j, k, first
        self.penalty, self.remainder, self.constant = penalty, remainder, constant
        self.cross, self.curvature = cross.tolist(), curvature.tolist()
        self.sizes, self.states = sizes.tolist(), states.tolist()
        self.size = self.cross.size()
        self.x.assign(self.size, 0)
        self.neg_gradients = self.linear = self.out = self.step = self.change = self.best_x = self.x
        self.starts.push_back(0)
        for count, is_factor, _, pairs in blocks:
            self.starts.push_back(self.starts.back() + count)
            self.is_factor.push_back(is_factor)
            self.apart.push_back([entry for pair in pairs for entry in pair])
            for k in range(count):
                self.order.push_back(k)
        for j, (count, _, must_split, pairs) in enumerate(blocks):
            first = self.starts[j]
            self.blocks.push_back(Block(
                count, &self.curvature[first], &self.linear[first], &self.sizes[first],
                &self.states[first], &self.order[first], must_split, len(pairs),
                self.apart[j].data(),
            ))
        self.atoms.resize(self.blocks.size())
        self.minima.resize(self.blocks.size())
        self.bound, self.relaxed = -INFINITY, INFINITY

    def ascend(
        self, start, double target, double slack, double tolerance, int rounds, double seconds
    ):
        """Raise `bound` from x = `start` until it reaches `target`, or clearly cannot.

        That is when the bound is within `slack` times the distance from `relaxed`, which no bound
        can pass, to the target. Each evaluation may understate D by `tolerance`.
        """
        cdef double value
        self.x, self.watch = start.tolist(), start_watch(seconds)
        self.tolerance = tolerance / (self.blocks.size() + 1)
        with nogil:
            for _ in range(rounds):
                value = self.evaluate()
                if value > self.bound:
                    self.bound, self.best_x = value, self.x
                if self.bound >= target or expired(&self.watch) or value == -INFINITY:
                    break
                if self.relaxed - self.bound <= max(slack * (target - self.relaxed), 2 * tolerance):
                    break
                self.correct()
        return np.array(self.best_x)

    def mixtures(self):
        """For each block, the weights and the values of its atoms."""
        return [
            (
                np.array([self.atoms[j][t].weight for t in range(self.atoms[j].size())]),
                np.array([self.atoms[j][t].values for t in range(self.atoms[j].size())]),
            )
            for j in range(self.blocks.size())
        ]

    def bounds_if(self, trials):
        """The bound at the best x after each change, alone: (block, entry, its state).

        An entry of -1 makes the block split, or a numeric column nonzero at the price `state`.
        """
        cdef Py_ssize_t j, entry
        cdef double paid = 0, base, value
        cdef Block block
        cdef signed char before
        self.x = self.best_x
        base = self.tangent()
        for j in range(<Py_ssize_t>self.blocks.size()):
            self.minima[j] = self.minimise(j, &self.blocks[j], &paid)
            base += self.minima[j]
        bounds = []
        for j, entry, state in trials:
            block = self.blocks[j]
            if expired(&self.watch):
                value = self.minima[j]
            elif not self.is_factor[j]:
                value = state - block.linear[0] ** 2 / block.curvature[0]
            elif entry < 0:
                block.must_split = True
                value = self.minimise(j, &block, &paid)
            else:
                entry += self.starts[j]
                before, self.states[entry] = self.states[entry], state
                value = self.minimise(j, &block, &paid)
                self.states[entry] = before
            bounds.append(base - self.minima[j] + value)
        return bounds

    cdef double tangent(self) noexcept nogil:
        """Recompute `neg_gradients` = cross − Rx from scratch, and return constant − xᵀRx."""
        cdef Py_ssize_t j, k, i
        cdef double value = self.constant, factor
        cdef double* neg_gradients = self.neg_gradients.data()
        cdef const double* row
        for k in range(self.size):
            neg_gradients[k] = self.cross[k]
        for k in range(self.size):
            if self.x[k] != 0:
                factor, row = self.x[k], &self.remainder[k, 0]
                for i in range(self.size):
                    neg_gradients[i] -= factor * row[i]
        for k in range(self.size):
            value -= self.x[k] * (self.cross[k] - neg_gradients[k])
        for j in range(<Py_ssize_t>self.blocks.size()):
            self.load_linear(j)
        return value

    cdef void load_linear(self, Py_ssize_t j) noexcept nogil:
        """A factor's neg_gradients sum to zero but for rounding, which its heaviest entry takes."""
        cdef Py_ssize_t k, heaviest = self.starts[j]
        cdef double total = 0
        for k in range(self.starts[j], self.starts[j + 1]):
            self.linear[k] = self.neg_gradients[k]
            total += self.neg_gradients[k]
            if self.curvature[k] > self.curvature[heaviest]:
                heaviest = k
        if self.is_factor[j]:
            self.linear[heaviest] -= total

    cdef double minimise(self, Py_ssize_t j, Block* block, double* paid) except? -1 nogil:
        if self.is_factor[j]:
            return self.penalty.minimise(block, self.tolerance, self.out.data(), paid)
        self.out[0] = self.penalty.minimise_scalar(block.curvature[0], block.linear[0])
        paid[0] = self.penalty.scalar_value(self.out[0])
        return self.loss_of(j, self.out.data()) + paid[0]

    cdef double loss_of(self, Py_ssize_t j, const double* values) noexcept nogil:
        cdef Block* block = &self.blocks[j]
        if self.is_factor[j]:
            return block_loss(block, values)
        return values[0] * (block.curvature[0] * values[0] - 2 * block.linear[0])

    cdef double evaluate(self) except? -1 nogil:
        """D(x). Each block's minimiser becomes an atom."""
        cdef Py_ssize_t j
        cdef double paid = 0, value = self.tangent()
        for j in range(<Py_ssize_t>self.blocks.size()):
            if j and expired(&self.watch):
                return -INFINITY
            value += self.minimise(j, &self.blocks[j], &paid)
            if paid < INFINITY or self.atoms[j].empty():
                self.add_atom(j, paid if paid < INFINITY else 0)
        return value

    cdef int add_atom(self, Py_ssize_t j, double paid) except -1 nogil:
        cdef Py_ssize_t k, other, count = self.blocks[j].count
        cdef Atom atom
        cdef size_t t, kept = 0
        atom.values.assign(self.out.data(), self.out.data() + count)
        atom.weight, atom.paid = self.atoms[j].empty(), paid
        for k in range(count):
            other = 0
            while other < k and self.out[other] != self.out[k]:
                other += 1
            atom.labels.push_back(other)
        for t in range(self.atoms[j].size()):
            if self.atoms[j][t].weight > 0:
                self.atoms[j][kept] = self.atoms[j][t]
                kept += 1
        self.atoms[j].resize(kept)
        if kept < MAX_ATOMS:
            self.atoms[j].push_back(atom)
        return 0

    cdef int correct(self) except -1 nogil:
        """Improve the mixtures over the atoms in hand, and move x to their mean."""
        cdef Py_ssize_t j, k
        cdef size_t t
        cdef double gain, total = 0
        self.x.assign(self.size, 0)
        for j in range(<Py_ssize_t>self.blocks.size()):
            for t in range(self.atoms[j].size()):
                for k in range(self.blocks[j].count):
                    self.x[self.starts[j] + k] += (
                        self.atoms[j][t].weight * self.atoms[j][t].values[k]
                    )
        self.tangent()
        for _ in range(MAX_CORRECTIONS):
            gain = 0
            for j in range(<Py_ssize_t>self.blocks.size()):
                gain += self.correct_block(j)
            total += gain
            if not gain > 1e-3 * total + 1e-3 * self.tolerance or expired(&self.watch):
                break
        self.relaxed = self.tangent()
        for j in range(<Py_ssize_t>self.blocks.size()):
            for t in range(self.atoms[j].size()):
                self.relaxed += self.atoms[j][t].weight * self.cost_of(j, &self.atoms[j][t])
        return 0

    cdef double cost_of(self, Py_ssize_t j, Atom* atom) noexcept nogil:
        return self.loss_of(j, atom.values.data()) + atom.paid

    cdef double bend_along_step(self, Py_ssize_t j) noexcept nogil:
        """stepᵀ·R·step within block j. Leaves R·step in `out`."""
        cdef Py_ssize_t k, i, first = self.starts[j], count = self.blocks[j].count
        cdef double bend = 0, factor
        cdef double* image = self.out.data()
        cdef const double* row
        for k in range(count):
            image[k] = 0
        for k in range(count):
            if self.step[k] != 0:
                factor, row = self.step[k], &self.remainder[first + k, first]
                for i in range(count):
                    image[i] += factor * row[i]
        for k in range(count):
            bend += self.step[k] * image[k]
        return max(bend, 0.0)

    cdef void take_step(self, Py_ssize_t j, double length) noexcept nogil:
        cdef Py_ssize_t k
        for k in range(self.blocks[j].count):
            self.change[k] += length * self.step[k]
            self.linear[self.starts[j] + k] -= length * self.out[k]

    cdef double retune(self, Py_ssize_t j, Atom* atom) except? -1 nogil:
        """Move an atom's values towards the best on its own partition. Returns the gain."""
        cdef Py_ssize_t k, count = self.blocks[j].count
        cdef double paid = 0, gain, length, bend
        if self.is_factor[j]:
            paid = self.penalty.minimise_on(&self.blocks[j], atom.labels.data(), self.out.data())
        else:
            self.minimise(j, &self.blocks[j], &paid)
        gain = self.cost_of(j, atom) - self.loss_of(j, self.out.data()) - paid
        if not gain > 0:
            return 0
        for k in range(count):
            if (self.out[k] == 0) != (atom.values[k] == 0):
                return 0
            if self.out[k] != self.out[atom.labels[k]]:
                return 0
            self.step[k] = self.out[k] - atom.values[k]
        bend = self.bend_along_step(j)
        length = gain / (gain + atom.weight * bend)
        for k in range(count):
            atom.values[k] += length * self.step[k]
        if paid != atom.paid and self.is_factor[j]:
            atom.paid = self.penalty.value(count, atom.values.data(), self.blocks[j].sizes)
        elif paid != atom.paid:
            atom.paid = self.penalty.scalar_value(atom.values[0])
        self.take_step(j, length * atom.weight)
        return atom.weight * gain * length

    cdef double correct_block(self, Py_ssize_t j) except? -1 nogil:
        """Retune each atom, then shift weight from the dearest atom to the cheapest."""
        cdef Py_ssize_t k, i, first = self.starts[j], count = self.blocks[j].count
        cdef size_t t
        cdef double gain = 0, cost, least, most, length, bend, factor
        cdef double* neg_gradients = self.neg_gradients.data()
        cdef const double* row
        cdef Atom* cheapest = NULL
        cdef Atom* dearest = NULL
        self.load_linear(j)
        for k in range(count):
            self.change[k] = 0
        for t in range(self.atoms[j].size()):
            gain += self.retune(j, &self.atoms[j][t])
        for _ in range(self.atoms[j].size() - 1):
            least, most = INFINITY, -INFINITY
            for t in range(self.atoms[j].size()):
                cost = self.cost_of(j, &self.atoms[j][t])
                if cost < least:
                    least, cheapest = cost, &self.atoms[j][t]
                if cost > most and self.atoms[j][t].weight > 0:
                    most, dearest = cost, &self.atoms[j][t]
            if not most > least:
                break
            for k in range(count):
                self.step[k] = cheapest.values[k] - dearest.values[k]
            bend = self.bend_along_step(j)
            length = dearest.weight
            if 2 * bend * length > most - least:
                length = (most - least) / (2 * bend)
            cheapest.weight += length
            dearest.weight -= length
            gain += length * (most - least - length * bend)
            self.take_step(j, length)
        for k in range(count):
            if self.change[k] != 0:
                self.x[first + k] += self.change[k]
                factor, row = self.change[k], &self.remainder[first + k, 0]
                for i in range(self.size):
                    neg_gradients[i] -= factor * row[i]
        return gain
