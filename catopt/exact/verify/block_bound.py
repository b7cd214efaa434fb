"""The block bound, computed again from a proof: the shares d and the tangent point x."""

import heapq
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from catopt.exact.verify.objective import DesignMatrix
from catopt.exact.verify.one_factor import opt_out_minimum, scope_minimum
from catopt.model.families import Vector
from catopt.model.penalties import L0Fusion, Scope
from catopt.model.solution import Solution

_MAX_SHIFTS = 2000
# Rounding cannot explain more than this.
_MAX_CONCAVITY = 1e-6
# The share of two large sums that is lost when one is taken from the other.
_CANCELLATION = 8 * np.finfo(float).eps


class InvalidProofError(ValueError):
    pass


def block_bound(
    data: DesignMatrix, solution: Solution, proof: dict[str, Any], tolerance: float
) -> float:
    """A lower bound on the optimum, at most `tolerance` short of the one that the proof gives."""
    penalty, layout = solution.penalty, solution.layout
    shares, point = proof["shares"], np.array(proof["point"], dtype=float)
    if len(shares) != len(data.blocks) or point.shape != (layout.size,):
        raise InvalidProofError("it does not match the columns")
    if not np.isfinite(point).all() or not all(d is None or 0 <= d <= 1 for d in shares):
        raise InvalidProofError("it has a share outside [0, 1], or a value that is not finite")
    gram, weights = _moments(data)
    ridge = penalty.ridge if isinstance(penalty, L0Fusion) else 0.0

    # A block with no share is minimised out, and pays only what every solution pays.
    bound, kept, is_gone = 0.0, [], np.zeros(layout.size, dtype=bool)
    for share, (term, own) in zip(shares, data.blocks, strict=True):
        is_factor, is_penalized = term < layout.n_factors, layout.penalized[term]
        if share is None:
            is_gone[own] = True
            gram[own, own] += ridge * is_penalized
            bound += penalty.lam * (is_factor and is_penalized and isinstance(penalty, L0Fusion))
            if ridge and is_factor and is_penalized and layout.pinned[term] >= 0:
                is_gone[own[layout.pinned[term]]] = False
            elif is_factor and not (ridge and is_penalized):  # the intercept stands in for a level
                is_gone[own[weights[own].argmax()]] = False
        elif not is_penalized or not (share or ridge) or not weights[own].all():
            raise InvalidProofError("it keeps a block that has no penalty or no curvature")
        else:
            kept.append((share, term, own))

    # From here on every variable has unit weight, and y comes last.
    scales = np.sqrt(np.maximum(weights, gram.diagonal()))
    scales[scales == 0] = 1
    noise = np.finfo(float).eps * (8 + len(data.y) / 64)
    rest = np.concatenate([*(own for _, _, own in kept), [layout.size]])
    form = _minimised(data, gram / np.outer(scales, scales), scales, is_gone, rest, noise)
    ends = np.cumsum([len(own) for _, _, own in kept])
    spans = [slice(end - len(own), end) for end, (_, _, own) in zip(ends, kept, strict=True)]
    variances = []
    for span, (share, term, own) in zip(spans, kept, strict=True):
        # Shifting all of a factor's levels changes no loss, whatever rounding made of that.
        shift = scales[own] / np.linalg.norm(scales[own]) * (term < layout.n_factors)
        form[span] -= np.outer(shift, shift @ form[span])
        form[:, span] -= np.outer(form[:, span] @ shift, shift)
        variances.append(np.eye(len(own)) - np.outer(shift, shift))
        form[span, span] -= share * variances[-1]

    # What is left must be convex, so that its tangent lies below it everywhere. Whatever it
    # lacks is taken back from each block's own curvature, or from its ridge.
    concavity = noise - np.linalg.eigvalsh(form[:-1, :-1]).min(initial=0)
    if concavity > _MAX_CONCAVITY:
        raise InvalidProofError("its shares exceed the curvature of the loss")
    for span, variance in zip(spans, variances, strict=True):
        form[span, span] += concavity * variance
    x = (np.append(point, -1.0) * scales)[rest]
    for span, variance in zip(spans, variances, strict=True):
        x[span] = variance @ x[span]
    neg_gradients = -(form @ x) * scales[rest]
    bound += form[-1, -1] * x[-1] ** 2 - x[:-1] @ form[:-1, :-1] @ x[:-1]

    for span, (share, term, own) in zip(spans, kept, strict=True):
        curvature, linear = max(share - concavity, 0) * weights[own], neg_gradients[span]
        own_ridge = ridge - max(concavity - share, 0) * weights[own].max()
        if not (curvature.all() or own_ridge > 0):
            raise InvalidProofError("its shares exceed the curvature of the loss")
        if term < layout.n_factors:  # a factor's neg_gradients sum to zero, but for rounding
            linear = linear - linear.sum() * weights[own] / weights[own].sum()
        if isinstance(penalty, L0Fusion) and term < layout.n_factors:
            own_penalty, pinned = replace(penalty, ridge=own_ridge), layout.pinned[term]
            bound += _l0_minimum(own_penalty, curvature, linear, pinned, tolerance / len(kept))
        elif isinstance(penalty, L0Fusion):
            bound += min(0.0, penalty.lam0 - linear[0] ** 2 / (curvature[0] + own_ridge))
        elif isinstance(penalty, Scope) and term < layout.n_factors:
            slope = penalty.lam * np.sqrt(len(own))
            bound += scope_minimum(linear / curvature, 2 * curvature, slope, penalty.gamma)
            bound -= linear**2 @ (1 / curvature) * (1 + _CANCELLATION)
        elif isinstance(penalty, Scope):
            bound -= max(abs(linear[0]) - penalty.lasso / 2, 0) ** 2 / curvature[0]
    if not np.isfinite(bound):
        raise InvalidProofError("its values are too large to compute with")
    return float(bound)


