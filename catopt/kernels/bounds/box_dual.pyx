"""The box bound's minimum for each term: of penalty − lam − slopesᵀβ, over |β| ≤ M."""

from libc.math cimport INFINITY
from libc.stdint cimport int64_t

from catopt.kernels.one_factor.block_penalty cimport NONZERO, ZERO

import numpy as np


cdef class BoxDual:
    """BoxDual(starts, prices, lam0s, ridges, big_m, states, sides, is_on), at one node.

    A term's two `prices` are for using one sign and for using both. NaN means it is unpenalised.
    """

    cdef const int64_t[::1] starts
    cdef const double[:, ::1] prices
    cdef const double[::1] lam0s, ridges  # per term
    cdef double big_m
    cdef const signed char[::1] states, is_on
    cdef const signed char[:, ::1] sides

    def __init__(self, starts, prices, lam0s, ridges, big_m, states, sides, is_on):
        self.starts, self.prices, self.lam0s, self.ridges = starts, prices, lam0s, ridges
        self.big_m, self.states, self.sides, self.is_on = big_m, states, sides, is_on

    def evaluate(self, const double[::1] slopes, double linear, double square):
        """Choose t in (0, 1] to make 2·t·linear − t²·square + (the minima at t·slopes) high.

        Returns the sum of those minima, t, and the rise in the sum if each term must be used. t is
        often below 1, since descent leaves slopes a little too steep, at M times their excess.
        """
        cdef double value, best = -INFINITY, scale = 1, trial = 1, cut = 1e-5
        rises = np.zeros(len(self.is_on))
        cdef double[::1] view = rises
        with nogil:
            while trial > 0.5:
                value = trial * (2 * linear - trial * square) + self.total(slopes, trial, view)
                if not value > best:
                    break
                best, scale, trial, cut = value, trial, 1 - cut, 3 * cut
            value = self.total(slopes, scale, view)
        return value, scale, rises

    cdef double total(self, const double[::1] slopes, double scale, double[::1] rises) \
            noexcept nogil:
        cdef Py_ssize_t term
        cdef double used, total = 0
        for term in range(self.is_on.shape[0]):
            if self.prices[term, 0] == self.prices[term, 0]:
                used = self.cost_if_used(term, slopes, scale)
                total += used if self.is_on[term] else min(used, 0.0)
                rises[term] = 0 if self.is_on[term] else max(used, 0.0)
        return total

    cdef double cost_if_used(self, Py_ssize_t term, const double[::1] slopes, double scale) \
            noexcept nogil:
        cdef Py_ssize_t k
        cdef int side
        cdef double slope, size, gain, forced = 0, cost, least = INFINITY
        cdef double lam0 = self.lam0s[term], ridge = self.ridges[term]
        cdef double[2] taken = [0, 0], best = [0, 0]  # by sign
        cdef bint is_forced = False, is_movable = False
        if self.sides[term, 0] == ZERO and self.sides[term, 1] == ZERO:
            return INFINITY
        for k in range(self.starts[term], self.starts[term + 1]):
            if self.states[k] == ZERO:
                continue
            side, slope, size = slopes[k] < 0, scale * abs(slopes[k]), self.big_m
            if ridge > 0:
                size = min(size, slope / (2 * ridge))
            gain, is_movable = size * (slope - ridge * size), True
            if self.states[k] == NONZERO:
                is_forced, forced = True, forced + lam0
                taken[side] += gain
            else:
                taken[side] += max(gain - lam0, 0.0)
                best[side] = max(best[side], gain)
        for side in range(3 if is_movable else 0):  # positive values only, negative only, or both
            if side == 2:
                if self.sides[term, 0] == ZERO or self.sides[term, 1] == ZERO:
                    continue
                cost, gain = self.prices[term, 1] - taken[0] - taken[1], max(best[0], best[1])
            elif self.sides[term, side] == ZERO or self.sides[term, 1 - side] == NONZERO:
                continue
            else:
                cost, gain = self.prices[term, 0] - taken[side], best[side]
            # Some level is nonzero, even if none gains by that.
            least = min(least, cost + (forced if is_forced else max(lam0 - gain, 0.0)))
        return least
