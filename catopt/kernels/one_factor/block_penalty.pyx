"""The compiled face of a penalty: what descent and the block bound ask of one factor."""

from libc.math cimport INFINITY
from libcpp.algorithm cimport sort

from catopt.kernels.clock cimport now

import numpy as np

cdef extern from * nogil:
    """
    namespace catopt {
    constexpr Index FEW_KEYS = 32;

    // Each key's place is the number of those below it. That takes no branch, as a sort would.
    CATOPT_VECTORISED void sort_by_rank(const double* keys, int count, double* sorted, int* order) {
        double own[FEW_KEYS] = {};
        unsigned char ties[FEW_KEYS] = {};
        for (int k = 0; k < count; ++k) own[k] = keys[k] == keys[k] ? keys[k] : 0;
        for (int first = 0; first < count; first += 8) {
            double ranks[8] = {};
            for (int k = 0; k < count; ++k) {
                #pragma GCC unroll 1
                for (int lane = 0; lane < 8; ++lane) {
                    ranks[lane] += own[k] < own[first + lane] ? 1.0 : 0.0;
                }
            }
            for (int k = first; k < first + 8 && k < count; ++k) {
                const int rank = ranks[k - first], place = rank + ties[rank]++;
                sorted[place] = own[k], order[place] = k;
            }
        }
    }
    }
    """
    const Py_ssize_t FEW_KEYS "catopt::FEW_KEYS"
    void sort_by_rank "catopt::sort_by_rank"(...) noexcept


cdef int read_shape(runs, Shape* shape) except -1:
    shape.max_clusters, shape.direction = runs.max_clusters, runs.direction
    shape.min_share, shape.n_cuts, shape.missing = runs.min_share, runs.n_cuts, runs.missing
    shape.may_stand_alone, shape.is_whole = runs.may_stand_alone, runs.is_whole
    shape.entries = np.asarray(runs.entries).tolist()
    shape.shares = np.asarray(runs.shares).tolist()
    shape.is_cut, shape.is_next, shape.is_rival = np.array(
        [runs.is_cut, runs.is_next, runs.is_rival], np.int8
    ).tolist()
    shape.must_split = False
    shape.states = NULL
    return 0


