"""Block descent for CAS-ANOVA.

Each block is solved exactly, so fused coefficients come out exactly equal.
"""

from libc.math cimport fabs
from libc.stdint cimport int64_t

import numpy as np

cdef enum:
    UNREACHED = -2
    SOURCE = -1


cdef class _Block:
    """Minimises ½·Σ mass·(value − start)² + penalty over one factor. `values` begins as start."""

    cdef double[::1] values, mass, excess
    cdef int[::1] members, parent, queue, ends
    cdef double* capacity
    cdef double* flow
    cdef int size

    def __cinit__(self, int largest):
        self.values, self.mass, self.excess = np.zeros((3, largest + 1))
        self.members, self.parent, self.queue, self.ends = np.zeros((4, largest + 1), np.intc)

    cdef void cut_recursively(self) noexcept nogil:
        """Σ capacity·|difference| over all pairs, through its dual: a flow between the levels.

        A set is one cluster if a flow within it can level its values. Otherwise the minimum cut
        parts those that end above the set's mean from the rest. Any feasible flow is a valid
        start, and the last sweep's is nearly right.
        """
        cdef int k, other, place, upper, first = 0, last, depth = 1, size = self.size
        cdef double total, moment, noise = 0
        for k in range(size):
            self.members[k] = k
            self.excess[k] = self.mass[k] * self.values[k]
            noise += 1e-14 * fabs(self.excess[k])
            for other in range(size):
                self.excess[k] -= self.flow[k * size + other]
                noise += 1e-16 * fabs(self.flow[k * size + other])
            self.values[k] = 0
        self.ends[0] = size
        while depth:
            last = self.ends[depth - 1]
            total = moment = 0
            for place in range(first, last):
                total += self.mass[self.members[place]]
                moment += self.excess[self.members[place]]
            for place in range(first, last):
                k = self.members[place]
                self.values[k] += moment / total
                self.excess[k] -= self.mass[k] * moment / total
            # The bound on Edmonds and Karp's rounds, which also holds off a hang on NaN.
            for _ in range(<int64_t>size * size * size):
                if not self.augment(first, last, noise):
                    break
            upper = first
            for place in range(first, last):
                k = self.members[place]
                if self.parent[k] != UNREACHED:
                    self.members[place] = self.members[upper]
                    self.members[upper] = k
                    upper += 1
            if first < upper < last:
                self.ends[depth] = upper
                depth += 1
            else:
                first = last
                depth -= 1

    cdef bint augment(self, int first, int last, double noise) noexcept nogil:
        """Send excess along shortest paths to deficits. `parent` is left marking its reach."""
        cdef int k, other, place, head = 0, tail = 0, size = self.size
        cdef bint moved = False
        for place in range(first, last):
            k = self.members[place]
            self.parent[k] = UNREACHED
            if self.excess[k] > noise:
                self.parent[k] = SOURCE
                self.queue[tail] = k
                tail += 1
        while head < tail:
            k = self.queue[head]
            head += 1
            for place in range(first, last):
                other = self.members[place]
                if (
                    self.parent[other] == UNREACHED
                    and self.flow[k * size + other] < self.capacity[k * size + other]
                ):
                    self.parent[other] = k
                    if self.excess[other] < -noise:
                        moved = self.push(other) or moved
                    if moved and self.excess[other] < -noise:
                        # Still short, so let the next level in the queue try.
                        self.parent[other] = UNREACHED
                    else:
                        self.queue[tail] = other
                        tail += 1
        return moved

    cdef bint push(self, int sink) noexcept nogil:
        cdef int k = sink, edge, size = self.size
        cdef double amount = -self.excess[sink]
        while self.parent[k] != SOURCE:
            edge = self.parent[k] * size + k
            amount = min(amount, self.capacity[edge] - self.flow[edge])
            k = self.parent[k]
        amount = min(amount, self.excess[k])
        if not amount > 0:
            return False
        self.excess[k] -= amount
        self.excess[sink] += amount
        k = sink
        while self.parent[k] != SOURCE:
            edge = self.parent[k] * size + k
            if amount >= self.capacity[edge] - self.flow[edge]:
                self.flow[edge] = self.capacity[edge]
            else:
                self.flow[edge] += amount
            self.flow[k * size + self.parent[k]] = -self.flow[edge]
            k = self.parent[k]
        return True


def sweep(
    const double[:, ::1] gram,
    const double[::1] mass,
    const int64_t[::1] starts,
    double[::1] beta,
    double[::1] gradient,
    double[::1] capacity,
    double[::1] flow,
):
    """Minimise ½·βᵀ·gram·β − crossᵀβ + penalty over each term in turn, and return Σ mass·step².

    `gram` is centred and `mass` is its diagonal before that. `gradient` is kept up to date. A term
    of one coefficient is unpenalised. `capacity` has each term's K × K weights, flattened in turn,
    and `flow` is the penalty's dual.
    """
    cdef _Block block = _Block(np.diff(starts).max(initial=1))
    cdef Py_ssize_t term, first, k, other, offset = 0
    cdef double step, change = 0
    with nogil:
        for term in range(starts.shape[0] - 1):
            first = starts[term]
            block.size = <int>(starts[term + 1] - first)
            for k in range(block.size):
                block.mass[k] = mass[first + k]
                block.values[k] = beta[first + k]
                if mass[first + k] > 0:
                    block.values[k] -= gradient[first + k] / mass[first + k]
            if block.size > 1:
                block.capacity, block.flow = &capacity[offset], &flow[offset]
                block.cut_recursively()
            offset += <Py_ssize_t>block.size * block.size
            for k in range(block.size):
                step = block.values[k] - beta[first + k]
                beta[first + k] = block.values[k]
                if step != 0:
                    change += mass[first + k] * step * step
                    for other in range(gram.shape[0]):
                        gradient[other] += step * gram[first + k, other]
    return change
