"""`Segmenter`'s problem on a histogram of the points. It is not exact, so no bound may use it."""

cimport cython
from libc.math cimport INFINITY, sqrt

from catopt.kernels.vectorised cimport add_up, widen_range

cdef enum:
    # With more bins than this for each point, sorting the points is quicker.
    MOST_BINS = 16

# A bin's width, as a fraction of the least gap that can pay for a centre.
cdef double FINENESS = 0.2
# Neighbouring bins are merged while their weight times their squared width is this fraction of lam.
cdef double MERGED = 0.004


@cython.final
cdef class CoarseSegmenter:
    def __cinit__(self):
        self.exact = Segmenter()

    cdef int solve(
        self, Py_ssize_t count, const double* means, const double* weights, const double* opt_out,
        double lam, int* labels,
    ) except -1 nogil:
        """Label points that come in any order, and all gain by a centre of their own.

        Returns False if their range needs too many bins.
        """
        cdef Py_ssize_t k, label, n_bins, n_centres = 0
        cdef double[2] extremes = [INFINITY, -INFINITY]
        cdef double own, width = FINENESS * 2 * sqrt(lam / add_up(weights, count))
        cdef Bin* bin
        widen_range(means, count, extremes)
        if not extremes[1] - extremes[0] < width * MOST_BINS * count:
            return False
        if add_up(means, count) * 0 != 0:  # some mean is not finite
            return False
        cdef double low = extremes[0], scale = 1 / width
        n_bins = <Py_ssize_t>((extremes[1] - low) * scale) + 1
        self.bins.assign(n_bins, Bin(0, 0, 0))
        self.places.resize(count)
        cdef int* places = self.places.data()
        for k in range(count):
            places[k] = <int>((means[k] - low) * scale)
        for k in range(count):
            bin = &self.bins[places[k]]
            bin.weight += weights[k]
            bin.moment += weights[k] * (means[k] - low)
            bin.opt_out += opt_out[k]
        self.merge_bins(width, lam)
        self.exact.solve(
            self.means.size(), self.means.data(), self.weights.data(), self.opt_out.data(), lam,
            self.labels.data(), self.centres.data(),
        )
        for label in self.labels:
            n_centres = max(n_centres, label + 1)
        if n_centres == 0:
            for k in range(count):
                labels[k] = -1
            return True

        # Each point then chooses for itself, between the two centres that its bin could join.
        self.borders.assign(n_centres, INFINITY)
        cdef double* borders = self.borders.data()
        cdef double* centres = self.centres.data()
        for label in range(n_centres - 1):
            borders[label] = 0.5 * (centres[label] + centres[label + 1])
        label = 0
        for k in range(n_bins):
            while borders[label] < k * width:
                label += 1
            self.nearest[k] = label
        for k in range(count):
            own, label = means[k] - low, self.nearest[places[k]]
            label += own > borders[label]
            own -= centres[label]
            labels[k] = label | -<Py_ssize_t>(weights[k] * own * own >= opt_out[k])
        return True

    cdef int merge_bins(self, double width, double lam) except -1 nogil:
        cdef Py_ssize_t k, first = 0, count = 0, n_filled = 0, n_bins = self.bins.size()
        cdef double most = MERGED * lam / (width * width), span
        cdef Bin* bins = self.bins.data()
        cdef Bin run = bins[0]
        # Which bins are empty is as good as random, so they are left out with no branch.
        self.nearest.resize(n_bins)
        cdef int* filled = self.nearest.data()
        for k in range(1, n_bins):
            filled[n_filled] = k
            n_filled += bins[k].weight != 0
        for k in filled[:n_filled]:
            span = k - first
            if (run.weight + bins[k].weight) * span * span > most:
                bins[count], run, first = run, bins[k], k
                count += 1
            else:
                run.weight += bins[k].weight
                run.moment += bins[k].moment
                run.opt_out += bins[k].opt_out
        bins[count] = run
        count += 1
        self.means.resize(count)
        self.weights.resize(count)
        self.opt_out.resize(count)
        self.centres.resize(count)
        self.labels.resize(count)
        for k in range(count):
            self.means[k] = bins[k].moment / bins[k].weight
            self.weights[k], self.opt_out[k] = bins[k].weight, bins[k].opt_out
        return 0
