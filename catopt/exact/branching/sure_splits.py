"""Questions about levels that clearly differ, for losses other than squared error.

Once they are kept apart, the node is sure to pay for their clusters. A solution must then have a
lower loss to beat the incumbent, so the region shrinks and its parabolas give a higher bound.
"""

import itertools

import numpy as np
from numpy.typing import NDArray

from catopt.exact.bounds.block_problem import Blocks
from catopt.exact.bounds.elimination import IllConditionedError
from catopt.exact.bounds.frame import Frame
from catopt.exact.bounds.region import Region
from catopt.exact.tree.choice import Ask, Choice, Node, Question

# More levels that are all apart make the one-factor solver too slow.
_MOST_APART = 6
# The cliques are looked for among this many of a factor's best determined groups.
_CANDIDATES = 16
# A split is taken for sure if it lowers the plain fit's loss by this many times its price.
_SURE = 1.5


def sure_split(blocks: Blocks, node: Node, region: Region) -> Question | None:
    """Whether to merge two groups that the data clearly separate. None if there are no such."""
    loss = region.loss
    squares = loss.model(region.inside(None), None, region.dropped)
    under = blocks.under(squares)
    try:
        axes = Frame(under, node, [], False, confirms=False).axes()
    except IllConditionedError:
        return None
    for block in blocks.charged:
        choice = node[block]
        if not choice.is_factor or choice.is_off or choice.term.has_shape:
            continue
        groups = np.argsort(-under.group_weights(block, choice), kind="stable")[:_CANDIDATES]
        levels = blocks.members[block][choice.leaders[groups]]
        spread, values = axes[:, levels].T @ axes[:, levels], region.centre.beta[levels]
        variances = np.add.outer(spread.diagonal(), spread.diagonal()) - 2 * spread
        is_sure = np.subtract.outer(values, values) ** 2 > _SURE * choice.term.costs.lam * variances
        if pair := _next_pair(choice, groups.tolist(), is_sure & (variances > 0)):
            return Question(Ask.MERGE, block, *pair)
    return None


def _next_pair(
    choice: Choice, groups: list[int], is_sure: NDArray[np.bool_]
) -> tuple[int, int] | None:
    """The next undecided pair in a large set of groups that all clearly differ.

    None if the node already pays for as many clusters as that set has groups.
    """
    rivals = choice.rivals()
    is_known = np.array([[b in rivals[a] for b in groups] for a in groups])
    is_sure, cliques = is_sure | is_known, []
    order = np.argsort(-is_known.sum(axis=1), kind="stable").tolist()
    for first in order:
        clique = [first]
        for other in order:
            clique += [other] * bool(is_sure[other, clique].all())
        cliques.append(clique[:_MOST_APART])
    best = max(cliques, key=lambda own: (len(own), is_known[np.ix_(own, own)].sum()))
    if len(best) <= max(len(choice.anchors), 2 * choice.is_on):
        return None
    pairs = itertools.combinations(best, 2)
    return next(((groups[a], groups[b]) for a, b in pairs if not is_known[a, b]), None)
