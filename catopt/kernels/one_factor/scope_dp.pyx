"""The one-factor SCOPE problem: ½ Σ w·(b − m)² + Σ MCP(gaps of sorted b), solved exactly."""

from libc.math cimport floor, frexp, isfinite, ldexp

from catopt.kernels.one_factor.scope_runs cimport solve_by_runs

import numpy as np

from catopt.errors import InputError

# Once weights sum to 1, smaller weights and larger gammas change nothing that a double can hold.
cdef double LEAST_WEIGHT = 1e-100
cdef double LARGEST_GAMMA = 1e100


cdef inline double mcp(double gap, double slope, double gamma) noexcept nogil:
    gap = min(gap, gamma * slope)
    return gap * (slope - 0.5 * gap / gamma)


cdef class ScopeSolver:
    """Holds the workspace, so that repeated solves allocate nothing. One per thread."""

    def __cinit__(self):
        self.envelope = Envelope()

    cdef double solve(
        self,
        Py_ssize_t count,
        const double* means,
        const double* weights,
        double slope,
        double gamma,
        Py_ssize_t grid,
        bint is_quick,
        double* out,
    ) except? -1 nogil:
        """Write the minimiser to `out`, with fused values exactly equal, and return the minimum.

        `means` ascend, ties allowed, and `weights` are positive. `slope` is the penalty's at zero.
        Levels in the same one of `grid` equal cells must fuse (0: no cells). If `is_quick`, the
        minimum may be right to only eight digits.
        """
        cdef Py_ssize_t k, g, first, size = 0
        cdef double total = 0, centre = 0, span, weight, moment, before, residual, cost = 0
        cdef double per_span, per_weight, unit_slope, unit_gamma, cells
        cdef double shift = 0, scale, per_scale
        cdef int exponent
        cdef bint valid = slope >= 0 and gamma > 0
        if count <= 0:
            return 0
        for k in range(count):
            total += weights[k]
            valid &= weights[k] >= 0
        per_weight = 1 / total
        for k in range(count):
            centre += weights[k] * per_weight * (means[k] - means[0])
        centre += means[0]
        span = means[count - 1] - means[0]
        if not (valid and isfinite(total) and isfinite(centre) and isfinite(span)):
            with gil:
                raise InputError(
                    "SCOPE needs finite means, positive finite weights, lam >= 0 and gamma > 0"
                )
        per_span = 1 / span if span > 1e-300 else 0
        unit_slope = slope * per_weight * per_span
        unit_gamma = min(gamma * total, LARGEST_GAMMA)
        cells = grid * (1 - 1e-15) * per_span
        if <Py_ssize_t>self.ends.size() < count:
            self.groups.resize(count)
            self.values.resize(count)
            self.weight_after.resize(count)
            self.moment_after.resize(count)
            self.ends.resize(count)

        # A gap that does not pay as the only gap does not pay beside others: fuse across it.
        weight = moment = 0
        for k in range(count - 1, -1, -1):
            self.weight_after[k], self.moment_after[k] = weight, moment
            weight += weights[k] * per_weight
            moment += weights[k] * per_weight * ((means[k] - centre) * per_span)
        before = residual = 0
        for k in range(count - 1):
            before += weights[k] * per_weight
            residual += weights[k] * per_weight * ((means[k] - centre) * per_span)
            moment = before * self.moment_after[k] - self.weight_after[k] * residual
            if (
                (
                    moment > unit_slope
                    or moment * moment
                    > unit_slope * unit_slope * unit_gamma * before * self.weight_after[k]
                )
                and means[k] < means[k + 1]
                and (
                    grid <= 0
                    or floor((means[k] - means[0]) * cells)
                    < floor((means[k + 1] - means[0]) * cells)
                )
            ):
                self.ends[size] = k + 1
                size += 1
        self.ends[size] = count
        size += 1

        if size == 1:
            self.values[0] = centre
        elif slope == 0 and grid <= 0:
            for g in range(size):
                self.values[g] = means[self.ends[g] - 1]
        else:
            # Bring the means into [-1, 1] by a shift and a power of two that are both exact.
            if span < min(means[0], 0.5 * means[count - 1]):
                shift = means[0]
            elif span < min(-means[count - 1], -0.5 * means[0]):
                shift = means[count - 1]
            frexp(max(shift - means[0], means[count - 1] - shift), &exponent)
            scale = ldexp(1, exponent)
            per_scale = 1 / scale
            first = 0
            for g in range(size):
                weight = moment = 0
                for k in range(first, self.ends[g]):
                    residual = max(weights[k] * per_weight, LEAST_WEIGHT)
                    weight += residual
                    moment += residual * (means[k] - means[first])
                self.groups[g] = Moments(
                    weight, (means[first] - shift + moment / weight) * per_scale, 0
                )
                first = self.ends[g]
            unit_slope = slope * per_weight * per_scale
            if not is_quick or not solve_by_runs(
                size, self.groups.data(), unit_slope, unit_gamma, self.values.data()
            ):
                self.envelope.solve(
                    size, self.groups.data(), unit_slope, unit_gamma, self.values.data()
                )
            for g in range(size):
                self.values[g] = shift + scale * self.values[g]

        first = 0
        for g in range(size):
            for k in range(first, self.ends[g]):
                residual = means[k] - self.values[g]
                cost += 0.5 * weights[k] * residual * residual
                out[k] = self.values[g]
            if g > 0 and self.values[g] > self.values[g - 1] and slope > 0:
                cost += mcp(self.values[g] - self.values[g - 1], slope, gamma)
            first = self.ends[g]
        return cost


def solve_scope(
    const double[::1] means,
    const double[::1] weights,
    double slope,
    double gamma,
    Py_ssize_t grid=0,
    ScopeSolver solver=None,
    bint is_quick=False,
):
    """Return the minimum and the values, for ascending `means`. See `ScopeSolver`."""
    cdef Py_ssize_t count = means.shape[0]
    if count == 0 or weights.shape[0] != count:
        raise InputError("means and weights must have the same, positive length")
    values = np.empty(count)
    cdef double[::1] out = values
    cdef double minimum
    solver = solver or ScopeSolver()
    with nogil:
        minimum = solver.solve(count, &means[0], &weights[0], slope, gamma, grid, is_quick, &out[0])
    return minimum, values
