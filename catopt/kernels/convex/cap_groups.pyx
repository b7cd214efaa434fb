"""A weighted sum of group norms: its value, its proximal step and a bound on its dual norm."""

import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport INFINITY, fabs, pow
from libc.stdint cimport int64_t, uint8_t

from catopt.kernels.convex.cap_shrink cimport dual_exponent, norm_of, shrink

cdef enum:
    MAX_PASSES = 200
    WORK_BETWEEN_SIGNAL_CHECKS = 2_000_000


cdef class GroupNorms:
    """Groups, sorted into blocks that share no coefficient, the smaller groups first.

    The penalty's subgradient is a sum of one dual vector per group. They are kept from call to
    call as a warm start, so an instance belongs to one thread.
    """

    def __init__(self, groups):
        self.starts, self.members = groups.starts, groups.members
        self.exponents, self.portions, self.weights = groups.norms, groups.portions, groups.weights
        self.block_groups = groups.block_groups
        self.block_starts, self.block_members = groups.block_starts, groups.block_members
        self.duals, self.sizes = np.zeros(len(groups.members)), np.zeros(len(groups.norms))
        self.parts = np.zeros(len(groups.norms))
        self.values, self.metric, self.shrunk = np.zeros((3, groups.size + 1))

    cdef int tick(self, Py_ssize_t work) except -1 nogil:
        """Count work done, and now and then let Ctrl-C through."""
        self.work += work
        if self.work > WORK_BETWEEN_SIGNAL_CHECKS:
            self.work = 0
            with gil:
                PyErr_CheckSignals()
        return 0

    cdef double group_norm(self, Py_ssize_t group, const double* beta) noexcept nogil:
        cdef Py_ssize_t k, first = self.starts[group], n = self.starts[group + 1] - first
        for k in range(n):
            self.values[k] = beta[self.members[first + k]]
        return norm_of(&self.values[0], n, self.exponents[group])

    cdef double shrink_group(
        self, Py_ssize_t group, double* x, const double* d, double stiffness, double radius,
        const uint8_t* live,
    ) noexcept nogil:
        """Make one group's dual vector optimal given the others. Return how far x moved."""
        cdef Py_ssize_t k, j, n = 0
        cdef double moved = 0, p = self.exponents[group]
        for k in range(self.starts[group], self.starts[group + 1]):
            j = self.members[k]
            if live[j]:
                self.metric[n] = stiffness * d[j]
                self.values[n] = x[j] + self.duals[k] / self.metric[n]
                n += 1
        if shrink(
            &self.values[0], &self.metric[0], &self.shrunk[0], n, radius, p, self.sizes[group]
        ):
            self.sizes[group] = norm_of(&self.shrunk[0], n, p)
        else:
            self.sizes[group] = 0
        n = 0
        for k in range(self.starts[group], self.starts[group + 1]):
            j = self.members[k]
            if live[j]:
                self.duals[k] = self.metric[n] * (self.values[n] - self.shrunk[n])
                moved += d[j] * (self.shrunk[n] - x[j]) ** 2
                x[j] = self.shrunk[n]
                n += 1
        return moved

    cdef int shrink_block(
        self, Py_ssize_t block, double* x, const double* origin, const double* d, double stiffness,
        const double* radii, const uint8_t* live, double tolerance,
    ) except -1 nogil:
        """The proximal step of a block's live coefficients, in place, in the metric stiffness·d.

        Overlapping groups take passes of ascent on the dual, until a pass moves x by less than
        `tolerance` or by a small fraction of its distance from `origin`.
        """
        cdef Py_ssize_t first = self.block_groups[block], last = self.block_groups[block + 1]
        cdef Py_ssize_t group, k, j, _attempt
        cdef double moved, distance
        for k in range(self.starts[first], self.starts[last]):
            j = self.members[k]
            if last - first == 1:
                self.duals[k] = 0
            elif live[j]:
                x[j] -= self.duals[k] / (stiffness * d[j])
        for _attempt in range(MAX_PASSES):
            self.tick(self.starts[last] - self.starts[first])
            moved = distance = 0
            for group in range(first, last):
                moved += self.shrink_group(group, x, d, stiffness, radii[group], live)
            if last - first == 1:
                return 0
            for k in range(self.block_starts[block], self.block_starts[block + 1]):
                j = self.block_members[k]
                if live[j]:
                    distance += d[j] * (x[j] - origin[j]) ** 2
            if not moved > tolerance + 1e-3 * distance:
                break
        # A later group's update leaves a trace in a group that was set to zero before it.
        for group in range(first, last):
            if self.sizes[group] == 0:
                for k in range(self.starts[group], self.starts[group + 1]):
                    x[self.members[k]] = 0
        return 0

    def norms(self, const double[::1] beta):
        """Each group's norm."""
        norms = np.empty(self.exponents.shape[0])
        cdef double[::1] out = norms
        cdef Py_ssize_t group
        with nogil:
            for group in range(out.shape[0]):
                out[group] = self.group_norm(group, &beta[0])
        return norms

    def total(self, const double[::1] beta, double power):
        """Σ weight·norm^power."""
        cdef Py_ssize_t group
        cdef double size, found = 0
        for group in range(self.weights.shape[0]):
            size = self.group_norm(group, &beta[0])
            found += self.weights[group] * (size if power == 1 else pow(size, power))
        return found

    def growths(
        self, const double[::1] beta, const double[::1] moves, const double[::1] weights,
        double power,
    ):
        """The change in Σ weight·norm^power, were each coefficient alone to make its move."""
        growths = np.zeros(beta.shape[0])
        cdef double[::1] out = growths
        cdef double[2] pair
        cdef Py_ssize_t group, k, n, largest
        cdef int64_t j
        cdef double p, size, runner_up
        with nogil:
            for group in range(weights.shape[0]):
                size, p = self.group_norm(group, &beta[0]), self.exponents[group]
                n, largest = self.starts[group + 1] - self.starts[group], 0
                for k in range(n):
                    if fabs(self.values[k]) > fabs(self.values[largest]):
                        largest = k
                self.values[largest] = 0
                runner_up = norm_of(&self.values[0], n, p)
                for k in range(n):
                    j = self.members[self.starts[group] + k]
                    # The norm is that of a pair: the norm of the others, and this coefficient.
                    pair[0], pair[1] = size, beta[j] + moves[j]
                    if k == largest:
                        pair[0] = runner_up
                    elif p < INFINITY and size > 0:
                        pair[0] *= pow(1 - pow(fabs(beta[j]) / size, p), 1 / p)
                    out[j] += weights[group] * (pow(norm_of(pair, 2, p), power) - pow(size, power))
        return growths

    def step(
        self, const double[::1] beta, const double[::1] neg_gradient, const double[::1] d,
        const double[::1] radii, double tolerance, bint only_overlaps=False,
    ):
        """The x that minimises ½Σ d·(x − beta)² − neg_gradientᵀx + Σ radii·‖x‖, group by group."""
        result = np.add(beta, np.divide(neg_gradient, d))
        cdef double[::1] x = result
        cdef uint8_t[::1] live = np.ones(x.shape[0], dtype=np.uint8)
        cdef Py_ssize_t block
        with nogil:
            for block in range(self.block_groups.shape[0] - 1):
                if self.block_groups[block + 1] - self.block_groups[block] > only_overlaps:
                    self.shrink_block(
                        block, &x[0], &beta[0], &d[0], 1, &radii[0], &live[0], tolerance
                    )
        return result

    def dual_norms(self, const double[::1] neg_gradient):
        """The dual norm of each group's part of `neg_gradient`."""
        self.split(&neg_gradient[0])
        return np.array(self.parts)

    def screen(
        self, const double[::1] neg_gradient, double lam, double nearly, uint8_t[::1] wanted
    ):
        """The greatest ratio of a part's dual norm to lam·weight, or 1 if that is more.

        Marks as `wanted` what is unpenalised, and each lone group whose ratio is over `nearly`.
        """
        cdef Py_ssize_t block, group, k, n_blocks = self.block_groups.shape[0] - 1
        cdef double ratio = 0, most = 1
        self.split(&neg_gradient[0])
        for block in range(n_blocks + 1):
            if block < n_blocks:
                for group in range(self.block_groups[block], self.block_groups[block + 1]):
                    ratio = self.parts[group] / (lam * self.weights[group])
                    if ratio > most or ratio != ratio:
                        most = ratio
                if self.block_groups[block + 1] > self.block_groups[block] + 1 or ratio <= nearly:
                    continue
            for k in range(self.block_starts[block], self.block_starts[block + 1]):
                wanted[self.block_members[k]] = True
        return most

    cdef void split(self, const double* neg_gradient) noexcept nogil:
        """Split `neg_gradient` among the groups, and leave each part's dual norm in `parts`.

        The parts are the kept dual vectors plus portions of what those leave over. They sum to
        `neg_gradient` whatever the dual vectors are, which is all that a duality gap needs.
        """
        cdef double* left = &self.shrunk[0]
        cdef Py_ssize_t group, k, n
        cdef int64_t j
        for k in range(self.shrunk.shape[0] - 1):
            left[k] = neg_gradient[k]
        for k in range(self.members.shape[0]):
            left[self.members[k]] -= self.duals[k]
        for group in range(self.parts.shape[0]):
            n = 0
            for k in range(self.starts[group], self.starts[group + 1]):
                j = self.members[k]
                if self.portions[k] == 1:
                    self.values[n] = neg_gradient[j]
                else:
                    self.values[n] = self.duals[k] + self.portions[k] * left[j]
                n += 1
            self.parts[group] = norm_of(&self.values[0], n, dual_exponent(self.exponents[group]))
