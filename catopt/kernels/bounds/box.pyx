"""Proximal block descent on the box relaxation. It only suggests a residual."""

from libcpp.vector cimport vector

from catopt.kernels.clock cimport Watch, expired, start_watch
from catopt.kernels.quadratic cimport Quadratic


cdef double side_extent(
    vector[double]& values, vector[double]& weights, Py_ssize_t count, double sign, double price,
    double limit,
) noexcept nogil:
    """The t in [0, limit] that minimises Σ weights·(sign·values − t)₊² + price·t."""
    cdef Py_ssize_t k
    cdef double extent = 0, total, linear
    for _ in range(count):  # each pass raises the extent past at least one value, or ends
        total, linear = 0, -0.5 * price
        for k in range(count):
            if sign * values[k] > extent:
                total += weights[k]
                linear += weights[k] * sign * values[k]
        if total == 0 or linear / total <= extent:
            break
        extent = linear / total
    return min(extent, limit)


def descend_box(
    Quadratic model,
    double[::1] beta,
    const double[::1] slopes,
    const double[:, ::1] prices,
    const double[:, ::1] limits,
    const double[::1] ridges,
    double enough,
    int max_sweeps,
    double seconds,
):
    """Minimise loss + Σ slopes·|β| + per term (ridge·‖β‖² + prices·(max β⁺, max β⁻)), in place.

    `limits` bounds each term's two sides, and an infinite slope holds a coefficient at zero.
    """
    cdef Py_ssize_t term, k, first, count, sweep
    cdef vector[double] values, weights, change
    cdef const double* neg_gradients
    cdef double target, above, below, progress
    cdef bint moved, used, everything = True
    cdef Watch watch = start_watch(seconds)
    values.resize(model.size)
    weights = change = values
    with nogil:
        model.reset()
        for term in range(model.n_terms):
            for k in range(model.starts[term], model.starts[term + 1]):
                if beta[k] != 0:
                    model.move(term, &beta[model.starts[term]])
                    break
        for sweep in range(max_sweeps):
            progress = 0
            for term in range(model.n_terms):
                first = model.starts[term]
                count = model.starts[term + 1] - first
                used = False
                for k in range(count):
                    used |= beta[first + k] != 0
                if not used and not (everything and limits[term, 0] + limits[term, 1] > 0):
                    continue
                if model.diagonal[first] <= 0:
                    continue
                neg_gradients = model.neg_gradient(term)
                for k in range(count):
                    weights[k] = model.diagonal[first + k] + ridges[term]
                    target = model.diagonal[first + k] * beta[first + k] + neg_gradients[k]
                    values[k] = max(abs(target) - 0.5 * slopes[first + k], 0.0) / weights[k]
                    if target < 0:
                        values[k] = -values[k]
                above = side_extent(values, weights, count, 1, prices[term, 0], limits[term, 0])
                below = side_extent(values, weights, count, -1, prices[term, 1], limits[term, 1])
                moved = False
                for k in range(count):
                    target = max(min(values[k], above), -below)
                    change[k] = target - beta[first + k]
                    beta[first + k] = target
                    moved |= change[k] != 0
                    progress += weights[k] * change[k] * change[k]
                if moved:
                    model.move(term, change.data())
            if (everything and progress <= enough) or expired(&watch):
                break
            everything = progress <= enough or sweep % 8 == 7
