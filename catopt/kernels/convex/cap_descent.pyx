"""Block descent on a quadratic loss plus a sum of group norms, with Anderson acceleration."""

import numpy as np

from libc.math cimport fabs
from libc.stdint cimport int64_t, uint8_t

from catopt.kernels.convex.cap_groups cimport GroupNorms
from catopt.kernels.quadratic cimport Quadratic
from catopt.kernels.convex.cap_shrink cimport shrink_factor

cdef enum:
    DEPTH = 6  # sweeps between extrapolations
    MAX_BLOCK_STEPS = 1000


cdef class Descent:
    """Works on the coefficients divided by `groups.units`, in which the penalty is unscaled.

    The unpenalised coefficients form one more block, after the groups' blocks.
    """

    cdef GroupNorms norms
    cdef Quadratic loss
    cdef const int64_t[::1] term_of
    cdef const double[::1] units, diagonal, rank_one, radii
    cdef const double[:, ::1] free_inverse
    cdef const uint8_t[::1] live
    cdef double[::1] beta, neg_gradient, proposal, previous, change, scratch, stiffness
    cdef double[:, ::1] history
    cdef int64_t[::1] working, working_starts
    cdef Py_ssize_t n_blocks, n_factors, steps
    cdef double tolerance

    def __init__(self, groups, GroupNorms norms, layout):
        self.norms, self.units = norms, groups.units
        self.term_of, self.n_factors = layout.term_of, layout.n_factors
        self.n_blocks = len(groups.block_groups) - 1
        self.neg_gradient, self.proposal, self.previous, self.change = np.zeros((4, groups.size))
        self.scratch = np.zeros(2 * groups.size)
        self.history = np.zeros((DEPTH + 1, groups.size))
        self.stiffness = np.ones(self.n_blocks)
        self.working = np.zeros(groups.size + 1, dtype=np.int64)
        self.working_starts = np.zeros(self.n_blocks + 2, dtype=np.int64)

    def run(
        self, Quadratic loss, metric, double[::1] beta, const double[::1] radii, live,
        double tolerance, double reduction, Py_ssize_t max_sweeps,
    ):
        """Improve the `live` terms of `beta` in place. Return the last sweep's movement.

        `loss` is in the change from `beta`.
        Movement is Σ diagonal·δ². Descent ends when it is under `tolerance`, or under `reduction`
        times that of the first sweep.
        """
        self.loss, self.beta, self.radii, self.live = loss, beta, radii, live.view(np.uint8)
        self.diagonal, self.rank_one = metric.diagonal, metric.rank_one
        self.free_inverse, self.tolerance = metric.free_inverse, tolerance
        cdef Py_ssize_t sweep, block, k, size, n_visited = 0
        cdef double moved = 0
        with nogil:
            self.loss.reset()
            size = self.list_working()
            self.steps = 0
            for sweep in range(max_sweeps):
                moved = 0
                for block in range(self.n_blocks + 1):
                    if self.working_starts[block] < self.working_starts[block + 1]:
                        moved += self.update(block)
                        n_visited += sweep == 0
                if sweep == 0:
                    self.tolerance = max(tolerance, reduction * moved)
                if not moved > self.tolerance or self.steps >= (max_sweeps - 1) * n_visited:
                    break
                for k in range(size):
                    self.history[sweep % (DEPTH + 1), k] = beta[self.working[k]]
                if sweep % (DEPTH + 1) == DEPTH:
                    self.extrapolate(size)
        return moved

    cdef Py_ssize_t list_working(self) noexcept nogil:
        """List the live coefficients block by block, and count them."""
        cdef Py_ssize_t block, k, size = 0
        for block in range(self.n_blocks + 1):
            for k in range(self.norms.block_starts[block], self.norms.block_starts[block + 1]):
                self.working[size] = self.norms.block_members[k]
                size += self.live[self.working[size]]
            self.working_starts[block + 1] = size
        return size

    cdef int read_gradient(self, const int64_t* at, Py_ssize_t n) except -1 nogil:
        cdef Py_ssize_t k = 0, j, first, term
        cdef const double* own
        while k < n:
            term = self.term_of[at[k]]
            own, first = self.loss.neg_gradient(term), self.loss.starts[term]
            self.norms.tick(self.loss.state.size())
            for j in range(first, self.loss.starts[term + 1]):
                self.neg_gradient[j] = self.units[j] * own[j - first]
                k += 1
        return 0

    cdef double move_to(self, const double* target, const int64_t* at, Py_ssize_t n) noexcept nogil:
        """Set the coefficients at these positions, which cover whole terms. Return the movement."""
        cdef Py_ssize_t k = 0, j, term
        cdef double moved = 0, own
        while k < n:
            term, own = self.term_of[at[k]], 0
            for j in range(self.loss.starts[term], self.loss.starts[term + 1]):
                own += self.diagonal[j] * (target[j] - self.beta[j]) ** 2
                self.change[j] = self.units[j] * (target[j] - self.beta[j])
                self.beta[j] = target[j]
                k += 1
            if own != 0:
                self.loss.move(term, &self.change[self.loss.starts[term]])
            moved += own
        return moved

    cdef double update(self, Py_ssize_t block) except -1 nogil:
        """Minimise over one block: exactly if it is unpenalised, or one term in one group."""
        cdef Py_ssize_t k, other, n = self.working_starts[block + 1] - self.working_starts[block]
        cdef const int64_t* at = &self.working[self.working_starts[block]]
        cdef Py_ssize_t j = at[0], group = self.norms.block_groups[block]
        self.steps += 1
        self.read_gradient(at, n)
        if block == self.n_blocks:
            for k in range(n):
                self.proposal[at[k]] = self.beta[at[k]]
                for other in range(n):
                    self.proposal[at[k]] += (
                        self.free_inverse[k, other] * self.neg_gradient[at[other]]
                    )
        elif self.norms.block_groups[block + 1] > group + 1 or (
            self.term_of[j] != self.term_of[at[n - 1]]
        ):
            return self.accelerate(block, at, n)
        elif self.term_of[j] < self.n_factors:
            shrink_factor(
                &self.beta[j], &self.neg_gradient[j], &self.diagonal[j], &self.rank_one[j],
                &self.proposal[j], &self.scratch[0], n, self.radii[group],
                self.norms.exponents[group],
            )
        else:
            self.propose(block, at, n)
        return self.move_to(&self.proposal[0], at, n)

    cdef int propose(self, Py_ssize_t block, const int64_t* at, Py_ssize_t n) except -1 nogil:
        """A proximal gradient step."""
        cdef Py_ssize_t k, j
        cdef double stiffness = self.stiffness[block]
        for k in range(n):
            j = at[k]
            self.proposal[j] = self.beta[j] + self.neg_gradient[j] / (stiffness * self.diagonal[j])
        return self.norms.shrink_block(
            block, &self.proposal[0], &self.beta[0], &self.diagonal[0], stiffness, &self.radii[0],
            &self.live[0], 1e-3 * self.tolerance / stiffness ** 2,
        )

    cdef double accelerate(self, Py_ssize_t block, const int64_t* at, Py_ssize_t n) except -1 nogil:
        """Steps with momentum on one block, until they shrink or turn. Return the first's size."""
        cdef Py_ssize_t step, k, j
        cdef double first = 0, size, turn, moved, second, momentum
        cdef bint last
        for k in range(n):
            self.previous[at[k]] = self.beta[at[k]]
        for step in range(MAX_BLOCK_STEPS):
            self.propose(block, at, n)
            size = turn = 0
            for k in range(n):
                j = at[k]
                moved = self.diagonal[j] * (self.proposal[j] - self.beta[j])
                size += moved * (self.proposal[j] - self.beta[j])
                turn += moved * (self.previous[j] - self.proposal[j])
            size *= self.stiffness[block] ** 2
            if step == 0:
                first = size
            last = turn > 0 or step + 1 == MAX_BLOCK_STEPS or not (
                size > 0.01 * first and size > self.tolerance / self.n_blocks
            )
            # Among many blocks, a sweep gains more than polishing one of them does.
            last = last or n * 4 < self.working_starts[self.n_blocks]
            momentum = 0 if last else step / (step + 3.0)
            for k in range(n):
                j = at[k]
                moved = self.proposal[j] - self.previous[j]
                self.previous[j] = self.proposal[j]
                self.proposal[j] += momentum * moved
            self.loss.save()
            moved = self.move_to(&self.proposal[0], at, n)
            second = self.loss.curvature(&self.change[0], at, n)
            if moved > 0 and second > self.stiffness[block] * moved:
                # The diagonal times the number of coefficients always majorises the loss.
                self.stiffness[block] = min(1.1 * second / moved, <double>n)
            if last:
                break
            self.steps += 1
            self.read_gradient(at, n)
        return first

    cdef double penalty(self) noexcept nogil:
        cdef Py_ssize_t block, group
        cdef double total = 0
        for block in range(self.n_blocks):
            if self.working_starts[block] == self.working_starts[block + 1]:
                continue
            for group in range(self.norms.block_groups[block], self.norms.block_groups[block + 1]):
                total += self.radii[group] * self.norms.group_norm(group, &self.beta[0])
        return total

    cdef int extrapolate(self, Py_ssize_t size) except -1 nogil:
        """Jump to the mix of recent iterates with the least residual, if the objective falls."""
        cdef double[DEPTH] mix
        cdef const int64_t* at = &self.working[0]
        cdef Py_ssize_t k, age
        cdef double before = self.penalty(), rise = 0
        if not self.find_mix(size, mix):
            return 0
        for k in range(size):
            self.proposal[at[k]] = self.beta[at[k]]
            if self.beta[at[k]] != 0:
                for age in range(DEPTH - 1):
                    self.proposal[at[k]] += mix[age] * (
                        self.history[age + 1, k] - self.history[DEPTH, k]
                    )
        self.read_gradient(at, size)
        for k in range(size):
            rise -= self.neg_gradient[at[k]] * (self.proposal[at[k]] - self.beta[at[k]])
        self.loss.save()
        self.move_to(&self.proposal[0], at, size)
        rise += self.loss.curvature(&self.change[0], at, size) / 2 + (self.penalty() - before)
        if not rise <= 1e-14 * before:  # the last steps gain less than the penalty's rounding
            self.loss.restore()
            for k in range(size):
                self.beta[at[k]] = self.history[DEPTH, k]
        return 0

    cdef bint find_mix(self, Py_ssize_t size, double* mix) noexcept nogil:
        """The weights, summing to one, under which the recent sweeps' moves best cancel."""
        cdef double[DEPTH][DEPTH] products
        cdef double[DEPTH] moves
        cdef Py_ssize_t k, a, b
        cdef double ratio, total = 0
        for a in range(DEPTH):
            mix[a] = 1
            for b in range(DEPTH):
                products[a][b] = 0
        for k in range(size):
            for a in range(DEPTH):
                moves[a] = self.history[a + 1, k] - self.history[a, k]
                for b in range(a + 1):
                    products[b][a] += self.diagonal[self.working[k]] * moves[a] * moves[b]
        for a in range(DEPTH):
            products[a][a] *= 1 + 1e-12
        for a in range(DEPTH):  # elimination on the upper triangle
            for b in range(a + 1, DEPTH):
                ratio = products[a][b] / products[a][a]
                mix[b] -= ratio * mix[a]
                for k in range(b, DEPTH):
                    products[b][k] -= ratio * products[a][k]
        for a in range(DEPTH - 1, -1, -1):
            for b in range(a + 1, DEPTH):
                mix[a] -= products[a][b] * mix[b]
            mix[a] /= products[a][a]
            total += mix[a]
        for a in range(DEPTH):
            mix[a] /= total
            if not fabs(mix[a]) < 1e12:
                return False
        return True
