"""Checks that a node can be dropped because its best fit breaks a factor's direction."""

import itertools
import math
from collections.abc import Iterator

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
    is_leaf = prices.counts and all(_is_decided(prices, *block) for block in enumerate(node))
    if not is_leaf or beta.shape != moments.data.beta.shape:
        return False
    least, value = plain_fit(moments, prices, node, beta, below)
    is_reversed = any(step <= 0 for _, _, step in steps(moments, prices, node, beta))
    return is_reversed and value <= least + least_saving(prices, node) + slip


def steps(
    moments: Moments, prices: Prices, node: Node, beta: Vector
) -> Iterator[tuple[int, tuple[int, int], float]]:
    """Each monotone block, two runs' labels, and the step between. It is negative if reversed."""
    for block, shape in sorted(prices.shapes.items()):
        if shape.direction and (bands := prices.bands(block, node[block])):
            values = beta[moments.data.columns[block]]
            for lower, upper in itertools.pairwise(bands.labels):
                yield block, (lower, upper), shape.direction * (values[upper] - values[lower])


def plain_fit(
    moments: Moments, prices: Prices, node: Node, beta: Vector, below: Minorant | None
) -> tuple[float, float]:
    """The least loss and ridge with the node's merges and zeros, and their value at `beta`.

    That is infinite unless `beta` has those merges and zeros.
    """
    data, nothing = moments.data, (np.arange(0), np.zeros(0), np.zeros(0))
    if below:
        least = below.constant
        least += BlockBound(below.moments, prices, node, *nothing).constant if below.moments else 0
        least = min(least, below.budget)
    else:
        least = BlockBound(moments, prices, node, *nothing).constant
    for block, (known, columns) in enumerate(zip(node, data.columns, strict=True)):
        values = np.append(beta[columns], 0)
        # Without a ridge, a shift of a factor changes only the count of nonzeros.
        is_shifted = known.is_factor and not prices.costs[block].ridge
        labels = known.labels[:-1] if is_shifted else known.labels
        if prices.charges(block) and (values[list(labels)] != values[: len(labels)]).any():
            return least, math.inf
    if below:
        # The parabolas' centre is the fit, though a factor with one cluster counts as zero there.
        live = [own for known, own in zip(node, data.columns, strict=True) if not known.is_constant]
        is_centre = all(np.array_equal(beta[own], below.centre[own]) for own in live)
        return least, below.at_centre if is_centre else math.inf
    residual = data.y - data.matrix @ beta
    loss = float((residual - residual @ data.weights) ** 2 @ data.weights)
    # Huge coefficients can swallow y, and leave a loss of nothing.
    size = float(np.sqrt(data.y**2 @ data.weights) + np.abs(beta) @ np.sqrt(data.squares))
    loss = (loss**0.5 + 64 * float(np.finfo(float).eps) * size) ** 2
    return least, loss + float(beta**2 @ prices.ridges)


def _is_decided(prices: Prices, block: int, known: Known) -> bool:
    """Whether all its solutions have the same clusters and, where that matters, the same zeros."""
    if known.is_constant or not prices.charges(block):
        return True
    bands, (_, lam0, ridge) = prices.bands(block, known), prices.costs[block]
    pays_alike = not lam0 or 0 not in known.level_states
    if bands:
        return bands.is_decided and pays_alike
    if not known.is_factor:
        return pays_alike
    return len(known.components()) == len(known.groups) and (pays_alike or not ridge)
