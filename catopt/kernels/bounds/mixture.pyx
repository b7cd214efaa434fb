"""The best mixture of the atoms in hand, by Newton's method on their weights.

An atom's best values are linear in ν = cross − R·x: say b + H·ν. The mean x of the mixture both
sets ν and depends on it, so for given weights it solves (I + H̄·R)·x = b̄ + H̄·cross. The bars
average over each part's atoms.

The objective is convex in the weights. Its gradient is the atoms' costs. Its Hessian is 2·dᵀR(I +
H̄R)⁻¹d, where d is each atom less the mean.

Levels that every atom fuses are treated as one variable, a cell, which keeps the system small.
"""

from libc.math cimport INFINITY

from catopt.kernels.bounds cimport lapack
from catopt.kernels.bounds.atoms cimport Cluster
from catopt.kernels.bounds.variables cimport FACTOR, Part
from catopt.kernels.vectorised cimport add_multiple


cdef class Mixture(Atoms):
    cdef int find_cells(self) except -1 nogil:
        """Add R and the cross terms up by cell. A factor of one cell only shifts, and gets none."""
        cdef Py_ssize_t k, i, cell, n = self.variables.size, width = self.end - self.begin
        cdef size_t j, t
        cdef Part* part
        cdef double* row
        self.cell_of.resize(n)
        self.examples.clear()
        self.cell_starts.assign(self.first_part + 1, 0)
        self.mixed.clear()
        self.mixed_parts.clear()
        self.mixed_starts.assign(1, 0)
        for j in range(self.first_part, self.end_part):
            part = &self.variables.parts[j]
            for k in range(part.count):
                for cell in range(self.cell_starts[j], <Py_ssize_t>self.examples.size()):
                    i = self.examples[cell] - part.first
                    for t in range(self.atoms[j].size()):
                        if self.atoms[j][t].labels[k] != self.atoms[j][t].labels[i]:
                            break
                    else:
                        self.cell_of[part.first + k] = cell
                        break
                else:
                    self.cell_of[part.first + k] = self.examples.size()
                    self.examples.push_back(part.first + k)
            if part.kind == FACTOR and <int>self.examples.size() == self.cell_starts[j] + 1:
                self.examples.pop_back()
                for k in range(part.count):
                    self.cell_of[part.first + k] = -1
            self.cell_starts.push_back(self.examples.size())
            if self.atoms[j].size() > 1:
                for t in range(self.atoms[j].size()):
                    self.mixed.push_back(&self.atoms[j][t])
                self.mixed_parts.push_back(j)
                self.mixed_starts.push_back(self.mixed.size())

        self.n_cells = self.examples.size()
        self.cell_form.assign(self.n_cells * self.n_cells, 0)
        self.cell_cross.assign(self.n_cells, 0)
        self.images.assign(self.n_cells * width, 0)
        for k in range(self.begin, self.end):
            if self.cell_of[k] >= 0:
                self.cell_cross[self.cell_of[k]] += self.linear[k]
                add_multiple(
                    &self.images[self.cell_of[k] * width], &self.remainder[k * n + self.begin], 1,
                    width,
                )
        for cell in range(self.n_cells):
            row = &self.cell_form[cell * self.n_cells]
            for k in range(self.begin, self.end):
                self.cell_cross[cell] += self.images[cell * width + k - self.begin] * self.x[k]
                if self.cell_of[k] >= 0:
                    row[self.cell_of[k]] += self.images[cell * width + k - self.begin]
        return 0

    cdef double solve_values(self) except? -1 nogil:
        """Find the mean of the mixture at the present weights. Returns the objective there."""
        cdef Py_ssize_t a, b, first, count, offset, n = self.n_cells
        cdef size_t j, t
        cdef double entry, value = 0
        cdef Atom* atom
        cdef Cluster* one
        cdef Cluster* other
        self.system.assign(n * n, 0)
        self.cell_x.assign(n, 0)
        self.cell_linear.resize(self.variables.size)
        for a in range(self.begin, self.end):
            self.cell_linear[a] = 0
        for a in range(n):
            self.cell_linear[self.examples[a]] = self.cell_cross[a]
        for j in range(self.first_part, self.end_part):
            first, offset = self.cell_starts[j], self.variables.parts[j].first
            count = self.cell_starts[j + 1] - first
            self.compliance.assign(count * count, 0)
            for t in range(self.atoms[j].size()):
                atom = &self.atoms[j][t]
                if atom.weight == 0:
                    continue
                self.settle(j, atom, &self.cell_linear[offset])
                for a in range(count):
                    entry = atom.centred[self.examples[first + a] - offset]
                    self.cell_x[first + a] += atom.weight * entry
                    one = &atom.clusters[atom.labels[self.examples[first + a] - offset]]
                    entry = one.shrinkage / atom.quadratic if atom.quadratic > 0 else 0
                    for b in range(0 if atom.is_frozen else count):
                        other = &atom.clusters[atom.labels[self.examples[first + b] - offset]]
                        self.compliance[a * count + b] += atom.weight * (
                            entry * other.shrinkage + (one == other) * one.inverse
                        )
            for a in range(count):
                for b in range(count):
                    if self.compliance[a * count + b] != 0:
                        add_multiple(
                            &self.system[(first + a) * n], &self.cell_form[(first + b) * n],
                            self.compliance[a * count + b], n,
                        )
                self.system[(first + a) * (n + 1)] += 1
        self.pivots.resize(n)
        if lapack.factor_lu(n, self.system.data(), self.pivots.data()):
            return INFINITY
        lapack.solve_lu(n, self.system.data(), self.pivots.data(), 1, self.cell_x.data())

        for a in range(n):
            entry = 0
            for b in range(n):
                entry += self.cell_form[a * n + b] * self.cell_x[b]
            self.cell_linear[self.examples[a]] -= entry
            value -= entry * self.cell_x[a]
        for j in range(self.first_part, self.end_part):
            for t in range(self.atoms[j].size()):
                atom = &self.atoms[j][t]
                self.settle(j, atom, &self.cell_linear[self.variables.parts[j].first])
                value += atom.weight * atom.cost
        return value

    cdef double step_weights(self) except? -1 nogil:
        """Minimise the quadratic model over the weights. Returns the gain that it promises."""
        cdef Py_ssize_t a, b, cell, low, high, j, n = self.n_cells, m = self.mixed.size()
        cdef size_t index
        cdef double entry, rise, second, length, gain, total = 0
        self.steps.assign(m * n, 0)
        self.slopes.resize(m)
        for index in range(self.mixed_parts.size()):
            j = self.mixed_parts[index]
            for a in range(self.mixed_starts[index], self.mixed_starts[index + 1]):
                self.slopes[a] = self.mixed[a].cost
                for cell in range(self.cell_starts[j], self.cell_starts[j + 1]):
                    b = self.examples[cell] - self.variables.parts[j].first
                    self.steps[a * n + cell] = self.mixed[a].centred[b] - self.cell_x[cell]
        self.solved = self.steps
        lapack.solve_lu(n, self.system.data(), self.pivots.data(), m, self.solved.data())
        self.images.resize(m * n)
        lapack.multiply(n, self.cell_form.data(), m, self.solved.data(), self.images.data())
        self.hessian.resize(m * m)
        for index in range(self.mixed_parts.size()):
            j = self.mixed_parts[index]
            for a in range(self.mixed_starts[index], self.mixed_starts[index + 1]):
                for b in range(a, m):
                    entry = 0
                    for cell in range(self.cell_starts[j], self.cell_starts[j + 1]):
                        entry += self.steps[a * n + cell] * self.images[b * n + cell]
                    self.hessian[a * m + b] = self.hessian[b * m + a] = 2 * entry

        # In each part in turn, shift weight from the dearest atom to the cheapest.
        for _ in range(200):
            gain = 0
            for index in range(self.mixed_parts.size()):
                low, high = self.mixed_starts[index], -1
                for a in range(low, self.mixed_starts[index + 1]):
                    if self.slopes[a] < self.slopes[low]:
                        low = a
                    if self.mixed[a].weight > 0:
                        high = a if high < 0 or self.slopes[a] > self.slopes[high] else high
                if high < 0 or not self.slopes[high] > self.slopes[low]:
                    continue
                rise, length = self.slopes[high] - self.slopes[low], self.mixed[high].weight
                second = self.hessian[low * (m + 1)] + self.hessian[high * (m + 1)]
                second -= 2 * self.hessian[low * m + high]
                if second * length > rise:
                    length = rise / second
                self.mixed[low].weight += length
                self.mixed[high].weight -= length
                gain += length * (rise - 0.5 * length * second)
                add_multiple(self.slopes.data(), &self.hessian[low * m], length, m)
                add_multiple(self.slopes.data(), &self.hessian[high * m], -length, m)
            total += gain
            if not gain > 1e-5 * total:
                break
        return total

    cdef double optimise(self, size_t first_part, size_t end_part, int steps, double enough) \
            except? -1 nogil:
        """Improve these parts' weights, with the others fixed, until at most `enough` is to gain.

        Keeps `x` and `linear` in step. Returns what these parts' atoms add to xᵀRx − 2·cross·x.
        """
        cdef size_t a, index
        cdef Py_ssize_t k, n = self.variables.size
        cdef double left, least, value, trial, change
        self.first_part, self.end_part = first_part, end_part
        self.begin = self.variables.parts[first_part].first
        self.end = self.variables.parts[end_part].first if end_part < self.atoms.size() else n
        self.find_cells()
        value = self.solve_values()
        self.before.resize(self.mixed.size())
        for _ in range(steps):
            left = 0
            for index in range(self.mixed_parts.size()):
                least = INFINITY
                for k in range(self.mixed_starts[index], self.mixed_starts[index + 1]):
                    left += self.mixed[k].weight * self.mixed[k].cost
                    least = min(least, self.mixed[k].cost)
                left -= least
            if not left > enough:
                break
            for a in range(self.mixed.size()):
                self.before[a] = self.mixed[a].weight
            self.step_weights()
            for _ in range(8):
                trial = self.solve_values()
                if trial <= value + 0.01 * enough:
                    break
                for a in range(self.mixed.size()):
                    self.mixed[a].weight = 0.5 * (self.mixed[a].weight + self.before[a])
            value = trial
        if not value < INFINITY:
            return INFINITY
        for k in range(self.n_cells):
            value += self.cell_x[k] * (self.cell_cross[k] + self.cell_linear[self.examples[k]])
        for k in range(self.begin, self.end):
            change = (self.cell_x[self.cell_of[k]] if self.cell_of[k] >= 0 else 0) - self.x[k]
            self.x[k] += change
            add_multiple(self.linear.data(), &self.remainder[k * n], -change, n)
        return value
