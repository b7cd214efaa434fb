"""Each row's loss and its two derivatives, in loops that the compiler can vectorise.

The C library's exponential takes one value at a time, so this has its own. No bound uses it.
"""

from libc.math cimport log, pow
from libcpp.vector cimport vector

from catopt.kernels.packed cimport CHUNK
from catopt.kernels.vectorised cimport dot  # no-cython-lint: this defines CATOPT_VECTORISED

import numpy as np

cdef extern from * nogil:
    """
    #include <cmath>
    #include <cstdint>
    #include <cstring>

    namespace catopt {
    // exp(scale·x) to two units in the last place, after that is brought within [-700, most].
    // Short loops overlap their rows better than one long one. `x` may be `out`.
    CATOPT_VECTORISED void exponentials(
        Index count, const double* x, double scale, double most, double* out,
        double* __restrict spare
    ) {
        for (Index k = 0; k < count; ++k) {
            const double own = scale * x[k], raised = own < -700 ? -700 : own;
            spare[k] = raised > most ? most : raised;
        }
        for (Index k = 0; k < count; ++k) {
            // x = n·log(2) + r. Adding 1.5·2^52 rounds n, and leaves it in the low bits.
            const double shifted = spare[k] * 1.4426950408889634 + 0x1.8p52, n = shifted - 0x1.8p52;
            std::uint64_t bits;
            std::memcpy(&bits, &shifted, 8);
            bits = (bits + 1023) << 52;
            std::memcpy(out + k, &bits, 8);
            spare[k] = (spare[k] - n * 0x1.62e42feep-1) - n * 0x1.a39ef35793c76p-33;
        }
        for (Index k = 0; k < count; ++k) {
            const double r = spare[k], r2 = r * r, r4 = r2 * r2;
            const double tail =
                (1. / 2 + r * (1. / 6)) + r2 * (1. / 24 + r * (1. / 120))
                + r4 * ((1. / 720 + r * (1. / 5040)) + r2 * (1. / 40320 + r * (1. / 362880)))
                + r4 * r4 * ((1. / 3628800 + r * (1. / 39916800)) + r2 * (1. / 479001600));
            out[k] *= 1 + (r + r2 * tail);
        }
    }

    #define CATOPT_ROWS Index count, const double* eta, const double* y, const double* capped, \\
        double* __restrict losses, double* __restrict slopes, double* __restrict curvatures

    CATOPT_VECTORISED void logistic(CATOPT_ROWS) {
        for (Index k = 0; k < count; ++k) curvatures[k] = std::fabs(eta[k]);
        exponentials(count, curvatures, -1, 0, curvatures, losses);
        for (Index k = 0; k < count; ++k) {
            const double odds = curvatures[k], likelier = 1 / (1 + odds), rarer = odds * likelier;
            const double side = eta[k] > 0 ? 1 : 0;
            slopes[k] = (side - capped[k]) + (1 - 2 * side) * rarer;
            curvatures[k] = likelier * rarer;
            losses[k] = odds / (2 + odds);
        }
        // log(1 + odds) is 2·atanh(s) for that s, which is at most a third.
        for (Index k = 0; k < count; ++k) {
            const double s = losses[k], t = s * s, t2 = t * t, t4 = t2 * t2, t8 = t4 * t4;
            auto four = [=](double n) {
                return (2 / n + t * (2 / (n + 2))) + t2 * (2 / (n + 4) + t * (2 / (n + 6)));
            };
            const double series = (four(1) + t4 * four(9)) + t8 * (four(17) + t4 * four(25));
            losses[k] = ((eta[k] > 0 ? 1. : 0.) - y[k]) * eta[k] + s * series;
        }
    }

    CATOPT_VECTORISED void poisson(CATOPT_ROWS) {
        exponentials(count, eta, 1, 300, curvatures, losses);
        for (Index k = 0; k < count; ++k) {
            losses[k] = curvatures[k] - y[k] * eta[k];
            slopes[k] = curvatures[k] - capped[k];
        }
    }

    CATOPT_VECTORISED void tweedie(CATOPT_ROWS, double rising, double falling) {
        const double per_rising = rising ? 1 / rising : 0, straight = rising ? 0 : 1;
        const double per_falling = 1 / falling;
        exponentials(count, eta, rising, 300, curvatures, losses);
        exponentials(count, eta, -falling, 300, slopes, losses);
        for (Index k = 0; k < count; ++k) {
            const double up = curvatures[k], down = slopes[k];
            losses[k] = up * per_rising + straight * eta[k] + y[k] * down * per_falling;
            slopes[k] = up - capped[k] * down;
            curvatures[k] = rising * up + falling * capped[k] * down;
        }
    }
    }
    """
    void logistic "catopt::logistic"(...) noexcept
    void poisson "catopt::poisson"(...) noexcept
    void tweedie "catopt::tweedie"(...) noexcept


