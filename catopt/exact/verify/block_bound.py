"""The block bound, computed again from a proof: the shares d and the tangent point x."""

import heapq
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from catopt.exact.verify.objective import Plain
from catopt.exact.verify.one_factor import opt_out_minimum, scope_minimum
from catopt.model.families import Vector
from catopt.model.penalties import L0Fusion, Scope
from catopt.model.solution import Solution

_MAX_SHIFTS = 2000


class InvalidProofError(ValueError):
    pass


def block_bound(plain: Plain, solution: Solution, proof: dict[str, Any], tolerance: float) -> float:
    """A lower bound on the optimum, at most `tolerance` short of the one that the proof gives."""
    penalty, layout = solution.penalty, solution.layout
    shares, point = proof["shares"], np.array(proof["point"], dtype=float)
    if len(shares) != len(plain.blocks) or point.shape != (layout.size,):
        raise InvalidProofError("it does not match the columns")
    if not np.isfinite(point).all() or not all(
        d is None or d == 0 or 1e-12 <= d <= 1 for d in shares
    ):
        raise InvalidProofError("it has a share outside [0, 1], or a value that is not finite")
    gram, weights = _moments(plain)
    ridge = penalty.ridge if isinstance(penalty, L0Fusion) else 0.0

    # A block with no share is minimised out, and pays only what every solution pays.
    bound = 0.0
    is_kept, is_pinned = np.zeros((2, layout.size), dtype=bool)
    for share, (term, own) in zip(shares, plain.blocks, strict=True):
        is_factor, is_penalized = term < layout.n_factors, layout.penalized[term]
        if share is None:
            gram[own, own] += ridge * is_penalized
            bound += penalty.lam * (is_factor and is_penalized and isinstance(penalty, L0Fusion))
            if ridge and is_factor and is_penalized and layout.pinned[term] >= 0:
                is_pinned[own[layout.pinned[term]]] = True
        elif not is_penalized or not (share or ridge):
            raise InvalidProofError("it keeps a block that has no penalty or no curvature")
        else:
            is_kept[own] = True
            gram[np.ix_(own, own)] -= share * _variance(weights[own], is_factor)

    # What is left must be convex in all the coefficients, so that its tangent lies below it.
    scales = np.sqrt(np.maximum(weights, gram.diagonal()))
    scales[scales == 0] = 1
    scaled = gram / np.outer(scales, scales)
    concavity = -np.linalg.eigvalsh(scaled[:-1, :-1]).min(initial=0)
    if concavity > 1e-10:
        raise InvalidProofError("its shares exceed the curvature of the loss")
    # x is the proof's point on the kept blocks, and the best fit on the others. y counts as −1.
    x, gone = np.append(point, -1.0) * scales, np.flatnonzero(~is_kept & ~is_pinned)
    x[:-1][~is_kept] = 0
    noise = np.finfo(float).eps * (8 + len(plain.y) / 64)
    x[gone] = -_inverse(plain, scaled, scales, gone, noise) @ (scaled[gone] @ x)
    bound -= max(noise, concavity) * (x @ x)
    x /= scales
    pulls = -gram @ x
    bound += gram[-1, -1] - x[:-1] @ gram[:-1, :-1] @ x[:-1] - 2 * x[gone] @ pulls[gone]

    for share, (term, own) in zip(shares, plain.blocks, strict=True):
        if share is None:
            continue
        curvature, linear = share * weights[own], pulls[own]
        if term >= layout.n_factors:
            bound += _numeric_minimum(penalty, curvature[0], linear[0])
            continue
        linear = linear - linear.sum() * weights[own] / weights[own].sum()  # rounding only
        if isinstance(penalty, Scope):
            slope = penalty.lam * np.sqrt(len(own))
            bound += scope_minimum(linear / curvature, 2 * curvature, slope, penalty.gamma)
            bound -= linear**2 @ (1 / curvature)
        elif isinstance(penalty, L0Fusion):
            share_of_tolerance = tolerance / len(shares)
            bound += _l0_minimum(
                penalty, curvature, linear, layout.pinned[term], share_of_tolerance
            )
    return float(bound)


def _variance(weights: Vector, is_factor: bool) -> NDArray[np.float64]:
    return np.diag(weights) - is_factor * np.outer(weights, weights) / weights.sum()


def _moments(plain: Plain) -> tuple[NDArray[np.float64], Vector]:
    """The loss as a quadratic form in (β, −1), and its diagonal before centring."""
    matrix, weights = plain.matrix, plain.weights
    weighted = matrix.multiply(weights[:, None]).tocsc()
    cross = weighted.T @ plain.y
    gram = np.block(
        [[(weighted.T @ matrix).toarray(), cross[:, None]], [cross, plain.y**2 @ weights]]
    )
    means = np.append(weighted.sum(axis=0), 0)
    scale = plain.scale
    return scale * (gram - np.outer(means, means)), scale * np.append(plain.squares, gram[-1, -1])


