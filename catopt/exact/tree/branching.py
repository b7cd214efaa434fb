"""Chooses the question that divides a node, under a penalty that counts clusters."""

import numpy as np

from catopt.exact.bounds.block_problem import Blocks
from catopt.exact.bounds.box_bound import BoxBound, BoxRelaxation
from catopt.exact.bounds.choice import FREE, Choice, Node, Question
from catopt.exact.bounds.relaxation import Relaxation
from catopt.kernels.bounds.questions import rank_questions
from catopt.model.families import Vector


def branch_on_blocks(blocks: Blocks, node: Node, relaxation: Relaxation) -> Question | None:
    """None means that everything is decided."""
    ascent, point, candidates = relaxation.ascent, relaxation.hint.point, relaxation.undecided
    if ascent is not None:
        # Deciding the aliased levels gives the others their curvature back.
        flat = ascent.frame.flat
        for block in sorted(flat, key=lambda block: len(node[block].states)):
            if block not in ascent.frame.kept:
                return _decide(blocks, block, node[block], point)
            if question := _settle_flat(blocks, block, node[block], flat[block].tolist(), point):
                return question
        ranked = sorted(rank_questions(ascent.dual, True, blocks.zero_matters), reverse=True)
        for _, _, kind, block, first, second in ranked:
            if kind != "merge" or second not in node[block].rivals()[first]:
                return Question(kind, block, first, second)
        candidates = [block for block in candidates if block in flat] or candidates
    if not candidates:
        return None
    block = min(candidates, key=lambda block: len(node[block].states))
    return _decide(blocks, block, node[block], point)


def merging_costs(
    blocks: Blocks, block: int, choice: Choice, point: Vector, to: list[int]
) -> Vector:
    """Roughly the loss of merging each group with each of `to`. Infinite if that is ruled out."""
    weights, rivals = blocks.group_weights(block, choice), choice.rivals()
    values = np.bincount(choice.groups, point[blocks.members[block]]) / choice.sizes
    costs = np.subtract.outer(values, values[to]) ** 2 / np.add.outer(1 / weights, 1 / weights[to])
    for column, group in enumerate(to):
        costs[[group, *rivals[group]], column] = np.inf
    return costs


def _settle_flat(
    blocks: Blocks, block: int, choice: Choice, levels: list[int], point: Vector
) -> Question | None:
    """Merge a flat group with its nearest, until it is known to stand alone and pays for that."""
    for group in choice.groups[levels].tolist():
        costs = merging_costs(blocks, block, choice, point, [group])[:, 0]
        if costs.min() < np.inf:
            return Question("merge", block, group, int(costs.argmin()))
        if blocks.zero_matters and choice.states[group] == FREE:
            return Question("zero", block, group)
    return None


def _decide(blocks: Blocks, block: int, choice: Choice, point: Vector) -> Question:
    """Work towards a partition by adding anchors, each of which raises the least penalty."""
    if not choice.is_on:
        return Question("use", block)
    anchors = choice.anchors
    if len(anchors) == len(choice.states):  # only a ridge makes it matter which cluster is zero
        sizes = np.abs(point[blocks.members[block][choice.leaders]])
        return Question("zero", block, int(np.where(choice.states == FREE, sizes, np.inf).argmin()))
    costs = merging_costs(blocks, block, choice, point, anchors)
    cheapest, refusals = costs.min(axis=1), np.isinf(costs).sum(axis=1)
    refusals[anchors] = -1
    # Finish with a group that is half placed before starting on another.
    group = int(np.lexsort((cheapest, refusals))[-1])
    return Question("merge", block, group, anchors[costs[group].argmin()])


def branch_on_box(box: BoxBound, node: Node, relaxation: BoxRelaxation) -> Question | None:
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
        return Question("side", *divmod(int(sides.argmax()), 2))
    term = int(layout.term_of[levels.argmax()])
    group = int(node[term].groups[levels.argmax() - starts[term]])
    return Question("zero", term, group)