cdef class BlockPenalty:
    """The base class is no penalty at all, and serves unpenalised terms. One per thread."""

    def keep_to(self, runs):
        """Hold `solve` and `fuse` to this shape."""
        read_shape(runs, &self.own_shape)
        self.shape = &self.own_shape

    cdef void turn_to(self, Py_ssize_t term) noexcept nogil:
        """Take this term's prices, if terms have their own. It comes before any work on a term."""

    cdef double value(
        self, Py_ssize_t count, const double* values, const double* sizes
    ) except? -1 nogil:
        """The penalty of a factor in which sizes[k] levels have values[k]."""
        return 0

    cdef double improve(self, Block* block, const double* current, double* out) except? -1 nogil:
        """Write a good solution near `current` to `out`, and return its penalty."""
        cdef double paid = 0
        self.minimise(block, 0, out, &paid)
        return paid

    cdef double minimise(
        self, Block* block, double tolerance, double* out, double* paid
    ) except? -1 nogil:
        """Return a proved lower bound on the block's minimum, aiming to be within `tolerance`.

        The best solution found goes to `out`, and its penalty to `paid`.
        """
        cdef Py_ssize_t k
        for k in range(block.count):
            out[k] = block.linear[k] / block.curvature[k]
        paid[0] = 0
        return block_loss(block, out)

    cdef double minimise_near(self, Block* block, double* out) except? -1 nogil:
        """As `improve` from `block.near`, under the block's constraints. Infinite if it fails."""
        cdef double paid = 0
        self.minimise(block, 0, out, &paid)
        return paid

    cdef void differentiate(
        self,
        Py_ssize_t count,
        const double* values,
        const double* sizes,
        double* slope,
        double* second,
        double* coupling,
    ) noexcept nogil:
        """Add the gradient and the tridiagonal Hessian at distinct, ascending cluster values."""

    cdef double origin(
        self, Py_ssize_t count, const double* values, const double* weights
    ) except? -1 nogil:
        """What to subtract from the factor's values to write them in the usual form."""
        cdef double total = 0, weighted = 0
        cdef Py_ssize_t k
        for k in range(count):
            total += weights[k]
            weighted += weights[k] * (values[k] - values[0])
        return values[0] + weighted / total

    cdef double minimise_scalar(self, double curvature, double linear) noexcept nogil:
        """The minimiser of curvature·β² − 2·linear·β + penalty, for a numeric column."""
        return linear / curvature if curvature > 0 else 0

    cdef double scalar_value(self, double value) noexcept nogil:
        return 0

    cdef void differentiate_scalar(
        self, double value, double* slope, double* second
    ) noexcept nogil:
        pass

    cdef int sort_entries(self, Py_ssize_t count, const double* keys, int* order) except -1 nogil:
        """Sort `order` by key, ties by index, and leave the keys in `sorted_means`."""
        cdef Py_ssize_t k
        self.sorted_means.resize(count)
        if count <= FEW_KEYS:
            sort_by_rank(keys, <int>count, self.sorted_means.data(), order)
            return 0
        self.keyed.resize(count)
        for k in range(count):
            # A NaN would send the standard sort out of bounds.
            self.keyed[k].first = keys[order[k]] if keys[order[k]] == keys[order[k]] else 0
            self.keyed[k].second = order[k]
        if not insertion_sort(self.keyed.data(), count, 2 * count + 300):
            spread_into_buckets(self.keyed, self.spare, self.bucket_ends)
            if not insertion_sort(self.keyed.data(), count, 12 * count):
                sort(self.keyed.begin(), self.keyed.end())
        for k in range(count):
            self.sorted_means[k] = self.keyed[k].first
            order[k] = self.keyed[k].second
        return 0

    def fuse(self, const double[::1] means, const double[::1] weights):
        """The one-factor solution with no shift. Weights are positive."""
        return np.array(means)

    def solve(
        self, curvature, linear, sizes=None, states=None, must_split=False, apart=(), *,
        near=None, double tolerance=0, double seconds=INFINITY,
    ):
        """One block: (lower bound, solution, its penalty). The search starts from `near`."""
        cdef Py_ssize_t count = len(linear)
        cdef double[:, ::1] columns = np.ones((5, count))
        for row, given in enumerate([curvature, linear, sizes, near]):
            if given is not None:
                columns.base[row] = given
        cdef signed char[::1] kinds = np.array([FREE] * count if states is None else states, "i1")
        cdef int[::1] order = np.arange(count, dtype=np.intc)
        cdef int[::1] pairs = np.append(apart, 0).astype(np.intc)
        cdef double bound, paid = 0
        cdef Block block = Block(
            count, &columns[0, 0], &columns[1, 0], &columns[2, 0], &kinds[0], &order[0],
            must_split, len(apart), &pairs[0], NULL,
        )
        if near is not None:
            block.near = &columns[3, 0]
        self.own_shape.must_split, self.own_shape.states = must_split, &kinds[0]
        self.deadline = now() + seconds
        with nogil:
            bound = self.minimise(&block, tolerance, &columns[4, 0], &paid)
        self.own_shape.must_split, self.deadline = False, 0
        self.own_shape.states = NULL
        return bound, np.array(columns[4]), paid

    def solve_scalar(self, double curvature, double linear):
        """A numeric column's (minimiser, its penalty)."""
        cdef double value = self.minimise_scalar(curvature, linear)
        return value, self.scalar_value(value)


cdef bint insertion_sort(
    pair[double, int]* items, Py_ssize_t count, Py_ssize_t budget
) noexcept nogil:
    """Sort, unless that takes more than `budget` moves."""
    cdef Py_ssize_t k, place
    cdef pair[double, int] item
    for k in range(1, count):
        item = items[k]
        place = k
        while place > 0 and item < items[place - 1]:
            items[place] = items[place - 1]
            place -= 1
        items[place] = item
        budget -= k - place
        if budget < 0:
            return False
    return True


cdef int spread_into_buckets(
    vector[pair[double, int]]& items, vector[pair[double, int]]& spare, vector[int]& ends
) except -1 nogil:
    """Order the items roughly, by a counting sort on equal ranges of their keys."""
    cdef Py_ssize_t k, bucket, count = items.size(), n_buckets = 2 * count
    cdef double low = items[0].first, high = low, scale
    for k in range(count):
        low, high = min(low, items[k].first), max(high, items[k].first)
    if not 1e-290 < high - low < 1e290:
        return 0
    scale = (n_buckets - 1) / (high - low)
    ends.assign(n_buckets + 1, 0)
    spare.resize(count)
    for k in range(count):
        ends[<Py_ssize_t>((items[k].first - low) * scale) + 1] += 1
    for k in range(n_buckets):
        ends[k + 1] += ends[k]
    for k in range(count):
        bucket = <Py_ssize_t>((items[k].first - low) * scale)
        spare[ends[bucket]] = items[k]
        ends[bucket] += 1
    items.swap(spare)
    return 0