cdef class RowLoss:
    """A family's loss, up to a constant for each row. It holds no state."""

    def __cinit__(self):
        self.chunk = CHUNK

    cdef int evaluate(
        self, Py_ssize_t count, const double* eta, const double* y, const double* capped,
        double* losses, double* slopes, double* curvatures,
    ) except -1 nogil:
        """The losses are those of `y`, and their derivatives those of the responses `capped`."""
        with gil:
            raise NotImplementedError

    cdef double least(self, double y) noexcept nogil:
        """The infimum of a row's loss."""
        return 0

    def infima(self, const double[::1] y):
        cdef double[::1] found = np.empty(len(y))
        cdef Py_ssize_t row
        with nogil:
            for row in range(y.shape[0]):
                found[row] = self.least(y[row])
        return np.asarray(found)

    def deviances(self, y, const double[::1] infima, eta):
        cdef double[::1] found = self.losses(y, eta)
        cdef Py_ssize_t row
        with nogil:
            for row in range(min(found.shape[0], infima.shape[0])):
                found[row] = 2 * (found[row] - infima[row])
        return np.asarray(found)

    def losses(self, const double[::1] y, const double[::1] eta):
        if len(y) != len(eta):
            raise ValueError("there must be one predictor for each response")
        cdef double[::1] found = np.empty(len(y))
        cdef vector[double] unused = vector[double](2 * self.chunk)
        cdef Py_ssize_t row = 0
        with nogil:
            while row < y.shape[0]:
                self.evaluate(
                    min(self.chunk, y.shape[0] - row), &eta[row], &y[row], &y[row], &found[row],
                    &unused[0], &unused[self.chunk],
                )
                row += self.chunk
        return np.asarray(found)


cdef inline double xlogx(double x) noexcept nogil:
    return x * log(x) if x > 0 and x != 1 else 0


cdef class LogisticLoss(RowLoss):
    cdef int evaluate(
        self, Py_ssize_t count, const double* eta, const double* y, const double* capped,
        double* losses, double* slopes, double* curvatures,
    ) except -1 nogil:
        logistic(count, eta, y, capped, losses, slopes, curvatures)
        return 0

    cdef double least(self, double y) noexcept nogil:
        return -xlogx(y) - xlogx(1 - y)


cdef class PowerLoss(RowLoss):
    """PowerLoss(power): a log link, and a variance that is the mean to a power from 1 to 2."""

    cdef double rising, falling

    def __init__(self, double power):
        self.rising, self.falling = 2 - power, power - 1

    cdef int evaluate(
        self, Py_ssize_t count, const double* eta, const double* y, const double* capped,
        double* losses, double* slopes, double* curvatures,
    ) except -1 nogil:
        if self.falling == 0:
            poisson(count, eta, y, capped, losses, slopes, curvatures)
        else:
            tweedie(count, eta, y, capped, losses, slopes, curvatures, self.rising, self.falling)
        return 0

    cdef double least(self, double y) noexcept nogil:
        if self.falling == 0:
            return y - xlogx(y)
        if self.rising == 0:
            return log(y) + 1
        return pow(y, self.rising) / (self.rising * self.falling)


cdef class CallbackLoss(RowLoss):
    """CallbackLoss(family), which calls the family's own methods."""

    cdef object family

    def __init__(self, family):
        self.family, self.chunk = family, 32 * CHUNK

    cdef int evaluate(
        self, Py_ssize_t count, const double* eta, const double* y, const double* capped,
        double* losses, double* slopes, double* curvatures,
    ) except -1 nogil:
        with gil:
            predictors, ys = np.array(<double[:count]>eta), np.array(<double[:count]>capped)
            deviances = self.family.deviances(np.array(<double[:count]>y), predictors)
            mean = self.family.mean(predictors)
            np.asarray(<double[:count]>losses)[:] = deviances / 2
            np.asarray(<double[:count]>slopes)[:] = self.family.gradient(ys, mean)
            np.asarray(<double[:count]>curvatures)[:] = self.family.curvature(ys, mean)
        return 0
