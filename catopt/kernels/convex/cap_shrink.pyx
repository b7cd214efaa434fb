"""Proximal steps of one Lp norm, in a diagonal metric or one that is diagonal less rank one."""

from libc.math cimport INFINITY, copysign, exp, fabs, log, pow, sqrt

cdef enum:
    MAX_ROOT_STEPS = 100
    MAX_SHIFT_STEPS = 30

# A group that rounding alone lifts over its threshold stays at zero.
cdef double THRESHOLD_SLACK = 1 + 1e-13


cdef double norm_of(const double* x, Py_ssize_t n, double p) noexcept nogil:
    cdef Py_ssize_t k
    cdef double total = 0, largest = 0
    if p == 2:
        for k in range(n):
            total += x[k] * x[k]
        return sqrt(total)
    for k in range(n):
        total += fabs(x[k])
        largest = max(largest, fabs(x[k]))
    if p == 1 or total == largest:
        return total
    if p == INFINITY:
        return largest
    total = 0
    for k in range(n):
        total += pow(fabs(x[k]) / largest, p)
    return largest * pow(total, 1 / p)


cdef double dual_exponent(double p) noexcept nogil:
    if p == 1:
        return INFINITY
    return 1 if p == INFINITY else p / (p - 1)


cdef bint shrink(
    const double* z, const double* d, double* x, Py_ssize_t n, double radius, double p,
    double guess,
) noexcept nogil:
    """Minimise ½Σ d·(x − z)² + radius·‖x‖ₚ, given a guess at ‖x‖ₚ. Return whether x ≠ 0."""
    cdef Py_ssize_t k
    for k in range(n):
        x[k] = d[k] * z[k]
    if not norm_of(x, n, dual_exponent(p)) > radius * THRESHOLD_SLACK:
        for k in range(n):
            x[k] = 0
        return False
    if p == 1 or n == 1:
        for k in range(n):
            x[k] = copysign(fabs(z[k]) - radius / d[k], z[k]) if fabs(x[k]) > radius else 0
    elif p == 2:
        _shrink_euclidean(z, d, x, n, radius, guess / radius)
    elif p == INFINITY:
        _clip(z, d, x, n, radius)
    else:
        _shrink_general(z, d, x, n, radius, p, guess)
    return True


cdef void _shrink_euclidean(
    const double* z, const double* d, double* x, Py_ssize_t n, double radius, double t
) noexcept nogil:
    """x = t·v for v = d·z / (1 + t·d) with ‖v‖ = radius. 1/‖v‖ is concave in t: use Newton."""
    cdef Py_ssize_t k, _attempt
    cdef double squares, slope, damping, step
    for _attempt in range(MAX_ROOT_STEPS):
        squares = slope = 0
        for k in range(n):
            damping = d[k] / (1 + t * d[k])
            x[k] = damping * z[k]
            squares += x[k] * x[k]
            slope += x[k] * x[k] * damping
        step = squares / slope * (sqrt(squares) / radius - 1)
        t = max(t + step, 0)
        if not fabs(step) > 1e-8 * t:
            break
    for k in range(n):
        x[k] = z[k] * (t * d[k] / (1 + t * d[k]))


cdef void _clip(
    const double* z, const double* d, double* x, Py_ssize_t n, double radius
) noexcept nogil:
    """Clip at the level where Σ d·(|z| − level)₊ = radius. Each round can only raise it."""
    cdef Py_ssize_t k, _attempt
    cdef double level = 0, mass, excess
    for _attempt in range(n + 1):
        mass, excess = 0, -radius
        for k in range(n):
            if fabs(z[k]) > level:
                mass += d[k]
                excess += d[k] * fabs(z[k])
        if not (mass > 0 and excess / mass > level):
            break
        level = excess / mass
    for k in range(n):
        x[k] = copysign(min(fabs(z[k]), level), z[k])


