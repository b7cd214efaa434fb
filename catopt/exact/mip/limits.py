"""The ranges that stand for M in the formulation: assumed, or proved from the data."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from catopt.errors import InputError
from catopt.exact.mip.loss import Ellipsoid, Loss, reference_levels
from catopt.model.families import Vector
from catopt.model.layout import Layout
from catopt.model.penalties import L0Fusion
from catopt.model.problem import Problem

Matrix = NDArray[np.float64]
Mask = NDArray[np.bool_]

# The widest range, in units of √(upper − lam·q), that may multiply a binary. Beyond it, the
# integrality tolerance moves a coefficient visibly, and solvers prune nodes that they should not.
MAX_WIDTH = 2_000.0
MAX_PAIRS = 200_000
_MARGIN = 1e-6


@dataclass(eq=False)
class Limits:
    """Where the model looks for coefficients. A range of zero width fixes one at zero."""

    lower: Vector
    upper: Vector
    big_m: float | None  # what the ranges assume
    slack: float = 0.0  # how far the model's loss can exceed the true loss within them
    #: Per factor, whether an optimum in these ranges has a level at zero. None if the model must
    #: hold more than an optimum, as it must when a user adds constraints.
    has_zero: Mask | None = None
    #: Per factor, the least and greatest βᵢ − βₖ when that is not zero, and whether it cannot be.
    pairs: dict[int, tuple[Matrix, Matrix, Mask]] = field(default_factory=dict)
    #: The most that an optimum can pay beyond lam·q and the least loss.
    room: float = np.inf

    @property
    def linked(self) -> Mask:
        """Which coefficients are tied to their binaries."""
        return np.isfinite(self.upper - self.lower)

    @property
    def reach(self) -> Vector:
        return np.maximum(self.upper, -self.lower)

    def holds(self, beta: Vector) -> bool:
        return bool(np.all((self.lower <= beta) & (beta <= self.upper)))

    def differences(self, factor: int, span: slice) -> tuple[Matrix, Matrix, Mask]:
        most = np.subtract.outer(self.upper[span], self.lower[span])
        if self.big_m is not None:
            most = np.minimum(most, 2 * self.big_m)
        low, high, apart = self.pairs.get(factor, (-most.T, most, np.zeros(most.shape, np.bool_)))
        return np.maximum(low, -most.T), np.minimum(high, most), apart

    def too_wide(self, loss: Loss, net: float) -> Mask:
        return np.where(loss.spreads > 0, self.reach, 0) * loss.spreads > MAX_WIDTH * np.sqrt(net)


def check_size(layout: Layout, factors: Iterable[int]) -> None:
    """Refuse a model that would have too many pair variables."""
    sizes, pairs = np.diff(layout.starts).tolist(), 0
    for factor in {*map(int, factors), *layout.shapes}:
        # An ordered factor needs only its neighbours, but the ranges of all pairs are worked out.
        is_ordered = factor in layout.shapes and layout.shapes[factor].is_ordered
        pairs += sizes[factor] * (sizes[factor] - 1) // (200 if is_ordered else 2)
    if pairs > MAX_PAIRS:
        raise InputError(
            f"the MIP needs {pairs:,} pair variables, and the limit is {MAX_PAIRS:,}: "
            "use method='branch' or method='bound', or fewer levels"
        )


def box(problem: Problem, loss: Loss, big_m: float | None) -> Limits:
    """±`big_m` on the penalised coefficients, and the baselines at zero."""
    layout = problem.layout
    reach = np.where(layout.counted, np.inf if big_m is None else big_m, np.inf)
    reach[reference_levels(problem)[layout.pinned >= 0]] = 0
    return Limits(-reach, reach, big_m, _slack(problem, loss, reach))


def _alias_reach(problem: Problem, ellipsoid: Ellipsoid, reach: Vector) -> Vector:
    layout = problem.layout
    of_reference = np.append(reach[reference_levels(problem)], np.zeros(layout.n_terms))
    return (reach + of_reference[layout.term_of])[ellipsoid.aliased]


def _weighted_sum(weights: Matrix, reach: Vector) -> Vector:
    """|weights|·reach, where zero times infinity is zero."""
    finite = np.isfinite(reach)
    sums = np.abs(weights[..., finite]) @ reach[finite]
    return np.where(weights[..., ~finite].any(axis=-1), np.inf, sums)


def _slack(problem: Problem, loss: Loss, reach: Vector) -> float:
    if loss.ellipsoid is None:
        return loss.rounding
    alias_reach = _alias_reach(problem, loss.ellipsoid, reach)
    return loss.rounding + float(_weighted_sum(loss.ellipsoid.slope, alias_reach))


def shiftable(problem: Problem, penalty: L0Fusion) -> Mask:
    """The factors to whose coefficients a constant can be added at no cost."""
    layout = problem.layout
    factors = penalty.terms(layout)[: layout.n_factors]
    return (layout.pinned < 0) & ~np.array([own.zero_matters for own in factors], dtype=np.bool_)


def normalised(problem: Problem, penalty: L0Fusion, beta: Vector, anchored: Mask) -> Vector:
    """A solution that is no worse than `beta`, and has the form that `around_optimum` expects."""
    layout, beta = problem.layout, beta.copy()
    for factor, reference in enumerate(reference_levels(problem)):
        values = beta[layout.span(factor)]
        if anchored[factor]:
            values -= beta[reference]
        elif penalty.term(layout, factor).costs.ridge == 0 or values.min() > 0 or values.max() < 0:
            values -= values[np.abs(values).argmin()]
    return beta


def around_optimum(
    problem: Problem,
    penalty: L0Fusion,
    loss: Loss,
    net: float,
    big_m: float | None,
    anchored: Mask,
    prove: bool,
) -> Limits:
    """Ranges that hold an optimum, if one lies within ±`big_m`.

    Parameters
    ----------
    net
        A known solution's objective, less lam·q.
    anchored
        Shiftable factors whose reference level is to be held at zero.
    prove
        Whether to narrow the ranges to the points that are as good as that solution.
    """
    layout, references = problem.layout, reference_levels(problem)
    penalized, is_level = layout.counted, layout.term_of < layout.n_factors
    reach = box(problem, loss, big_m).upper
    reach[: layout.n_levels] *= 1 + anchored[layout.term_of[is_level]]
    reach[references[anchored]] = 0
    net *= 1 + _MARGIN
    costs = np.array([own.costs for own in penalty.terms(layout)]).reshape(-1, 3)
    entry = (costs[:, 0] + costs[:, 1])[layout.term_of]  # the least that using a term costs
    lone = is_level & (np.diff(layout.starts) == 1)[layout.term_of]
    reach[lone | (loss.spreads == 0) | (penalized & (entry > net))] = 0
    ridges = penalty.ridges(layout)
    if prove:
        reach[ridges > 0] = np.minimum(reach[ridges > 0], np.sqrt(net / ridges[ridges > 0]))
    # With lam0 and no ridge, shifting a cluster to zero always gains.
    _, lam0s, ridges = costs[: layout.n_factors].T
    has_zero = anchored | (layout.pinned >= 0) | ((ridges == 0) & (lam0s > 0))
    limits = Limits(-reach, reach, big_m, _slack(problem, loss, reach), has_zero)
    limits.room = net - loss.constant + limits.slack
    if prove and loss.ellipsoid is not None and np.isfinite(limits.slack):
        _narrow(limits, problem, loss.ellipsoid, limits.room, entry)
    return limits


def _narrow(
    limits: Limits, problem: Problem, ellipsoid: Ellipsoid, room: float, entry: Vector
) -> None:
    """Intersect the ranges with the ellipsoid ‖residual‖² ≤ `room`."""
    layout, references = problem.layout, reference_levels(problem)
    leaks = _weighted_sum(ellipsoid.null, _alias_reach(problem, ellipsoid, limits.upper))
    for term in np.flatnonzero(layout.penalized).tolist():
        span = layout.span(term)
        axes, centre, leak = ellipsoid.axes[span], ellipsoid.centre[span], leaks[span]
        radius = np.sqrt(max(room - entry[span.start], 0))
        if term >= layout.n_factors:
            width = radius * np.linalg.norm(axes) + leak
            width += _MARGIN * (width + np.abs(centre))
            low, high = np.minimum(centre - width, 0), np.maximum(centre + width, 0)
        else:
            products = axes @ axes.T
            sums = np.add.outer(products.diagonal(), products.diagonal())
            lengths = np.sqrt(np.maximum(sums - 2 * products, 0) + 1e-12 * sums)
            gaps = np.subtract.outer(centre, centre)
            doubt = np.add.outer(leak, leak) + _MARGIN * np.abs(gaps)
            least, most = gaps - radius * lengths - doubt, gaps + radius * lengths + doubt
            # Under an assumed M no point need be as good as the known one, so none is excluded.
            apart = np.abs(gaps) > np.sqrt(max(room, 0)) * lengths + doubt
            limits.pairs[term] = (least, most, apart & (limits.big_m is None))
            # Zero is a level's value, or lies between two: else a shift would cost no more.
            held = limits.upper[references[term]] == 0
            against = [references[term] - span.start] if held else slice(None)
            others = ~np.eye(len(centre), dtype=np.bool_)[:, against]
            low = least[:, against].min(axis=1, initial=0, where=others)
            high = most[:, against].max(axis=1, initial=0, where=others)
        limits.lower[span] = np.maximum(limits.lower[span], low)
        limits.upper[span] = np.minimum(limits.upper[span], high)
