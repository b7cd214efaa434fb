"""The work at one node: its bound, what that rules out, and what to ask next.

Nothing here changes the search, so threads can visit several nodes at once.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from catopt.exact.bounds.block_bound import BlockBound, Effort
from catopt.exact.bounds.box_bound import BoxBound
from catopt.exact.bounds.choice import Node, Question
from catopt.exact.bounds.relaxation import Hint, Relaxation
from catopt.exact.proof import Dual
from catopt.exact.tree.branching import branch_on_blocks, branch_on_box
from catopt.exact.tree.ordering import MAX_GROUPS, branch_on_order, is_surely_aliased
from catopt.exact.tree.sure_splits import sure_split
from catopt.model.families import Vector

# Above this size a step on the shares costs more than the node.
_CHEAP_SHARES = 600
_RETRIES = 4
# The share of the objective by which rounding may keep a fit above its own bound.
_SLIP = 1e-11


class Visit(NamedTuple):
    bound: float
    dual: Dual | None
    hint: Hint
    questions: Sequence[Question] = ()  # each is asked after the first answer to the one before
    bounds_if_used: dict[int, float] | None = None
    rounded: Vector | None = None  # a solution that is worth polishing
    obstacle: str | None = None  # why the bound can rise no further, if there is no question


def visit_blocks(
    block: BlockBound,
    inherited: float,
    node: Node,
    hint: Hint,
    wants_solution: bool,
    assumes_m: bool,
) -> Visit:
    blocks, tracker = block.blocks, block.tracker
    effort = Effort(2 if blocks.dimension(node) <= _CHEAP_SHARES else 0, rounds=40, slack=0.15)
    relaxation = block.solve(node, hint, effort)
    is_ordering = any(0 < len(choice.chain) < len(choice.states) for choice in node)
    for _ in range(_RETRIES if effort.share_steps and not is_ordering else 0):
        # A bound below the parent's shows that the shares have yet to suit this node.
        gap = tracker.cutoff - relaxation.bound
        if relaxation.ascent is None or gap <= 1.1 * (tracker.cutoff - inherited):
            break
        again = block.solve(node, relaxation.hint, effort)
        relaxation = max(relaxation, again, key=lambda own: own.bound)
        if tracker.cutoff - again.bound > 0.9 * gap:
            break
    bound, ascent = relaxation.bound, relaxation.ascent
    if bound >= tracker.cutoff:
        return Visit(bound, relaxation.proof, hint)
    if blocks.is_counting:
        question = None
        if ascent and relaxation.minorant and tracker.cutoff - bound > blocks.costs.lam > 0:
            question = sure_split(blocks, node, relaxation.minorant.region)
        question = question or branch_on_blocks(blocks, node, relaxation)
        bounds = relaxation.bounds_if_used(blocks.costs.lam0)
        has_direction = question is None and any(choice.is_monotone for choice in node)
        if has_direction and (inversion := _inversion(block, node, hint, assumes_m)):
            return inversion
    elif ascent and ascent.frame.flat and is_surely_aliased(blocks, node):
        return Visit(math.inf, Dual("aliased"), hint)
    else:
        question, bounds = branch_on_order(blocks, node, relaxation), {}
        if question is None and ascent and ascent.dual.is_nearly_pure():
            # The node becomes a leaf, so an ascent that stopped early would cap the whole bound.
            again = block.solve(node, relaxation.hint, effort._replace(rounds=300, slack=0.0))
            relaxation = max(relaxation, again, key=lambda own: own.bound)
            bound, question = relaxation.bound, branch_on_order(blocks, node, relaxation)
    wants_solution |= bool(ascent and not ascent.frame.flat and ascent.dual.is_nearly_pure())
    rounded = relaxation.rounded if wants_solution or question is None else None
    visit = Visit(bound, relaxation.proof, relaxation.hint, (), bounds, rounded)
    if question is None:
        return visit._replace(obstacle=_obstacle(block, node, relaxation))
    return visit._replace(questions=[question])


def _obstacle(block: BlockBound, node: Node, relaxation: Relaxation) -> str | None:
    """What keeps a leaf's bound below its best solution, apart from rounding."""
    ascent, minorant = relaxation.ascent, relaxation.minorant
    if ascent is None and minorant is None:
        if block.blocks.dimension(node) >= block.tracker.problem.n_rows:
            return "with as many free values as rows, the loss gives this penalty no bound"
        return "the loss has no bound: the free values are too many, or rounding hides their fit"
    if any(len(node[b].states) > MAX_GROUPS for b in relaxation.undecided):
        return f"a factor of more than {MAX_GROUPS} levels has too many orders to search"
    if minorant and minorant.region.dropped.any():
        return "some rows can be separated, and the bound counts those as fitted perfectly"
    if ascent and ascent.frame.flat:
        return "some levels are aliased, and the loss says nothing of their penalty"
    if not relaxation.undecided:  # it is a plain fit
        return None
    if minorant:
        return "the data hold the fit too loosely for parabolas to follow this loss closely"
    return "the search has no question left that could raise the bound"


def _inversion(block: BlockBound, node: Node, hint: Hint, assumes_m: bool) -> Visit | None:
    """Drop a node in which all is decided, if its least-squares fit breaks a direction.

    On the way from any of its solutions to that fit the objective falls, and two bands meet. So the
    optimum with the fewest bands is in another node. Under an M the way may leave the box, so it
    has to gain.
    """
    tracker, layout = block.tracker, block.tracker.problem.layout
    relaxation = block.solve(node, Hint(hint.point, region=hint.region), None)
    if (beta := relaxation.rounded) is None:
        return None
    gaps = (
        choice.shape.direction * np.diff(beta[members[choice.leaders[choice.banding.groups]]])
        for choice, members in zip(node, block.blocks.members, strict=True)
        if choice.is_monotone and choice.shape and choice.banding
    )
    costs = block.blocks.costs
    fit = block.loss_at(relaxation, beta) + costs.ridge * beta**2 @ layout.counted
    fit += sum(node[b].least_penalty(costs) for b in block.blocks.charged)
    slip = 0.0 if assumes_m else _SLIP * (tracker.upper - tracker.floor)
    is_least = max(float(fit) - relaxation.bound, 0.0) < 0.5 * costs.lam + slip
    if is_least and any((own <= 0).any() for own in gaps):
        dual = Dual.pack("inverted", np.arange(0), beta)
        if relaxation.minorant:
            dual = dual._replace(parabolas=relaxation.minorant.pack())
        return Visit(math.inf, dual, hint, rounded=beta)
    return Visit(relaxation.bound, relaxation.proof, hint, rounded=beta)


def visit_box(box: BoxBound, node: Node, hint: Hint, wants_solution: bool) -> Visit:
    relaxation = box.solve(node, hint.point)
    if relaxation.bound >= box.tracker.cutoff:
        return Visit(relaxation.bound, relaxation.proof, hint)
    dropped = np.flatnonzero(relaxation.bound + relaxation.rises >= box.tracker.cutoff).tolist()
    bounds = {t: relaxation.bound + relaxation.rises[t] for t in dropped if not node[t].is_off}
    # The relaxed penalty lets many small values in.
    fit = box.blocks.weights * relaxation.point**2
    rounded = np.where(fit > 0.1 * fit.max(), relaxation.point, 0.0) if wants_solution else None
    questions = branch_on_box(box, node, relaxation)
    return Visit(
        relaxation.bound, relaxation.proof, Hint(relaxation.point), questions, bounds, rounded
    )
