"""Column generation for the block bound's relaxation. It only steers: no bound rests on it."""

from libc.math cimport INFINITY

from catopt.kernels.bounds.atoms cimport as_array
from catopt.kernels.bounds.variables cimport FACTOR
from catopt.kernels.one_factor.block_penalty cimport Block
from catopt.kernels.vectorised cimport add_multiple

cdef enum:
    FEW_CELLS = 100
    SWEEPS = 3


cdef class Generation(Mixture):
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

    cdef double search_part(self, size_t j, int turn) except? -1 nogil:
        """Look for cheaper atoms for part j, and return the least cost found.

        On turn -1 it does not search near a factor's atoms, but only ensures that it has one.
        """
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
            if self.search_near(j, &block, self.heaviest(j)):
                least = self.add(j, self.out.data())
            other = &self.atoms[j][turn % self.atoms[j].size()]
            if self.penalty.holds_zero and other.weight > 0 and other != self.heaviest(j):
                if self.search_near(j, &block, other):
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

        A Newton step on all parts at once takes time cubic in the number of cells. With many cells,
        sweeps over one part at a time are used instead, until they stall.
        """
        cdef size_t j, t
        cdef Py_ssize_t k
        cdef Atom* atom
        self.relaxed, self.is_sweeping = 0, False
        if self.mixed_x.size():
            self.x, self.linear = self.mixed_x, self.mixed_linear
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
        self.mixed_x, self.mixed_linear = self.x, self.linear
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
