"""Chooses how to divide a node. The two children always cover it; None is an empty child."""

import numpy as np

from catopt.exact.bounds.block_problem import Blocks
from catopt.exact.bounds.box_bound import BoxBound, BoxRelaxation
from catopt.exact.bounds.choice import FREE, NONZERO, ZERO, Choice, Node
from catopt.exact.bounds.elimination import Matrix
from catopt.exact.bounds.relaxation import Relaxation
from catopt.model.families import Vector

Children = tuple[Choice | None, Choice | None]
Branch = tuple[int, Children]

_MAX_PAIR_GROUPS = 400
_LOW_SHARE = 0.25
_FEW_GROUPS = 4


def branch_on_blocks(blocks: Blocks, node: Node, relaxation: Relaxation) -> Branch | None:
    """None means that everything is decided."""
    if relaxation.flat:
        # Deciding a small aliased block gives the others their curvature back.
        block = min(relaxation.flat, key=lambda block: len(node[block].states))
        return block, _decide(blocks, block, node[block], relaxation.hint.point)
    ranked = sorted(relaxation.spread, key=lambda block: -relaxation.spread[block])
    shares = relaxation.hint.shares
    if ranked and shares is not None and shares[ranked[0]] < _LOW_SHARE:
        # Likewise for a small block that is only nearly aliased with the one that needs a share.
        rivals = [block for block in ranked if shares[block] < _LOW_SHARE]
        block = min(rivals, key=lambda block: len(node[block].states))
        if len(node[block].states) <= _FEW_GROUPS:
            children = _cut_mixture(blocks, block, node[block], *relaxation.mixtures[block])
            return block, children or _decide(blocks, block, node[block], relaxation.hint.point)
    for block in ranked:
        children = _cut_mixture(blocks, block, node[block], *relaxation.mixtures[block])
        if children is not None:
            return block, children
    if not relaxation.mixtures:
        return None
    block = min(relaxation.mixtures, key=lambda block: len(node[block].states))
    return block, _decide(blocks, block, node[block], relaxation.hint.point)


def _group_weights(blocks: Blocks, block: int, choice: Choice) -> Vector:
    return np.bincount(choice.groups, blocks.weights[blocks.members[block]]).astype(np.float64)


def _decide(blocks: Blocks, block: int, choice: Choice, point: Vector) -> Children:
    """Work towards a partition by adding anchors, each of which raises the least penalty."""
    if not choice.is_on:
        return choice.switched_off(), choice.switched_on()
    weights = _group_weights(blocks, block, choice)
    values = np.bincount(choice.groups, point[blocks.members[block]]) / choice.sizes
    anchors = choice.anchors
    if len(anchors) == len(weights):  # only a ridge makes it matter which cluster is zero
        group = int(np.where(choice.states == FREE, np.abs(values), np.inf).argmin())
        return choice.zero(group), choice.nonzero(group)
    merging = np.subtract.outer(values, values[anchors]) ** 2 / np.add.outer(
        1 / weights, 1 / weights[anchors]
    )
    merging[choice.conflicts[:, anchors]] = np.inf
    cheapest = merging.min(axis=1)
    cheapest[anchors] = -1
    # Finish with a group that is half placed before starting on another.
    group = int(
        np.lexsort((cheapest, choice.conflicts[:, anchors].sum(axis=1) * (cheapest >= 0)))[-1]
    )
    anchor = anchors[merging[group].argmin()]
    return choice.merged([group, anchor]), choice.separated(group, anchor)


def _cut_mixture(
    blocks: Blocks, block: int, choice: Choice, mix: Vector, atoms: Matrix
) -> Children | None:
    """Ask the question on which the atoms of the relaxed solution disagree most."""
    if np.count_nonzero(mix) < 2:
        return None
    used = atoms.any(axis=1) if not choice.is_factor else np.ptp(atoms, axis=1) > 0
    if not choice.is_on and 1e-3 < mix @ used < 1 - 1e-3:
        return choice.switched_off(), choice.switched_on()
    if not choice.is_factor:
        return None
    weights = _group_weights(blocks, block, choice)
    offsets = atoms - mix @ atoms
    offsets = (offsets - (offsets @ weights / weights.sum())[:, None]) * np.sqrt(weights)
    products = offsets @ offsets.T * np.outer(mix, mix)

    def explained(answers: np.ndarray) -> Vector:
        """The variance of the mixture between the atoms that answer yes and no."""
        yes = mix @ answers
        between = np.einsum("aq,aq->q", products @ answers, answers)
        return np.where((yes > 1e-9) & (yes < 1 - 1e-9), between / (yes * (1 - yes) + 1e-12), 0)

    groups = np.argsort(-(mix @ offsets**2), kind="stable")[:_MAX_PAIR_GROUPS]
    first, second = (groups[index] for index in np.triu_indices(len(groups), 1))
    pairs = explained((atoms[:, first] == atoms[:, second]).astype(float))
    # Among questions that divide the atoms alike, one about heavy groups binds the most.
    pairs *= ~choice.conflicts[first, second] * (
        1 + 1e-3 / (1 / weights[first] + 1 / weights[second])
    )
    zeros = explained((atoms == 0).astype(float)) * (choice.states == FREE) * (1 + 1e-3 * weights)
    if blocks.costs.lam0 > 0 and zeros.max() > 0.99 * pairs.max():
        return choice.zero(zeros.argmax()), choice.nonzero(int(zeros.argmax()))
    if pairs.max() <= 0:
        return None
    pair = [int(first[pairs.argmax()]), int(second[pairs.argmax()])]
    return choice.merged(pair), choice.separated(*pair)


def branch_on_box(box: BoxBound, node: Node, relaxation: BoxRelaxation) -> Branch | None:
    """Branch on a sign or a level whose indicator is fractional, or None if there is none.

    Saying yes makes it pay the rest of its cost; saying no loses its fit. Both should count.
    """
    layout, beta, lam0 = box.layout, relaxation.point, box.blocks.costs.lam0
    starts, fit = layout.starts[:-1], box.blocks.weights * beta**2
    unpaid = lam0 * (1 - np.abs(beta) / box.big_m)
    levels = np.minimum(fit, 3 * lam0) * unpaid * (relaxation.states == FREE) * layout.counted
    sides = np.zeros((layout.n_terms, 2))
    for side, values in enumerate([beta.clip(0), (-beta).clip(0)]):
        unpaid = box.side_cost * (1 - np.maximum.reduceat(values, starts) / box.big_m)
        sides[:, side] = np.add.reduceat(fit * (values > 0), starts) * unpaid
    sides *= relaxation.sides == FREE
    if max(sides.max(), levels.max()) <= 0:
        return None
    if sides.max() >= levels.max():
        term, side = divmod(int(sides.argmax()), 2)
        return term, (node[term].with_side(side, ZERO), node[term].with_side(side, NONZERO))
    term = int(layout.term_of[levels.argmax()])
    group = int(node[term].groups[levels.argmax() - starts[term]])
    return term, (node[term].zero(group), node[term].nonzero(group))
