"""Branching for a penalty that counts clusters: on which levels are merged, and which are zero."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from catopt.exact.bounds.block_bound import BlockBound
from catopt.exact.bounds.block_problem import Blocks
from catopt.exact.bounds.block_relaxation import BlockRelaxation, Hint
from catopt.exact.branching.sure_splits import sure_split
from catopt.exact.proof import Dual
from catopt.exact.tree.choice import FREE, Ask, Choice, Node, Question
from catopt.exact.tree.plugins import Branching, Division, Dominated, Relaxation
from catopt.kernels.bounds.questions import rank_questions
from catopt.model.families import Vector

# Asking whether a block is used scores this many times higher, because either answer frees
# curvature for the other blocks, and the scores do not count that.
_USE = 5
# The fraction of the objective by which rounding may keep a fit above its own bound.
_SLIP = 1e-11


class ClusterBranching(Branching):
    """Asks the question that most divides the relaxed solution, until all are decided."""

    def __init__(self, block: BlockBound, assumes_m: bool = False) -> None:
        self._block, self._assumes_m = block, assumes_m
        prices = (term.costs.lam for term in block.blocks.penalties)
        self._cluster_price = min(filter(None, prices), default=math.inf)

    def divide(self, node: Node, relaxation: BlockRelaxation) -> Division:
        blocks, question = self._block.blocks, None
        is_far = self._block.tracker.cutoff - relaxation.bound > self._cluster_price
        if relaxation.ascent and relaxation.minorant and is_far:
            question = sure_split(blocks, node, relaxation.minorant.region)
        if question := question or _most_divided(
            blocks, node, relaxation, partial(self.turn, node)
        ):
            return Division([question])
        has_direction = any(choice.is_monotone for choice in node)
        plain = self._without_directions(node, relaxation.given) if has_direction else None
        return Division((), plain, self._block.obstacle(node, relaxation))

    def turn(self, node: Node, block: int) -> Any:
        """Where the relaxed solution suggests no question, blocks are decided in this order."""
        return len(node[block].states)

    def _without_directions(self, node: Node, hint: Hint) -> Relaxation | None:
        """Bound a leaf by its fit without directions, or drop it if that fit breaks one.

        The leaf's solutions are then no better than some with fewer bands, which other nodes hold.
        See "For ordered factors and caps" in docs/bounds.md.
        """
        block, tracker = self._block, self._block.tracker
        plain = block.solve(node, Hint(hint.point, region=hint.region), None)
        if (beta := plain.rounded) is None:
            return None
        is_reversed, price = False, math.inf
        for choice, members in zip(node, block.blocks.members, strict=True):
            if choice.is_monotone and choice.banding:
                bands = beta[members[choice.leaders[choice.banding.groups]]]
                is_reversed |= bool((choice.term.shape.rises(bands) <= 0).any())
                price = min(price, choice.term.costs.lam)
        objective = block.loss_at(plain, beta) + float(beta**2 @ block.blocks.ridges)
        objective += sum(node[b].least_penalty for b in block.blocks.charged)
        slip = 0.0 if self._assumes_m else _SLIP * (tracker.upper - tracker.floor)
        if not (is_reversed and max(objective - plain.bound, 0.0) < 0.5 * price + slip):
            return plain
        reason = Dual.pack("inverted", np.arange(0), beta)
        if plain.minorant:
            reason = reason._replace(parabolas=plain.minorant.pack())
        return Dominated(math.inf, hint, reason, beta)


def _most_divided(
    blocks: Blocks, node: Node, relaxation: BlockRelaxation, turn: Callable[[int], Any]
) -> Question | None:
    """None means that everything is decided."""
    ascent, point = relaxation.ascent, relaxation.hint.point
    candidates = [b for b in relaxation.undecided if not node[b].is_decided]
    if ascent is not None:
        # Deciding the aliased levels gives the others their curvature back.
        flat = ascent.frame.flat
        for block in sorted(flat.keys() & candidates, key=lambda block: len(node[block].states)):
            if block not in ascent.frame.kept:
                return _decide(blocks, block, node[block], point)
            if question := _settle_flat(blocks, block, node[block], flat[block].tolist(), point):
                return question
        ranked = rank_questions(ascent.dual, blocks.penalties)
        ranked.sort(key=lambda ranking: -ranking[0] * (_USE if ranking[1] == Ask.USE else 1))
        for _, kind, block, first, second in ranked:
            is_known = kind == Ask.MERGE and second in node[block].rivals()[first]
            if not (is_known or (kind == Ask.USE and node[block].is_on)):
                return Question(Ask(kind), block, first, second)
        candidates = [block for block in candidates if block in flat] or candidates
    if not candidates:
        return None
    block = min(candidates, key=turn)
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
    """A question about an aliased group that the bound leaves out, and so cannot charge.

    It is tried against its nearest groups in turn, until it merges or must pay to stand alone.
    """
    for group in choice.groups[levels].tolist():
        costs = merging_costs(blocks, block, choice, point, [group])[:, 0]
        if choice.banding:
            partners = [sum(pair) - group for pair in choice.banding.open_pairs if group in pair]
            costs[np.setdiff1d(np.arange(len(costs)), partners)] = np.inf
        if costs.min() < np.inf:
            return Question(Ask.MERGE, block, group, int(costs.argmin()))
        if choice.term.zero_matters and choice.states[group] == FREE:
            return Question(Ask.ZERO, block, group)
    return None


def _decide(blocks: Blocks, block: int, choice: Choice, point: Vector) -> Question:
    """A question that helps to decide the block, when the relaxed solution suggests none.

    Anchors are groups known to differ from each other. Any other group either joins one or becomes
    one, which raises the penalty that the node is sure to pay.
    """
    if not choice.is_on:
        return Question(Ask.USE, block)
    anchors, banding = choice.anchors, choice.banding
    if banding and banding.open_pairs:  # the likeliest cut
        lower, upper = np.array(banding.open_pairs).T
        weights, values = (
            blocks.group_weights(block, choice),
            point[blocks.members[block][choice.leaders]],
        )
        losses = (values[lower] - values[upper]) ** 2 / (1 / weights[lower] + 1 / weights[upper])
        return Question(Ask.MERGE, block, *banding.open_pairs[losses.argmax()])
    if banding or len(anchors) == len(choice.states):  # what is left is which clusters are zero
        sizes = np.abs(point[blocks.members[block][choice.leaders]])
        return Question(
            Ask.ZERO, block, int(np.where(choice.states == FREE, sizes, np.inf).argmin())
        )
    costs = merging_costs(blocks, block, choice, point, anchors)
    cheapest, refusals = costs.min(axis=1), np.isinf(costs).sum(axis=1)
    refusals[anchors] = -1
    # Finish with a group that is half placed before starting on another.
    group = int(np.lexsort((cheapest, refusals))[-1])
    return Question(Ask.MERGE, block, group, anchors[costs[group].argmin()])
