"""The least cost of bands, by trying every stretch of neighbours as the last band.

Equal neighbours can be one band. So a band is at its own mean, at zero, or against one at zero.
"""

from libc.math cimport INFINITY
from libcpp.algorithm cimport sort, upper_bound
from libcpp.utility cimport pair
from libcpp.vector cimport vector

import numpy as np

# The columns of a run. At the value v it costs CURVATURE·v² − 2·LINEAR·v + CONSTANT.
cdef enum:
    CURVATURE, LINEAR, CONSTANT, AT_ZERO, SHARE, IS_OPEN, IS_CUT

ctypedef pair[double, double] Ending  # the last band's value, and the cost so far


cdef double cheapest(vector[Ending]& endings, double most) noexcept nogil:
    """Among endings whose values rise as their costs fall, with a value of at most `most`."""
    cdef Ending limit = Ending(most, INFINITY)
    cdef size_t k = upper_bound(endings.begin(), endings.end(), limit) - endings.begin()
    return endings[k - 1].second if k else INFINITY


cdef int keep_useful(vector[Ending]& endings) except -1 nogil:
    cdef size_t k, kept = 0
    sort(endings.begin(), endings.end())
    for k in range(endings.size()):
        if kept == 0 or endings[k].second < endings[kept - 1].second:
            endings[kept], kept = endings[k], kept + 1
    endings.resize(kept)
    endings.shrink_to_fit()
    return 0


def least_bands(
    const double[:, ::1] runs, const double[::1] missing, double lam, int n_layers, bint is_capped,
    double least_share, zero_range,
):
    """The least cost for each number of paid changes, without and with the missing level.

    Unless it `is_capped`, the last layer holds all greater numbers. With a `zero_range`, values
    must rise: a band before one at zero is at most its top, and one after it at least its bottom.
    """
    cdef int n = runs.shape[0], width = 2 * n_layers, end, first, joins, state, target, k, option
    cdef bint rises = zero_range is not None, is_paid, has_missing = missing is not None
    cdef double low = 0, high = 0, value, cost, before, entry, exit
    cdef double[6] alone, band
    cdef vector[vector[Ending]] endings = vector[vector[Ending]]((n + 1) * width)
    cdef vector[Ending]* found
    if rises:
        low, high = zero_range
    endings[0].push_back(Ending(-INFINITY, 0))
    with nogil:
        for end in range(1, n + 1):
            for k in range(6):
                alone[k] = 0
            for first in range(end - 1, -1, -1):
                for k in range(6):
                    alone[k] += runs[first, k]
                if alone[<int>SHARE] < least_share and end - first < n:
                    continue
                is_paid = first > 0 and not runs[first, <int>IS_CUT]
                for joins in range(1 + (has_missing and alone[<int>IS_OPEN] > 0)):
                    for k in range(4):
                        band[k] = alone[k] + (missing[k] if joins else 0)
                    for option in range(4 if rises else 2):
                        cost, entry, exit = band[<int>AT_ZERO], high, low
                        if option and band[<int>CONSTANT] < INFINITY:
                            value = band[<int>LINEAR] / band[<int>CURVATURE]
                            value = value if option == 1 else low if option == 2 else high
                            entry = exit = value
                            cost = value * (band[<int>CURVATURE] * value - 2 * band[<int>LINEAR])
                            cost += band[<int>CONSTANT]
                        if not rises:
                            entry = exit = 0
                        for state in range(width):
                            target = state + joins + 2 * is_paid
                            if joins and state % 2 or target >= width and is_capped:
                                continue
                            found = &endings[end * width + target - 2 * (target >= width)]
                            before = cheapest(endings[first * width + state], entry)
                            if before + cost < INFINITY:
                                found.push_back(Ending(exit, before + cost + lam * is_paid))
            for state in range(width):
                keep_useful(endings[end * width + state])
    return np.reshape([cheapest(endings[n * width + k], INFINITY) for k in range(width)], (-1, 2))
