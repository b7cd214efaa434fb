"""Checks that a node can be dropped because its best fit breaks a factor's direction."""

import numpy as np

from catopt.exact.verify.block_bound import BlockBound
from catopt.exact.verify.known import Known, Node
from catopt.exact.verify.moments import Moments
from catopt.exact.verify.objective import Prices
from catopt.exact.verify.parabolas import Minorant
from catopt.model.families import Vector


def least_saving(prices: Prices, node: Node) -> float:
    """The least `lam` of a monotone factor that has bands to lose."""
    monotone = (block for block, shape in prices.shapes.items() if shape.direction)
    return min((prices.costs[b].lam for b in monotone if not node[b].is_constant), default=0.0)


def is_inverted(
    moments: Moments, prices: Prices, node: Node, beta: Vector, slip: float, below: Minorant | None
) -> bool:
    """Whether every solution of the node gives way to one with fewer bands.

    `beta` has the node's clusters, and two bands in the wrong order. On the line to it from any
    solution, two bands meet, which saves `lam`. The loss rises there by no more than `beta` exceeds
    the node's least.
    """
    data, is_reversed, saved = moments.data, False, least_saving(prices, node)
    if not prices.counts or beta.shape != data.beta.shape:
        return False
    for block, (known, columns) in enumerate(zip(node, data.columns, strict=True)):
        values = np.append(beta[columns], 0)
        if not prices.charges(block):
            continue
        # Without a ridge, a shift of a factor changes only the count of nonzeros.
        is_shifted = known.is_factor and not prices.costs[block].ridge
        labels = known.labels[:-1] if is_shifted else known.labels
        if (values[list(labels)] != values[: len(labels)]).any():
            return False
        if not _is_decided(prices, block, known):
            return False
        if (bands := prices.bands(block, known)) and bands.shape.direction:
            is_reversed |= bool((np.diff(values[bands.labels]) * bands.shape.direction <= 0).any())
    nothing = np.arange(0), np.zeros(0), np.zeros(0)
    if below:
        # The parabolas' centre is the fit, though a factor with one cluster counts as zero there.
        live = [own for known, own in zip(node, data.columns, strict=True) if not known.is_constant]
        least = below.constant
        least += BlockBound(below.moments, prices, node, *nothing).constant if below.moments else 0
        is_centre = all(np.array_equal(beta[own], below.centre[own]) for own in live)
        gains = below.at_centre <= min(least, below.budget) + saved + slip
        return is_reversed and is_centre and gains
    residual = data.y - data.matrix @ beta
    loss = float((residual - residual @ data.weights) ** 2 @ data.weights)
    # Huge coefficients can swallow y, and leave a loss of nothing.
    size = float(np.sqrt(data.y**2 @ data.weights) + np.abs(beta) @ np.sqrt(data.squares))
    loss = (loss**0.5 + 64 * float(np.finfo(float).eps) * size) ** 2
    loss += float(beta**2 @ prices.ridges)
    least = BlockBound(moments, prices, node, *nothing).constant
    return is_reversed and loss <= least + saved + slip


def _is_decided(prices: Prices, block: int, known: Known) -> bool:
    """Whether all its solutions have the same clusters and, where that matters, the same zeros."""
    if known.is_constant:
        return True
    bands, knows_zeros = prices.bands(block, known), 0 not in known.level_states
    _, lam0, ridge = prices.costs[block]
    if bands:
        return bands.is_decided and (knows_zeros or not (lam0 or ridge))
    if not known.is_factor:
        return knows_zeros or not lam0
    return len(known.components()) == len(known.groups) and (knows_zeros or not ridge)