def _moments(data: DesignMatrix) -> tuple[NDArray[np.float64], Vector]:
    """The loss as a quadratic form in (β, −1), and its diagonal before centring."""
    matrix, weights = data.matrix, data.weights
    weighted = matrix.multiply(weights[:, None]).tocsc()
    cross = weighted.T @ data.y
    gram = np.block(
        [[(weighted.T @ matrix).toarray(), cross[:, None]], [cross, data.y**2 @ weights]]
    )
    means = np.append(weighted.sum(axis=0), 0)
    scale = data.scale
    return scale * (gram - np.outer(means, means)), scale * np.append(data.squares, gram[-1, -1])


def _minimised(
    data: DesignMatrix,
    form: NDArray[np.float64],
    scales: Vector,
    is_gone: NDArray[np.bool_],
    rest: NDArray[np.intp],
    noise: float,
) -> NDArray[np.float64]:
    """A form in `rest` that lies below the loss, whatever values the other variables take.

    Rounding may have raised the form by `noise` in any direction, so that much is taken off.
    """
    gone = np.flatnonzero(is_gone)
    values, vectors = np.linalg.eigh(form[np.ix_(gone, gone)])
    is_flat = values <= 2 * noise
    if is_flat.any():
        inverse = vectors[:, ~is_flat] / values[~is_flat] @ vectors[:, ~is_flat].T
        _confirm_flat(data, scales, gone, vectors[:, is_flat], inverse)
    half = vectors[:, ~is_flat].T @ form[np.ix_(gone, rest)]
    half /= np.sqrt(values[~is_flat] - noise)[:, None]
    return form[np.ix_(rest, rest)] - half.T @ half - noise * np.eye(len(rest))


def _confirm_flat(
    data: DesignMatrix,
    scales: Vector,
    gone: NDArray[np.intp],
    directions: NDArray[np.float64],
    inverse: NDArray[np.float64],
) -> None:
    """The rows must confirm that these directions change no prediction."""
    columns = data.matrix[:, gone].multiply(1 / scales[gone]).tocsc()
    sizes = np.sqrt(data.squares)
    sizes[len(sizes) - len(data.numeric_means) :] += np.abs(data.numeric_means)
    direction = directions @ (2 + np.sin(np.arange(directions.shape[1]) ** 2.0))
    # A row too light for this check could still be fitted, which matters if it is an outlier.
    losses = data.weights * data.y**2
    if losses[data.weights < 1e-24].sum() > 1e-14 * losses.sum():
        raise InvalidProofError("a nearly weightless outlier makes the columns nearly collinear")
    for _ in range(12):
        fitted = columns @ direction
        fitted -= fitted @ data.weights
        rounding = 64 * np.finfo(float).eps * (sizes / scales[:-1])[gone] @ np.abs(direction)
        if np.sqrt((fitted - fitted @ data.weights) ** 2 @ data.weights) <= rounding:
            return
        direction -= data.scale * inverse @ (columns.T @ (data.weights * fitted))
    raise InvalidProofError("some columns are too nearly collinear to bound their fit")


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
        fixed -= _CANCELLATION * (curvature.sum() * shift**2 + np.abs(opt_out).sum())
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
