"""The verifier's own L0 recursion. It is compiled, but shares no code with `catopt.kernels`."""

from libc.float cimport DBL_EPSILON, DBL_MIN
from libc.math cimport INFINITY, sqrt
from libcpp.vector cimport vector


# From the end of the piece before up to `end`, the cost is value + weight·(centre − mean)².
cdef struct Piece:
    double end
    double value
    double weight
    double mean


cdef inline int append(vector[Piece]& pieces, Piece piece, double end) except -1 nogil:
    if end > (-INFINITY if pieces.empty() else pieces.back().end):
        piece.end = end
        pieces.push_back(piece)
    return 0


cdef inline double padded(double radius, double centre) noexcept nogil:
    """Rounding must not close an interval, however narrow."""
    return radius + 16 * DBL_EPSILON * (radius + abs(centre)) + DBL_MIN


def least_cost(
    const double[::1] means, const double[::1] weights, const double[::1] fees, double lam
):
    """Minimise lam·(centres) + Σₖ min(fees[k], weights[k]·(means[k] − nearest centre)²).

    The means ascend, and the fees are positive. The pieces hold the least cost of the levels so
    far, as a function of the last centre.
    """
    cdef vector[Piece] pieces, capped
    cdef Piece piece, joined, fresh
    cdef double best = 0, begin, radius, left, right, offset
    cdef Py_ssize_t k
    with nogil:
        for k in range(means.shape[0]):
            # Where it is cheaper, close the last cluster and open a new one.
            fresh, begin = Piece(0, best + lam, 0, means[k]), -INFINITY
            capped.clear()
            for piece in pieces:
                if piece.weight > 0 and piece.value < fresh.value:
                    radius = padded(sqrt((fresh.value - piece.value) / piece.weight), piece.mean)
                    left = max(begin, piece.mean - radius)
                    right = min(piece.end, piece.mean + radius)
                    if left < right:
                        append(capped, fresh, left)
                        append(capped, piece, right)
                begin = piece.end
            append(capped, fresh, INFINITY)

            # The level joins the centre if that is near enough, and pays its fee if not.
            radius = padded(sqrt(fees[k] / weights[k]), means[k])
            best += fees[k]
            pieces.clear()
            for piece in capped:
                joined, offset = piece, means[k] - piece.mean
                joined.weight += weights[k]
                joined.value += piece.weight * (weights[k] / joined.weight) * offset * offset
                if piece.weight > weights[k]:  # a step from the heavier mean keeps its digits
                    joined.mean += weights[k] / joined.weight * offset
                else:
                    joined.mean = means[k] - piece.weight / joined.weight * offset
                # A piece is the cost of a real clustering at any centre, even outside its interval.
                best = min(best, joined.value)
                piece.value += fees[k]
                append(pieces, piece, min(piece.end, means[k] - radius))
                append(pieces, joined, min(piece.end, means[k] + radius))
                append(pieces, piece, piece.end)
    return best
