"""More curvature for the rows whose quadratic model misleads a step that changes the partition.

A level of a few rows can jump far, where its loss is nothing like a parabola. Damping every row
would slow all the other levels too.
"""

cimport cython
from libc.math cimport fabs, log

# A floor is this multiple of the curvature that would have foretold a rejected step.
cdef double MARGIN = 2
# The share of each floor that is left after a step succeeds.
cdef double KEPT = 0.9
# The share that a wary row takes of the curvature that foretells its return to the null model.
cdef double RETURN = 0.5


cdef inline double secant(double move, double rise, double slope) noexcept nogil:
    """The curvature of the parabola with this slope that rises so much. Zero for a short move."""
    cdef double bend = 2 * (rise - slope * move) / (move * move)
    return bend if fabs(move) > 0.01 else 0


cdef inline double exponential_secant(double mean, double far) noexcept nogil:
    """`secant` for the loss exp(eta) − y·eta, from the means alone. Zero if it adds little."""
    return secant(log(far / mean), far - mean, mean) if far > 1.3 * mean else 0


@cython.final
cdef class Damping:
    """Damping(evaluation, negligible). Each method is about the last evaluation."""

    def __init__(self, Evaluation at, double negligible):
        self.at, self.negligible = at, negligible

    cdef bint is_on(self) noexcept nogil:
        return self.is_wary or not self.floors.empty()

    cdef double typical(self) noexcept nogil:
        return max(self.at.bend, self.negligible)

    cdef int become_wary(self) except -1 nogil:
        """Take the last evaluation as the null model's."""
        cdef size_t row
        self.null_eta, self.null_losses = self.at.eta, self.at.losses
        self.infima.resize(self.null_eta.size())
        for row in range(self.infima.size()):
            self.infima[row] = self.at.source.loss.least(self.at.source.y[row])
        return 0

    cdef const double* for_values(self) except NULL nogil:
        """When wary, no row's parabola promises more gain than its loss has left."""
        cdef const double* own = self.at.curvatures()
        if not self.is_wary:
            return own
        cdef Py_ssize_t row, count = self.at.bends.size()
        cdef double left, negligible = self.negligible
        self.bends.resize(count)
        cdef double* bends = self.bends.data()
        cdef const double* slopes = self.at.slopes.data()
        cdef const double* losses = self.at.losses.data()
        cdef const double* infima = self.infima.data()
        for row in range(count):
            left = 2 * fabs(losses[row] - infima[row]) + 1e-9 * fabs(infima[row]) + negligible
            bends[row] = max(own[row], slopes[row] * slopes[row] / left)
        return bends

    cdef const double* for_partition(self) except NULL nogil:
        """Those and the floors. When wary, nor does it look free to drop what fits a row well."""
        cdef const double* own = self.for_values()
        cdef Py_ssize_t row, count = self.at.bends.size()
        if not self.is_on():
            return own
        if not self.is_wary:
            self.bends = self.at.bends
        cdef double* bends = self.bends.data()
        cdef const double* floors = self.floors.data()
        cdef const double* eta = self.at.eta.data()
        cdef const double* slopes = self.at.slopes.data()
        cdef const double* losses = self.at.losses.data()
        cdef const double* null_eta = self.null_eta.data()
        cdef const double* null_losses = self.null_losses.data()
        cdef double back, share = RETURN
        for row in range(count if self.is_wary else 0):
            back = secant(null_eta[row] - eta[row], null_losses[row] - losses[row], slopes[row])
            bends[row] = max(bends[row], share * back)
        for row in range(<Py_ssize_t>self.floors.size()):
            bends[row] = max(bends[row], floors[row])
        return bends

    cdef int note_overshoot(self) except -1 nogil:
        """Keep the last evaluation, which is spoilt by this, as that of a rejected step."""
        if self.at.keeps_rows:
            self.far_eta.swap(self.at.eta)
            self.far_losses.swap(self.at.losses)
        else:
            self.at.curvatures()
            self.far_means.swap(self.at.bends)
        return 0

    cdef int raise_floors(self, int failures) except -1 nogil:
        """At the point that the step began from. From the third failure, every row is damped."""
        cdef const double* own = self.for_partition() if self.is_wary else self.at.curvatures()
        cdef Py_ssize_t row, count = self.at.bends.size()
        cdef double needed, used, typical = self.typical()
        cdef double everywhere = typical * 4.0 ** (failures - 4) if failures > 2 else 0
        self.floors.resize(count, 0)
        self.floored.clear()
        cdef double* floors = self.floors.data()
        cdef const double* means = self.at.bends.data()
        cdef const double* far_means = self.far_means.data()
        cdef bint keeps_rows = self.at.keeps_rows
        for row in range(count):
            if keeps_rows:
                needed = secant(
                    self.far_eta[row] - self.at.eta[row],
                    self.far_losses[row] - self.at.losses[row], self.at.slopes[row],
                )
            else:
                needed = exponential_secant(means[row], far_means[row])
            used = max(own[row], floors[row])
            if needed > 1.1 * used:
                # On an exponential, the secant of a wild step says nothing of a shorter one.
                floors[row] = min(MARGIN * needed, 16 * max(used, typical))
            if floors[row] > 0 or everywhere > 0:
                floors[row] = max(floors[row], everywhere)
                self.floored.push_back(row)
        return 0

    cdef void relax(self) noexcept nogil:
        cdef Py_ssize_t row
        if not self.floors.empty():
            for row in self.floored:
                self.floors[row] *= KEPT