cdef void _shrink_general(
    const double* z, const double* d, double* x, Py_ssize_t n, double radius, double p, double size
) noexcept nogil:
    """x = size·y, where d·size·y + radius·y^(p−1) = d·|z| and `size` makes ‖y‖ₚ = 1."""
    cdef Py_ssize_t k, _attempt, _inner
    cdef double low = 0, high = norm_of(z, n, p)
    cdef double stride = 2 * high, older_stride = 2 * high
    cdef double total, slope, threshold, log_y, linear, curved, step, proposal
    cdef double resolution = 1e-16 * high
    if not resolution < size < high:
        size = high / 2
    for _attempt in range(MAX_ROOT_STEPS):
        total = slope = 0
        for k in range(n):
            x[k] = 0
            threshold = d[k] * fabs(z[k])
            if threshold < 1e-100 * radius:  # as good as zero, and its powers would underflow
                continue
            # The left side is convex in log y, so Newton falls to the root from this upper bound.
            log_y = min(log(fabs(z[k]) / size), log(threshold / radius) / (p - 1))
            for _inner in range(MAX_ROOT_STEPS):
                linear, curved = d[k] * size * exp(log_y), radius * exp((p - 1) * log_y)
                step = (linear + curved - threshold) / (linear + (p - 1) * curved)
                log_y -= step
                if not step * p > 1e-8:
                    break
            x[k] = copysign(size * exp(log_y), z[k])
            curved *= 1 - (p - 1) * step
            total += fabs(x[k]) * curved
            slope += fabs(x[k]) * curved * linear / (linear + (p - 1) * curved)
        total /= size * radius
        slope /= size * radius
        if total > 1:
            low = size
        else:
            high = size
        proposal = size * (1 + total / slope * (pow(total, 1 / p) - 1))
        if fabs(total - 1) < 1e-14 * p or high - low < 4 * resolution:
            break
        # Newton can bounce between the ends of the bracket, so its strides must keep halving.
        low = max(low, resolution)
        if not (low < proposal < high and 2 * fabs(proposal - size) < older_stride):
            proposal = (low + high) / 2
        older_stride, stride, size = stride, fabs(proposal - size), proposal


cdef void shrink_factor(
    const double* beta, const double* neg_gradient, const double* d, const double* u, double* x,
    double* scratch, Py_ssize_t n, double radius, double p,
) noexcept nogil:
    """Minimise ½δᵀ(diag(d) − uuᵀ)δ − neg_gradientᵀδ + radius·‖x‖ₚ over x = beta + δ.

    That is a factor's Gram block once the intercept is minimised out. Needs Σ u²/d < 1.
    """
    cdef Py_ssize_t k, _attempt
    cdef double size = norm_of(beta, n, p)
    cdef double shift = 0, error, first = 0, best = 0, best_error = 0, beyond = 0, beyond_error = 0
    if p == 2:
        _solve_secular(beta, neg_gradient, d, u, x, scratch, n, radius, size / radius)
        return
    # Given the intercept's shift the metric is diagonal. Find the root of shift = uᵀδ.
    for _attempt in range(MAX_SHIFT_STEPS + 1):
        if _attempt == MAX_SHIFT_STEPS:
            shift = best  # short of the root, so the objective still falls
        for k in range(n):
            scratch[k] = beta[k] + (neg_gradient[k] + shift * u[k]) / d[k]
        shrink(scratch, d, x, n, radius, p, size)
        error = -shift
        for k in range(n):
            error += u[k] * (x[k] - beta[k])
        if _attempt == 0:
            first = error
        if not fabs(error) > 0.01 * fabs(first) + 1e-15 * size * u[0]:
            return
        # Regula falsi, halving the stale end's error so that both ends close in.
        if (error > 0) == (first > 0):
            best, best_error, beyond_error = shift, error, beyond_error / 2
        else:
            beyond, beyond_error, best_error = shift, error, best_error / 2
        if beyond_error == 0:
            shift = 4 * (shift + error)
        else:
            shift = best + (beyond - best) * best_error / (best_error - beyond_error)


cdef void _solve_secular(
    const double* beta, const double* neg_gradient, const double* d, const double* u, double* x,
    double* scratch, Py_ssize_t n, double radius, double t,
) noexcept nogil:
    """As `_shrink_euclidean`, with v = (I + t·H)⁻¹·b by the Sherman-Morrison formula."""
    cdef double* b = scratch
    cdef double* damping = scratch + n
    cdef Py_ssize_t k, _attempt
    cdef double along = 0, pivot, squares, slope, left, right, bent, step
    for k in range(n):
        along += u[k] * beta[k]
    for k in range(n):
        b[k] = neg_gradient[k] + d[k] * beta[k] - u[k] * along
        x[k] = 0
    if not norm_of(b, n, 2) > radius * THRESHOLD_SLACK:
        return
    for _attempt in range(MAX_ROOT_STEPS):
        pivot = along = squares = slope = left = right = 0
        for k in range(n):
            damping[k] = 1 / (1 + t * d[k])
            pivot += u[k] * u[k] * damping[k]
            along += u[k] * b[k] * damping[k]
        pivot = 1 - t * pivot
        along /= pivot
        for k in range(n):
            x[k] = damping[k] * (b[k] + t * along * u[k])
            bent = damping[k] * (d[k] * x[k] - u[k] * along)
            squares += x[k] * x[k]
            slope += x[k] * bent
            left += u[k] * damping[k] * x[k]
            right += u[k] * bent
        step = squares / (slope + t * left * right / pivot) * (sqrt(squares) / radius - 1)
        if not fabs(step) > 1e-13 * t or not fabs(sqrt(squares) / radius - 1) > 1e-13:
            break
        t = max(t + step, 0)
    for k in range(n):
        x[k] *= t
