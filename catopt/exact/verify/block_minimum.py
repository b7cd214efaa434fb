"""One block's part of a bound: the least of its parabolas and its penalty."""

from typing import NamedTuple

import numpy as np

from catopt.exact.verify.bands import BandFactor
from catopt.exact.verify.known import Known
from catopt.exact.verify.l0_factor import L0Factor
from catopt.exact.verify.objective import Prices
from catopt.exact.verify.one_factor import gap_minimum, scope_minimum
from catopt.model.families import Vector

#: The fraction of two large sums that is lost when one is taken from the other.
CANCELLATION = 8 * np.finfo(float).eps


class Kept(NamedTuple):
    """A block's groups, or gaps, that stay in the bound. A factor's `linear` sums to zero."""

    labels: list[int]
    curvature: Vector
    linear: Vector


def block_minimum(
    prices: Prices, block: int, kept: Kept, known: Known, tolerance: float, loan: float = 0.0
) -> float:
    """`loan` is the part of the block's ridge that has been spent elsewhere."""
    if prices.counts:
        return _l0_minimum(prices, block, kept, known, tolerance, loan)
    curvature, linear, (slope, gamma) = kept.curvature, kept.linear, prices.gap_costs(known)
    if not known.is_factor:
        return -float(max(abs(linear[0]) - prices.lasso / 2, 0) ** 2 / curvature[0])
    if known.chain:
        gaps = [known.gaps[known.chain.index(label) - 1] for label in kept.labels]
        parts = zip(curvature.tolist(), linear.tolist(), gaps, strict=True)
        return sum(gap_minimum(*part, slope, gamma) for part in parts)
    least = scope_minimum(linear / curvature, 2 * curvature, slope, gamma)
    return least - float(linear**2 @ (1 / curvature)) * (1 + CANCELLATION)


def _l0_minimum(
    prices: Prices, block: int, kept: Kept, known: Known, tolerance: float, loan: float
) -> float:
    lam, lam0, ridge = prices.costs[block]
    ridge -= loan
    if not known.is_factor:
        used = lam0 - float(kept.linear[0] ** 2 / (kept.curvature[0] + ridge))
        return used if known.is_used else min(used, 0.0)
    places, rivals = {label: k for k, label in enumerate(kept.labels)}, known.rivals
    zero = places.get(known.zero, -1)
    free = {label: k for label, k in places.items() if k != zero}
    # A group that is minimised out still pays if it is nonzero, or a cluster of its own.
    gone = known.groups.keys() - places.keys()
    paid = lam0 * sum(len(known.groups[label]) for label in gone & rivals[known.zero])
    if bands := prices.bands(block, known):
        ordered = BandFactor(bands, (lam, lam0, ridge), kept.labels, kept.curvature, kept.linear)
        return ordered.minimum(tolerance) + paid
    factor = L0Factor(
        (lam, lam0, ridge),
        kept.curvature,
        kept.linear,
        np.array([len(known.groups[label]) for label in places], dtype=np.float64),
        zero,
        [free[label] for label in rivals[known.zero] if label in free],
        [(free[a], free[b]) for a in free for b in rivals[a] if a < b and b in free],
        known.is_used and len(places) == len(known.groups),
    )
    paid += lam * sum(known.groups.keys() - rivals[label] == {label} for label in gone)
    caps = [0, prices.shapes[block].max_clusters] if block in prices.shapes else [0]
    return max(factor.minimum(tolerance, cap) for cap in caps) + paid
