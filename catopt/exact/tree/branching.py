"""Chooses the question that divides a node, under a penalty that counts clusters."""

import numpy as np

from catopt.exact.bounds.block_problem import Blocks
from catopt.exact.bounds.box_bound import BoxBound, BoxRelaxation
from catopt.exact.bounds.choice import FREE, Choice, Node, Question
from catopt.exact.bounds.relaxation import Relaxation
from catopt.kernels.bounds.questions import rank_questions
from catopt.model.families import Vector

# Both answers to whether a block is used give the other blocks curvature, which no score shows.
_USE = 5
_MOST_AT_ONCE = 6
# A small value that is made to pay its price raises the box bound by about this share of it.
_LIKELY_RISE = 0.7


def branch_on_blocks(blocks: Blocks, node: Node, relaxation: Relaxation) -> Question | None:
    """None means that everything is decided."""
    ascent, point = relaxation.ascent, relaxation.hint.point
    candidates = [b for b in relaxation.undecided if not node[b].is_decided(blocks.costs)]
    if ascent is not None:
        # Deciding the aliased levels gives the others their curvature back.
        flat = ascent.frame.flat
        for block in sorted(flat.keys() & candidates, key=lambda block: len(node[block].states)):
            if block not in ascent.frame.kept:
                return _decide(blocks, block, node[block], point)
            if question := _settle_flat(blocks, block, node[block], flat[block].tolist(), point):
                return question
        ranked = rank_questions(ascent.dual, True, blocks.zero_matters)
        ranked.sort(key=lambda ranking: -ranking[0] * (_USE if ranking[1] == "use" else 1))
        for _, kind, block, first, second in ranked:
            is_known = kind == "merge" and second in node[block].rivals()[first]
            if not (is_known or (kind == "use" and node[block].is_on)):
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
        if choice.banding:
            partners = [sum(pair) - group for pair in choice.banding.open_pairs if group in pair]
            costs[np.setdiff1d(np.arange(len(costs)), partners)] = np.inf
        if costs.min() < np.inf:
            return Question("merge", block, group, int(costs.argmin()))
        if blocks.zero_matters and choice.states[group] == FREE:
            return Question("zero", block, group)
    return None


def _decide(blocks: Blocks, block: int, choice: Choice, point: Vector) -> Question:
    """Work towards a partition by adding anchors, each of which raises the least penalty."""
    if not choice.is_on:
        return Question("use", block)
    anchors, banding = choice.anchors, choice.banding
    if banding and banding.open_pairs:  # the likeliest cut
        lower, upper = np.array(banding.open_pairs).T
        weights, values = (
            blocks.group_weights(block, choice),
            point[blocks.members[block][choice.leaders]],
        )
        losses = (values[lower] - values[upper]) ** 2 / (1 / weights[lower] + 1 / weights[upper])
        return Question("merge", block, *banding.open_pairs[losses.argmax()])
    if banding or len(anchors) == len(choice.states):  # what is left is which clusters are zero
        sizes = np.abs(point[blocks.members[block][choice.leaders]])
        return Question("zero", block, int(np.where(choice.states == FREE, sizes, np.inf).argmin()))
    costs = merging_costs(blocks, block, choice, point, anchors)
    cheapest, refusals = costs.min(axis=1), np.isinf(costs).sum(axis=1)
    refusals[anchors] = -1
    # Finish with a group that is half placed before starting on another.
    group = int(np.lexsort((cheapest, refusals))[-1])
    return Question("merge", block, group, anchors[costs[group].argmin()])


def branch_on_box(box: BoxBound, node: Node, relaxation: BoxRelaxation) -> list[Question]:
    """Ask of signs or levels whose indicators are fractional, in different terms.

    Saying yes makes it pay the rest of its cost; saying no loses its fit. Both should count.
    Where a yes alone is likely to finish a node, the noes between need no bound of their own.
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
    best_levels, questions = np.maximum.reduceat(levels, starts), list[Question]()
    scores, gap = np.maximum(best_levels, sides.max(axis=1)), box.tracker.cutoff - relaxation.bound
    for term in np.argsort(-scores, kind="stable")[:_MOST_AT_ONCE].tolist():
        if scores[term] <= 0:
            break
        if best_levels[term] < scores[term]:
            question, price = Question("side", term, int(sides[term].argmax())), box.side_cost[term]
        else:
            level = levels[layout.span(term)].argmax()
            question, price = Question("zero", term, int(node[term].groups[level])), lam0
        questions.append(question)
        if gap > _LIKELY_RISE * price or np.abs(beta[layout.span(term)]).max() > box.big_m / 4:
            break
    return questions
