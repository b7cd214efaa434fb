"""Penalised one-dimensional k-means in which a point may opt out: the core of the L0 problem."""

from libc.float cimport DBL_EPSILON, DBL_MIN
from libc.limits cimport INT_MAX
from libc.math cimport INFINITY, NAN, fabs, isfinite, isnan, sqrt

from catopt.kernels.one_factor.moments cimport clamp

import numpy as np

from catopt.errors import InputError


cdef int solve_groups(Sweep sweep, Py_ssize_t count, Point* points, double lam) except -1 nogil:
    """Sweep, one at a time, the groups of points that no centre can serve together."""
    cdef Py_ssize_t k, i, first = 0
    cdef double lowest = INFINITY, highest = -INFINITY, prize = 0, steepness = 0, clearance
    # Until a point is swept, its `centre` holds the lowest reach of the points after it.
    for k in range(count - 1, -1, -1):
        points[k].centre = lowest
        lowest = min(lowest, points[k].left)
    for k in range(count):
        highest = max(highest, points[k].right)
        prize += points[k].opt_out
        steepness += points[k].weight * (points[k].right - points[k].left)
        if k + 1 < count and points[k].centre <= highest:
            continue
        # A centre must save more than lam. None does within `clearance` of the group's ends, so
        # a reach that ends there need not split a piece.
        clearance = lam / steepness
        for i in range(first, k + 1):
            if points[i].left < lowest + clearance:
                points[i].left = -INFINITY
            if points[i].right > highest - clearance:
                points[i].right = INFINITY
        lowest = points[k].centre
        if prize <= lam:
            points[k].start, points[k].centre = first, NAN
        else:
            sweep.solve(k + 1 - first, points + first, lam, False)
            for i in range(first, k + 1):
                points[i].start += first
        first, prize, steepness = k + 1, 0, 0
    return 0


cdef class Segmenter:
    """Holds the workspace, so that repeated solves allocate nothing. One per thread."""

    def __cinit__(self):
        self.sweep = Sweep()

    cdef double solve(
        self,
        Py_ssize_t count,
        const double* means,
        const double* weights,
        const double* opt_out,
        double lam,
        int* labels,
        double* centres,
    ) except? -1 nogil:
        """Minimise lam·(centres) + Σₖ min(opt_out[k], weights[k]·(means[k] − nearest centre)²).

        `means` ascend and `weights` are positive. `opt_out` may be negative, or infinite for a
        point that must join a centre. `labels[k]` becomes the index in `centres` (which ascend,
        and have room for `count`), or -1 for a point that opts out. Returns the minimum.
        """
        return self._solve(count, means, weights, opt_out, lam, labels, centres, False)

    cdef double solve_sorted(
        self,
        Py_ssize_t count,
        const double* means,
        const double* weights,
        const double* opt_out,
        double lam,
        int* labels,
        double* centres,
    ) except? -1 nogil:
        """As `solve`, over the solutions that the ClusterLearn paper's DP considers.

        These are contiguous runs. A run has a centre or opts out as a whole, and pays `lam`
        either way.
        """
        return self._solve(count, means, weights, opt_out, lam, labels, centres, True)

    cdef double _solve(
        self,
        Py_ssize_t count,
        const double* means,
        const double* weights,
        const double* opt_out,
        double lam,
        int* labels,
        double* centres,
        bint in_runs,
    ) except? -1 nogil:
        cdef Py_ssize_t k, first, stop, size = 0, used = 0
        cdef double total = 0, span, radius, weight, moment, anchor, centre, lowest, cost = 0
        cdef bint valid = 0 <= lam < INFINITY and count <= INT_MAX
        cdef Point* points
        cdef Point* point
        if count <= 0:
            return 0
        if <Py_ssize_t>self.points.size() < count:
            self.origins.resize(count)
            self.points.resize(count)
        points = self.points.data()
        for k in range(count):
            valid &= (weights[k] >= 0) & (opt_out[k] > -INFINITY) & (fabs(means[k]) < INFINITY)
            labels[k] = -1
            if opt_out[k] <= 0 and not in_runs:
                continue
            point = points + size
            # A mean that rounding has put out of order counts as a tie.
            point.mean = max(means[k], points[size - 1].mean) if size else means[k]
            point.weight, point.opt_out = max(weights[k], DBL_MIN), opt_out[k]
            radius = INFINITY
            if opt_out[k] < INFINITY and not in_runs:
                radius = sqrt(opt_out[k] / point.weight)
                radius = max(radius, 2 * DBL_EPSILON * fabs(point.mean), DBL_MIN)
            point.left, point.right = point.mean - radius, point.mean + radius
            total += point.weight
            self.origins[size] = k
            size += 1
        span = points[size - 1].mean - points[0].mean if size else 0
        if not (valid and isfinite(4 * total * span * span + 2 * lam)):
            with gil:
                raise InputError(
                    "fusing levels needs positive weights, lam >= 0, and a finite sum of squares"
                )

        if in_runs:
            self.sweep.solve(size, points, lam, True)
        elif lam == 0:
            for k in range(size):
                points[k].start, points[k].centre = k, points[k].mean
        else:
            solve_groups(self.sweep, size, points, lam)

        # Walk back through the runs. Centres and costs are taken afresh from their members.
        stop = size
        while stop > 0:
            first, centre = points[stop - 1].start, points[stop - 1].centre
            weight = moment = anchor = lowest = 0
            if isnan(centre):
                cost += lam if in_runs else 0
            else:
                for k in range(stop - 1, first - 1, -1):
                    point = points + k
                    if point.left <= centre <= point.right:
                        anchor = point.mean if weight == 0 else anchor
                        lowest = point.mean
                        weight += point.weight
                        moment += point.weight * (point.mean - centre)
                        labels[self.origins[k]] = used
            if weight > 0:
                centres[used] = clamp(centre + moment / weight, lowest, anchor)
                if used > 0 and centres[used] == centres[used - 1] and not in_runs:
                    for k in range(first, stop):
                        labels[self.origins[k]] = min(labels[self.origins[k]], used - 1)
                else:
                    used += 1
            stop = first
        for k in range(used // 2):
            centres[k], centres[used - 1 - k] = centres[used - 1 - k], centres[k]
        for k in range(count):
            if labels[k] < 0:
                cost += opt_out[k]
            else:
                labels[k] = used - 1 - labels[k]
                moment = means[k] - centres[labels[k]]
                cost += weights[k] * moment * moment
        return cost + lam * used


def segment(
    const double[::1] means,
    const double[::1] weights,
    const double[::1] opt_out,
    double lam,
    bint in_runs=False,
    Segmenter segmenter=None,
):
    """Return the minimum, labels and centres of `Segmenter.solve`, or of `solve_sorted`."""
    cdef Py_ssize_t count = means.shape[0]
    if count == 0 or weights.shape[0] != count or opt_out.shape[0] != count:
        raise InputError("means, weights and opt_out must have the same, positive length")
    labels, centres = np.empty(count, np.intc), np.empty(count)
    cdef int[::1] label_view = labels
    cdef double[::1] centre_view = centres
    cdef double minimum
    segmenter = segmenter or Segmenter()
    with nogil:
        minimum = segmenter._solve(
            count, &means[0], &weights[0], &opt_out[0], lam, &label_view[0], &centre_view[0],
            in_runs,
        )
    return minimum, labels, centres[: labels.max() + 1]
