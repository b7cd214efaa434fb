"""`Envelope`'s problem for a few levels and a small gamma, where at most one gap is short.

docs/one-factor.md derives it. It subtracts sums of squares, so no bound may use it.
"""

from catopt.kernels.one_factor.moments cimport Moments, clamp

cdef enum:
    MOST_LEVELS = 64

# With weights that sum to 1, two gaps can be short only beyond this. It allows for rounding.
cdef double MOST_GAMMA = 8 + 1e-9
# A long gap that costs less than this share of the scatter would be lost in the rounding.
cdef double LEAST_PRICE = 1e-7


# The last run of the best solution so far. From `cut` on, its values are higher by `gap`.
cdef struct Run:
    Py_ssize_t start
    Py_ssize_t cut
    double gap


cdef bint solve_by_runs(
    Py_ssize_t count, const Moments* levels, double slope, double gamma, double* out
) noexcept nogil:
    """As `Envelope.solve`. Returns False, and writes nothing, for a problem of another kind."""
    # Of the levels from each start to the one in hand: the weight, the moment, and twice the gain.
    cdef double[MOST_LEVELS] weights, moments, gains
    cdef double[MOST_LEVELS + 1] best
    cdef Run[MOST_LEVELS + 1] runs
    cdef Py_ssize_t i, k, winner, first = 0
    cdef double centre = 0, scatter = 0, weight, moment, most, price = gamma * slope * slope
    if count > MOST_LEVELS or gamma > MOST_GAMMA:
        return False
    for k in range(count):
        centre += levels[k].weight * levels[k].mean
    for k in range(count):
        scatter += levels[k].weight * (levels[k].mean - centre) * (levels[k].mean - centre)
    if not price > LEAST_PRICE * scatter:
        return False

    best[0] = 0
    for k in range(count):
        weight, moment = levels[k].weight, levels[k].weight * (levels[k].mean - centre)
        weights[k] = moments[k] = 0
        most, winner = -price, k
        for i in range(first, k + 1):
            weights[i] += weight
            moments[i] += moment
            gains[i] = best[i] + moments[i] * moments[i] / weights[i]
            if gains[i] > most:
                most, winner = gains[i], i
        # A start that is behind a later one only falls further behind.
        while first < winner and gains[first] + price * max(gamma / 4 - 1, 0.0) < most:
            first += 1
        runs[k + 1] = Run(winner, k + 1, 0)
        i = first
        while i < k and gamma * weights[i] > 4:
            if gains[i] + price * (gamma * weights[i] / 4 - 1) > most:
                most = open_gap(weights, moments, i, k, slope, gamma, gains[i], most, &runs[k + 1])
            i += 1
        best[k + 1] = most - price

    k = count
    while k > 0:
        write_run(levels, runs[k], k, out)
        k = runs[k].start
    return True


cdef inline double open_gap(
    const double* weights, const double* moments, Py_ssize_t start, Py_ssize_t last, double slope,
    double gamma, double gain, double most, Run* run,
) noexcept nogil:
    """Try each short gap within a run. Keeps one that gains more than `most`, and returns that."""
    cdef Py_ssize_t cut
    cdef double share, pull, bend, per_weight = 1 / weights[start], concavity = 1 / gamma
    for cut in range(start + 1, last + 1):
        share = weights[cut] * per_weight
        pull = moments[cut] - share * moments[start] - slope
        bend = weights[cut] * (1 - share) - concavity
        if 0 < pull < bend * gamma * slope and gain + pull * pull / bend > most:
            most, run[0] = gain + pull * pull / bend, Run(start, cut, pull / bend)
    return most


cdef inline void write_run(const Moments* levels, Run run, Py_ssize_t stop, double* out) \
        noexcept nogil:
    cdef Py_ssize_t k
    cdef double weight = 0, moment = 0, low = levels[run.start].mean, high = levels[stop - 1].mean
    for k in range(run.start, stop):
        weight += levels[k].weight
        moment += levels[k].weight * (levels[k].mean - low - run.gap * (k >= run.cut))
    for k in range(run.start, stop):
        out[k] = clamp(low + moment / weight + run.gap * (k >= run.cut), low, high)
