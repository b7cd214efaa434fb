"""More curvature for the rows whose parabola misleads a step that changes the partition.

A level of a few rows can jump far, where its loss is nothing like a parabola. Damping every row
would slow all the other levels too. So a rejected step has two effects, and only this class knows
of either:

- Each row that it misjudged gets a *floor* under its curvature, for the rest of that fit.
- On wide data, later fits would stumble in the same way, so *safeguards* are turned on. They raise
  a row's curvature before any step has failed there.
"""

cimport cython
from libc.math cimport fabs
from libc.string cimport memcpy

import numpy as np

# A floor is this multiple of the curvature that would have foretold a rejected step.
cdef double MARGIN = 2
# The fraction of each floor that is left after a step succeeds.
cdef double KEPT = 0.9
# A safeguard takes this fraction of the curvature that foretells a row's return to the null model.
cdef double RETURN = 0.5


cdef inline double secant(double move, double rise, double slope) noexcept nogil:
    """The h for which slope·move + h·move²/2 = rise. Zero for a move too short to tell."""
    cdef double curvature = 2 * (rise - slope * move) / (move * move)
    return curvature if fabs(move) > 0.01 else 0


@cython.final
cdef class Damping:
    """Damping(evaluation, negligible, may_safeguard). Each method is about the last evaluation.

    Safeguards need every evaluation to keep its rows.
    """

    def __init__(self, Evaluation at, double negligible, bint may_safeguard):
        self.at, self.negligible, self.may_safeguard = at, negligible, may_safeguard
        self.curvatures = np.empty(at.source.rows.count)

    cdef bint start(self, bint remembers) noexcept nogil:
        """Begin a fit. Returns whether that turned the safeguards off."""
        cdef bint forgets = self.is_safeguarded and not remembers
        self.is_safeguarded = self.is_safeguarded and remembers
        self.floors.clear()
        return forgets

    cdef bint has_floors(self) noexcept nogil:
        return not self.floors.empty()

    cdef bint is_on(self) noexcept nogil:
        return self.is_safeguarded or self.has_floors()

    cdef bint needs_null(self) noexcept nogil:
        """Whether `note_null` must come before `raise_floors`."""
        return self.may_safeguard and self.infima.empty()

    cdef double typical(self) noexcept nogil:
        return max(self.at.curvature, self.negligible)

    cdef int note_null(self) except -1 nogil:
        """Take the last evaluation as the null model's."""
        cdef size_t row
        self.null_eta, self.null_losses = self.at.eta, self.at.losses
        self.infima.resize(self.null_eta.size())
        for row in range(self.infima.size()):
            self.infima[row] = self.at.source.loss.least(self.at.source.y[row])
        return 0

    cdef bint set_curvatures(self, bint moves_levels) noexcept nogil:
        """Fill `curvatures` for a step. Returns False instead if the evaluation's own will do."""
        cdef Py_ssize_t row, count = self.curvatures.shape[0]
        cdef double* curvatures = &self.curvatures[0]
        cdef bint uses_floors = moves_levels and self.has_floors()
        if self.is_safeguarded:
            self.safeguard(moves_levels)
        elif uses_floors:
            memcpy(curvatures, &self.at.curvatures[0], count * sizeof(double))
        if uses_floors:
            for row in self.floored:
                curvatures[row] = max(curvatures[row], self.floors[row])
        return self.is_safeguarded or uses_floors

    cdef void safeguard(self, bint moves_levels) noexcept nogil:
        """Keep each parabola from promising what the row's loss cannot give.

        A parabola falls by slope²/2h, which must not be more than the loss has left. And where a
        row is fitted well its loss is flat, so it would look free to fuse its level away. The
        secant back to the null model shows what that would really cost.
        """
        cdef Py_ssize_t row, count = self.curvatures.shape[0]
        cdef double left, back, negligible = self.negligible, fraction = RETURN
        cdef double* curvatures = &self.curvatures[0]
        cdef const double* own = &self.at.curvatures[0]
        cdef const double* eta = self.at.eta.data()
        cdef const double* slopes = self.at.slopes.data()
        cdef const double* losses = self.at.losses.data()
        cdef const double* infima = self.infima.data()
        cdef const double* null_eta = self.null_eta.data()
        cdef const double* null_losses = self.null_losses.data()
        for row in range(count):
            left = 2 * fabs(losses[row] - infima[row]) + 1e-9 * fabs(infima[row]) + negligible
            curvatures[row] = max(own[row], slopes[row] * slopes[row] / left)
        for row in range(count if moves_levels else 0):
            back = secant(null_eta[row] - eta[row], null_losses[row] - losses[row], slopes[row])
            curvatures[row] = max(curvatures[row], fraction * back)

    cdef void note_overshoot(self) noexcept nogil:
        """Take the last evaluation's rows, as those of a rejected step. This spoils it."""
        self.far_eta.swap(self.at.eta)
        self.far_losses.swap(self.at.losses)

    cdef int raise_floors(self, int failures) except -1 nogil:
        """At the point that the step began from. From the third failure, every row is damped."""
        cdef bint is_damped = self.is_safeguarded and self.set_curvatures(True)
        cdef const double* own = &self.curvatures[0] if is_damped else &self.at.curvatures[0]
        cdef Py_ssize_t row, count = self.curvatures.shape[0]
        cdef double needed, used, typical = self.typical()
        cdef double everywhere = typical * 4.0 ** (failures - 4) if failures > 2 else 0
        self.floors.resize(count, 0)
        self.floored.clear()
        cdef double* floors = self.floors.data()
        for row in range(count):
            needed = secant(
                self.far_eta[row] - self.at.eta[row], self.far_losses[row] - self.at.losses[row],
                self.at.slopes[row],
            )
            used = max(own[row], floors[row])
            if needed > 1.1 * used:
                # On an exponential, the secant of a wild step says nothing of a shorter one.
                floors[row] = min(MARGIN * needed, 16 * max(used, typical))
            if floors[row] > 0 or everywhere > 0:
                floors[row] = max(floors[row], everywhere)
                self.floored.push_back(row)
        self.is_safeguarded = self.may_safeguard
        return 0

    cdef void relax(self) noexcept nogil:
        cdef Py_ssize_t row
        if self.has_floors():
            for row in self.floored:
                self.floors[row] *= KEPT
