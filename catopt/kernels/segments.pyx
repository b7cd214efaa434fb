"""Penalised one-dimensional k-means in which a point may opt out: the core of the L0 problem."""

from libc.math cimport INFINITY, sqrt
from libcpp.algorithm cimport sort
from libcpp.vector cimport vector


cdef class Segmenter:
    """Holds the workspace, so that repeated solves allocate nothing. One per thread."""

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
        cdef vector[double] cuts, best, where
        cdef vector[Py_ssize_t] back
        cdef Py_ssize_t i, k, t, used = 0
        cdef double probe, total, mean, cost, step
        cuts.push_back(means[0] - 1 - abs(means[0]))
        for k in range(count):
            if 0 < opt_out[k] < INFINITY:
                cuts.push_back(means[k] - sqrt(opt_out[k] / weights[k]))
                cuts.push_back(means[k] + sqrt(opt_out[k] / weights[k]))
        cuts.push_back(cuts[0])
        sort(cuts.begin(), cuts.end())
        best.assign(count + 1, 0)
        where.assign(count + 1, 0)
        back.assign(count + 1, -1)
        for k in range(count):
            best[k + 1] = best[k] + opt_out[k]
            for t in range(<Py_ssize_t>cuts.size() - 1):
                probe = 0.5 * (cuts[t] + cuts[t + 1])
                total = mean = cost = 0
                for i in range(k, -1, -1):
                    if weights[i] * (means[i] - probe) ** 2 < opt_out[i]:
                        step = means[i] - mean
                        cost += step * step * weights[i] * total / (total + weights[i])
                        total += weights[i]
                        mean += step * weights[i] / total
                    else:
                        cost += opt_out[i]
                    if total > 0 and best[i] + cost + lam < best[k + 1]:
                        best[k + 1], back[k + 1], where[k + 1] = best[i] + cost + lam, i, mean
        k = count
        while k > 0:
            if back[k] < 0:
                k -= 1
                labels[k] = -1
                continue
            for i in range(back[k], k):
                labels[i] = used if weights[i] * (means[i] - where[k]) ** 2 < opt_out[i] else -1
            centres[used] = where[k]
            used += 1
            k = back[k]
        for k in range(count):
            if labels[k] >= 0:
                labels[k] = used - 1 - labels[k]
        sort(centres, centres + used)
        return best[count]
