"""Atoms: the candidate solutions that the relaxation mixes. See "The point" in docs/bounds.md.

A part is a factor, a numeric column or a gap. An atom is one partition of a part, whose values can
still move. They minimise Σ u·(β − shift)² − 2·linear·β plus a quadratic model of the penalty, in
closed form. For `L0Fusion` that model is exact.
"""

from libc.math cimport INFINITY, NAN
from libcpp.algorithm cimport lower_bound, sort, unique

from catopt.kernels.bounds.variables cimport FACTOR, GAP, NUMERIC
from catopt.kernels.one_factor.block_penalty cimport NONZERO, ZERO, block_loss

import numpy as np


cdef enum:
    MAX_ATOMS = 40


cdef object as_array(vector[double]& values):
    return np.array(<double[:values.size()]>values.data()) if values.size() else np.zeros(0)


cdef inline double gap_price(Part* part, double gap) noexcept nogil:
    gap = min(gap, part.gamma * part.slope)
    return gap * (part.slope - gap / (2 * part.gamma))


cdef double best_gap(Part* part, double curvature, double linear) noexcept nogil:
    """The minimiser of curvature·t² − 2·linear·t + MCP(t) on the gap's interval."""
    cdef double quadratic = 2 * curvature - 1 / part.gamma
    cdef double gap, cost, least = INFINITY, best = part.low
    cdef double[4] trials = [part.low, part.gamma * part.slope, linear / curvature, part.low]
    if quadratic > 0:
        trials[3] = (2 * linear - part.slope) / quadratic
    for gap in trials:
        gap = min(max(gap, part.low), part.high)
        cost = gap * (curvature * gap - 2 * linear) + gap_price(part, gap)
        if cost < least:
            least, best = cost, gap
    return best