def _inverse(
    plain: Plain, scaled: NDArray[np.float64], scales: Vector, gone: NDArray[np.intp], noise: float
) -> NDArray[np.float64]:
    """The pseudo-inverse on `gone`, if the rows confirm that the directions it ignores are flat."""
    values, vectors = np.linalg.eigh(scaled[np.ix_(gone, gone)])
    is_flat = values <= noise
    inverse = vectors[:, ~is_flat] / values[~is_flat] @ vectors[:, ~is_flat].T
    if not is_flat.any():
        return inverse
    columns = plain.matrix[:, gone].multiply(1 / scales[gone]).tocsc()
    sizes = np.sqrt(plain.squares)
    sizes[len(sizes) - len(plain.numeric_means) :] += np.abs(plain.numeric_means)
    direction = vectors[:, is_flat] @ (2 + np.sin(np.arange(is_flat.sum()) ** 2.0))
    for _ in range(12):
        fitted = columns @ direction
        fitted -= fitted @ plain.weights
        rounding = 64 * np.finfo(float).eps * (sizes / scales[:-1])[gone] @ np.abs(direction)
        if np.sqrt(np.cov(fitted, aweights=plain.weights, ddof=0)) <= rounding:
            return inverse
        direction -= plain.scale * inverse @ (columns.T @ (plain.weights * fitted))
    raise InvalidProofError("some columns are too nearly collinear to bound their fit")


def _numeric_minimum(penalty: Any, curvature: float, linear: float) -> float:
    if isinstance(penalty, Scope):
        return -(max(abs(linear) - penalty.lasso / 2, 0) ** 2) / curvature
    return min(0.0, penalty.lam0 - linear**2 / (curvature + penalty.ridge))


def _l0_minimum(
    penalty: L0Fusion, curvature: Vector, linear: Vector, pinned: int, tolerance: float
) -> float:
    """A lower bound on min over β and c of Σ curvature·(β − c)² − 2·linearᵀβ + penalty."""
    weights = curvature + penalty.ridge
    if linear**2 @ (1 / (curvature if curvature.all() else weights)) <= penalty.lam + penalty.lam0:
        return penalty.lam
    pinned = pinned if penalty.lam0 or penalty.ridge else -1
    movable = np.arange(len(linear)) != pinned

    def at_shift(shift: float, with_zero: bool) -> float:
        means = ((linear + curvature * shift) / weights)[movable]
        opt_out = weights[movable] * means**2 - penalty.lam0
        fixed = curvature.sum() * shift**2 - opt_out.sum() + penalty.lam * with_zero
        opt_out = opt_out if with_zero else np.full(len(means), np.inf)
        return float(fixed + opt_out_minimum(means, weights[movable], opt_out, penalty.lam))

    # The best shift is minus a weighted mean of linear / curvature, and a ridge confines it.
    reach = np.abs(linear / curvature).max() if curvature.all() else 0.0
    if penalty.ridge:
        reach = min(reach, np.abs(linear).max() / penalty.ridge)
    bound, bend = np.inf, curvature.sum()
    if pinned >= 0 or penalty.lam0 > 0:
        bound = _least(lambda c: at_shift(c, True), reach, bend, tolerance)
    if pinned < 0 and (penalty.lam0 == 0 or penalty.ridge > 0):
        bend = min(bend, penalty.ridge * len(linear))
        bound = min(bound, _least(lambda c: at_shift(c, False), reach, bend, tolerance))
    return bound


def _least(
    function: Callable[[float], float], reach: float, bend: float, tolerance: float
) -> float:
    """A lower bound on [−reach, reach] for a function that is concave once bend·c² is taken off."""
    if reach == 0 or bend == 0:
        return function(0.0)

    def interval(low: float, high: float, at_low: float, at_high: float) -> tuple[float, ...]:
        sag, rise = bend * (high - low) ** 2, at_high - at_low
        floor = min(at_low, at_high) if sag <= abs(rise) else at_low - (sag - rise) ** 2 / (4 * sag)
        # Cut where the bound is weakest, but not so near an end that nothing is learnt.
        middle = low + (high - low) * np.clip((1 - rise / sag) / 2 if sag else 0.5, 0.1, 0.9)
        return floor, middle, low, high, at_low, at_high

    intervals = [interval(-reach, reach, function(-reach), function(reach))]
    best = min(intervals[0][4:])
    for _ in range(_MAX_SHIFTS):
        if intervals[0][0] >= best - tolerance:
            break
        _, middle, low, high, at_low, at_high = heapq.heappop(intervals)
        at_middle = function(middle)
        best = min(best, at_middle)
        heapq.heappush(intervals, interval(low, middle, at_low, at_middle))
        heapq.heappush(intervals, interval(middle, high, at_middle, at_high))
    return intervals[0][0]
