"""Branching for a penalty on the gaps between sorted values.

Merging comes first, until nothing is aliased. Then a factor's order is decided, which leaves one
concave price for each gap, and the gaps' intervals are split.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.sparse.csgraph import connected_components

from catopt.exact.bounds.block_bound import BlockBound
from catopt.exact.bounds.block_problem import Blocks
from catopt.exact.bounds.block_relaxation import Ascent, BlockRelaxation
from catopt.exact.bounds.elimination import IllConditionedError
from catopt.exact.bounds.frame import Frame
from catopt.exact.branching.clusters import merging_costs
from catopt.exact.proof import Dual
from catopt.exact.tree.choice import Ask, Choice, Node, Question
from catopt.exact.tree.plugins import Branching, Division, Dominated
from catopt.kernels.bounds.questions import rank_questions

# A factor with more groups has too many orders, and partitions, for a search to end.
MAX_GROUPS = 12
# If such factors hold this fraction of the gap, ordering the others cannot narrow it by much.
_HOPELESS = 1 / 3


class OrderBranching(Branching):
    is_exhaustive = False

    def __init__(self, block: BlockBound) -> None:
        self._block = block

    def divide(self, node: Node, relaxation: BlockRelaxation) -> Division:
        block, blocks, ascent = self._block, self._block.blocks, relaxation.ascent
        if ascent and ascent.frame.flat and _is_surely_aliased(blocks, node):
            return Division(relaxation=Dominated(math.inf, relaxation.given, Dual("aliased")))
        gap = block.tracker.upper - relaxation.bound
        question = _next_question(blocks, node, relaxation, gap)
        if question is None and ascent and ascent.dual.is_nearly_pure():
            # The node becomes a leaf, so an ascent that stopped early would limit the whole bound.
            thorough = block.limits_at(node)._replace(rounds=300, slack=0.0)
            again = block.solve(node, relaxation.hint, thorough)
            relaxation = max(relaxation, again, key=lambda own: own.bound)
            question = _next_question(blocks, node, relaxation, gap)
        if question is not None:
            return Division([question], relaxation)
        obstacle = block.obstacle(node, relaxation)
        if ascent and any(len(node[b].states) > MAX_GROUPS for b in relaxation.undecided):
            obstacle = f"a factor of more than {MAX_GROUPS} levels has too many orders to search"
        return Division((), relaxation, obstacle)


def _is_surely_aliased(blocks: Blocks, node: Node) -> bool:
    """Whether every solution of the node can move its clusters without changing its fit.

    If so, another node has a solution as good with fewer clusters, and this one can be dropped. See
    "For `Scope`" in docs/bounds.md.
    """
    coarsest, bare = list(node), list(node)
    for block in blocks.charged:
        coarsest[block] = _coarsest(node[block]) if node[block].is_on else blocks.off[block]
        bare[block] = blocks.off[block]
    try:
        counts = [Frame(blocks, tuple(own), [], False).n_dependent for own in (coarsest, bare)]
    except IllConditionedError:
        return False
    return counts[0] > counts[1]


def _coarsest(choice: Choice) -> Choice:
    """Merge all groups that could yet be merged, directly or through others.

    Groups that are still separate then differ in every solution of the node.
    """
    may_merge = np.ones((len(choice.states),) * 2, dtype=np.bool_)
    for group, rivals in enumerate(choice.rivals()):
        may_merge[group, list(rivals)] = False
    count, labels = connected_components(may_merge)
    groups = labels[choice.groups].astype(np.intp)
    return replace(Choice.open(choice.term, count), groups=groups)


def _next_question(
    blocks: Blocks, node: Node, relaxation: BlockRelaxation, gap: float
) -> Question | None:
    """None means that no question is worth asking."""
    if (ascent := relaxation.ascent) is None:
        return None
    for block in relaxation.undecided:
        if 0 < len(node[block].chain) < len(node[block].states):
            return _place(blocks, block, node[block], relaxation)
    if ascent.frame.flat:
        return _unalias(blocks, node, relaxation, ascent)
    ranked = sorted(rank_questions(ascent.dual, blocks.penalties), reverse=True)
    is_large = [len(choice.states) > MAX_GROUPS for choice in node]
    is_hopeless = sum(doubt for doubt, _, block, *_ in ranked if is_large[block]) > _HOPELESS * gap
    for *_, block, group, _ in ranked:
        choice = node[block]
        if choice.chain and (question := _split_gap(blocks, block, choice, group, relaxation)):
            return question
        if choice.is_factor and not choice.chain:
            is_futile = is_large[block] or is_hopeless
            return None if is_futile else _place(blocks, block, choice, relaxation)
    return None


def _unalias(
    blocks: Blocks, node: Node, relaxation: BlockRelaxation, ascent: Ascent
) -> Question | None:
    flat = ascent.frame.flat
    for block in sorted(flat, key=lambda block: len(node[block].states)):
        choice = node[block]
        if not (choice.is_factor or choice.is_on):
            return Question(Ask.USE, block)
        if choice.is_factor and not choice.chain and len(flat[block]) <= MAX_GROUPS:
            for group in choice.groups[flat[block]].tolist():
                costs = merging_costs(blocks, block, choice, relaxation.hint.point, [group])[:, 0]
                if costs.min() < np.inf:
                    return Question(Ask.MERGE, block, group, int(costs.argmin()))
    return None


def _place(blocks: Blocks, block: int, choice: Choice, relaxation: BlockRelaxation) -> Question:
    """Heavy groups that are far from the others go first, since a wrong order costs them most."""
    weights = blocks.group_weights(block, choice)
    values = relaxation.hint.point[blocks.members[block][choice.leaders]]
    placed = list(choice.chain) or [int(weights.argmax())]
    distances = weights * np.abs(np.subtract.outer(values, values[placed])).min(axis=1) ** 2
    distances[placed] = -1
    return Question(Ask.PLACE, block, int(distances.argmax()), placed[0])


def _split_gap(
    blocks: Blocks, block: int, choice: Choice, group: int, relaxation: BlockRelaxation
) -> Question | None:
    place, (slope, gamma) = choice.chain.index(group) - 1, blocks.gap_costs(block)
    low, high = choice.gaps[place]
    levels = blocks.members[block][choice.leaders[list(choice.chain[place : place + 2])]]
    mean, end = float(np.diff(relaxation.hint.point[levels])[0]), min(high, gamma * slope)
    # Beyond `end` the price is constant, so a cut there would gain nothing.
    cut = min(max(mean, 0.8 * low + 0.2 * end), end if end < high else 0.2 * low + 0.8 * end)
    return Question(Ask.GAP, block, place, cut) if low < cut < high and low < end else None