cdef class Atoms:
    cdef Block block_of(self, Py_ssize_t j) noexcept nogil:
        cdef Part* part = &self.variables.parts[j]
        return Block(
            part.count, &self.shares[part.first], &self.linear[part.first],
            &self.variables.sizes[part.first], &self.variables.states[part.first],
            &self.order[part.first], part.must_split, part.apart.size() // 2, part.apart.data(),
            NULL,
        )

    cdef void take_shape(self, Py_ssize_t j) noexcept nogil:
        """Hold the penalty to this part's shape, until its `shape` is cleared."""
        cdef Part* part = &self.variables.parts[j]
        if part.shape.entries.size() or part.shape.max_clusters:
            part.shape.states, self.penalty.shape = &self.variables.states[part.first], &part.shape

    cdef double price(self, Py_ssize_t j, const double* values) except? -1 nogil:
        """The part's penalty."""
        cdef Part* part = &self.variables.parts[j]
        cdef double paid
        self.penalty.turn_to(part.block)
        if part.kind == FACTOR:
            self.take_shape(j)
            paid = self.penalty.value(part.count, values, &self.variables.sizes[part.first])
            self.penalty.shape = NULL
            return paid
        if part.kind == NUMERIC:
            return self.penalty.scalar_value(values[0])
        return gap_price(part, values[0]) if part.low <= values[0] <= part.high else INFINITY

    cdef double loss_of(self, Py_ssize_t j, const double* values) noexcept nogil:
        cdef Block block = self.block_of(j)
        if self.variables.parts[j].kind == FACTOR:
            return block_loss(&block, values)
        return values[0] * (block.curvature[0] * values[0] - 2 * block.linear[0])

    cdef double minimise(self, Py_ssize_t j, Block* block, double* paid) except? -1 nogil:
        """A proved lower bound on the part's minimum. The best solution found goes to `out`."""
        cdef Part* part = &self.variables.parts[j]
        cdef double bound
        self.penalty.turn_to(part.block)
        if part.kind == FACTOR:
            self.take_shape(j)
            part.shape.must_split = block.must_split
            bound = self.penalty.minimise(block, self.block_tolerance, self.out.data(), paid)
            part.shape.must_split = part.must_split
            self.penalty.shape = NULL
            return bound
        if part.kind == NUMERIC:
            self.out[0] = self.penalty.minimise_scalar(block.curvature[0], block.linear[0])
        else:
            self.out[0] = best_gap(part, block.curvature[0], block.linear[0])
        paid[0] = self.price(j, self.out.data())
        return self.loss_of(j, self.out.data()) + paid[0]

    cdef bint search_near(self, Py_ssize_t j, Block* block, Atom* atom) except -1 nogil:
        """Whether a good solution near the atom's was found. It goes to `out`."""
        block.near = atom.values.data()
        self.penalty.turn_to(self.variables.parts[j].block)
        self.take_shape(j)
        cdef double paid = self.penalty.minimise_near(block, self.out.data())
        self.penalty.shape = NULL
        return paid < INFINITY

    cdef int model(self, Py_ssize_t j, Atom* atom, bint is_frozen) except -1 nogil:
        """Work the atom's partition and model out from its values."""
        cdef Part* part = &self.variables.parts[j]
        cdef Py_ssize_t k, n
        cdef double value, extra, total = 0, mean = 0
        cdef Cluster* cluster
        self.distinct = atom.values
        sort(self.distinct.begin(), self.distinct.end())
        n = unique(self.distinct.begin(), self.distinct.end()) - self.distinct.begin()
        atom.labels.resize(part.count)
        atom.centred = atom.values
        atom.clusters.assign(n, Cluster(0, 0, 0, 0, 0))
        self.sizes.assign(n, 0)
        self.slope = self.second = self.coupling = self.sizes
        for k in range(part.count):
            atom.labels[k] = lower_bound(
                self.distinct.begin(), self.distinct.begin() + n, atom.values[k]
            ) - self.distinct.begin()
            atom.clusters[atom.labels[k]].curvature += self.shares[part.first + k]
            self.sizes[atom.labels[k]] += self.variables.sizes[part.first + k]
        atom.constant, atom.quadratic, atom.shift = self.price(j, atom.values.data()), 0, 0

        value = self.distinct[0]
        self.penalty.turn_to(part.block)
        if part.kind == FACTOR:
            self.penalty.differentiate(
                n, self.distinct.data(), self.sizes.data(), self.slope.data(), self.second.data(),
                self.coupling.data(),
            )
        elif part.kind == NUMERIC:
            self.penalty.differentiate_scalar(value, self.slope.data(), self.second.data())
            is_frozen |= value == 0
        else:
            self.slope[0] = max(part.slope - value / part.gamma, 0.0)
            is_frozen |= value == part.low or value == part.high
        atom.is_frozen = is_frozen

        if is_frozen:
            for k in range(n if part.kind == FACTOR else 0):
                total += atom.clusters[k].curvature
                mean += atom.clusters[k].curvature * self.distinct[k]
            mean = mean / total if total > 0 else 0
            for k in range(n):
                atom.constant += atom.clusters[k].curvature * (self.distinct[k] - mean) ** 2
            for k in range(part.count):
                atom.centred[k] -= mean
            return 0
        for k in range(n):
            cluster, value = &atom.clusters[k], self.distinct[k]
            extra = max(self.second[k], 0.0) / 2
            if value == 0 and self.penalty.holds_zero:
                cluster.shrinkage = 1
            else:
                cluster.inverse = 1 / (cluster.curvature + extra)
                cluster.shrinkage = extra * cluster.inverse
                cluster.offset = self.slope[k] / 2 - extra * value
                atom.constant -= value * (2 * cluster.offset + extra * value)
            if part.kind == FACTOR:
                atom.quadratic += cluster.curvature * cluster.shrinkage
        return 0

    cdef double settle(self, Py_ssize_t j, Atom* atom, const double* linear) noexcept nogil:
        """The atom's least cost under these linear terms. Its values there go to `centred`."""
        cdef size_t k
        cdef Cluster* cluster
        atom.cost = atom.constant
        if atom.is_frozen:
            for k in range(atom.centred.size()):
                atom.cost -= 2 * linear[k] * atom.centred[k]
            return atom.cost
        for k in range(atom.clusters.size()):
            atom.clusters[k].linear = -atom.clusters[k].offset
        for k in range(atom.labels.size()):
            atom.clusters[atom.labels[k]].linear += linear[k]
        atom.shift = 0
        for k in range(atom.clusters.size()):
            cluster = &atom.clusters[k]
            atom.shift -= cluster.shrinkage * cluster.linear
            atom.cost -= cluster.inverse * cluster.linear * cluster.linear
        atom.shift = atom.shift / atom.quadratic if atom.quadratic > 0 else 0
        atom.cost -= atom.quadratic * atom.shift * atom.shift
        for k in range(atom.labels.size()):
            cluster = &atom.clusters[atom.labels[k]]
            atom.centred[k] = cluster.inverse * cluster.linear - cluster.shrinkage * atom.shift
        return atom.cost

    cdef int move_values(self, Py_ssize_t j, Atom* atom) except -1 nogil:
        """Move an atom to the values that `settle` last found for it.

        If they cost more than its model promised, freeze it where it is instead, and return True.
        """
        cdef size_t k
        cdef double paid
        if atom.is_frozen:
            return False
        for k in range(atom.labels.size()):
            self.out[k] = atom.centred[k] + atom.shift
        cdef Part* part = &self.variables.parts[j]
        if not self.penalty.is_quadratic or part.kind == GAP or part.shape.direction:
            paid = self.price(j, self.out.data())
            if not self.loss_of(j, self.out.data()) + paid <= atom.cost + 1e-10 * abs(atom.cost):
                self.model(j, atom, True)
                return True
            atom.values.assign(self.out.data(), self.out.data() + atom.labels.size())
            self.model(j, atom, False)
            self.settle(j, atom, &self.linear[part.first])
        else:
            atom.values.assign(self.out.data(), self.out.data() + atom.labels.size())
        return False

    cdef double add(self, Py_ssize_t j, const double* values) except? -1 nogil:
        """Add a solution if it is cheaper than the part's atoms. Returns their least cost."""
        cdef Part* part = &self.variables.parts[j]
        cdef Atom atom
        cdef size_t t, lightest = 0
        cdef double least = INFINITY, cost = self.loss_of(j, values) + self.price(j, values)
        for t in range(self.atoms[j].size()):
            least = min(least, self.atoms[j][t].cost)
            if self.atoms[j][t].weight < self.atoms[j][lightest].weight:
                lightest = t
        if self.atoms[j].size() and not cost < least - 1e-13 * abs(cost):
            return least
        atom.values.assign(values, values + part.count)
        atom.weight, atom.idle = self.atoms[j].empty(), 0
        self.model(j, &atom, False)
        self.settle(j, &atom, &self.linear[part.first])
        if self.atoms[j].size() < MAX_ATOMS:
            self.atoms[j].push_back(atom)
        else:
            atom.weight = self.atoms[j][lightest].weight
            self.atoms[j][lightest] = atom
        return cost

    def stored_atoms(self):
        """The atoms that have weight: each as its block, its weight, a count and that many values.

        The values are by level, and NaN where the level is minimised out.
        """
        cdef vector[double] stored
        cdef size_t j, t
        cdef int variable
        cdef Atom* atom
        cdef Part* part
        for j in range(self.atoms.size()):
            part = &self.variables.parts[j]
            for t in range(self.atoms[j].size() if part.kind != GAP else 0):
                atom = &self.atoms[j][t]
                if atom.weight > 0:
                    stored.push_back(part.block)
                    stored.push_back(atom.weight)
                    stored.push_back(part.of_level.size())
                    for variable in part.of_level:
                        stored.push_back(atom.values[variable] if variable >= 0 else NAN)
        return as_array(stored)

    def load_atoms(self, const double[::1] stored):
        """Take those of an ancestor's `stored_atoms` that this node allows."""
        cdef Py_ssize_t place = 0, j = 0, k, n_parts = self.atoms.size()
        cdef size_t t
        cdef int block
        cdef const double* values
        cdef Atom atom
        cdef Part* part
        cdef bint is_allowed, is_split
        cdef double total
        while place < stored.shape[0]:
            block, atom.weight, values = <int>stored[place], stored[place + 1], &stored[place + 3]
            place += 3 + <Py_ssize_t>stored[place + 2]
            while j < n_parts and self.variables.parts[j].block < block:
                j += 1
            if j == n_parts or self.variables.parts[j].block > block:
                continue
            part, is_split, atom.idle = &self.variables.parts[j], False, 0
            is_allowed = part.kind != GAP
            atom.values.resize(part.count)
            for t in range(part.of_level.size()):
                if part.of_level[t] >= 0:
                    atom.values[part.of_level[t]] = values[t]
            for t in range(part.of_level.size()):
                is_allowed &= part.of_level[t] < 0 or atom.values[part.of_level[t]] == values[t]
            for k in range(part.count if self.penalty.holds_zero else 0):
                is_split |= atom.values[k] != atom.values[0]
                if self.variables.states[part.first + k] == (
                    NONZERO if atom.values[k] == 0 else ZERO
                ):
                    is_allowed = False
            for t in range(part.apart.size() // 2 if self.penalty.holds_zero else 0):
                is_allowed &= atom.values[part.apart[2 * t]] != atom.values[part.apart[2 * t + 1]]
            if part.must_split and self.penalty.holds_zero and not is_split:
                is_allowed = False
            if is_allowed and self.price(j, atom.values.data()) < INFINITY:
                self.atoms[j].push_back(atom)
        for j in range(<Py_ssize_t>self.atoms.size()):
            total = 0
            for t in range(self.atoms[j].size()):
                total += self.atoms[j][t].weight
            for t in range(self.atoms[j].size()):
                self.atoms[j][t].weight /= total
