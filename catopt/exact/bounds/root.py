"""The block bound before any branching, and what it proves about the optimum."""

import time

import numpy as np
from numpy.typing import NDArray

from catopt.exact.bounds.block_bound import BlockBound, Effort
from catopt.exact.bounds.choice import FREE, NONZERO
from catopt.exact.bounds.frame import FACTOR
from catopt.exact.bounds.parabola_bound import ParabolaBound
from catopt.exact.bounds.relaxation import Hint, Relaxation
from catopt.exact.proof import Evidence, ProofTree, Step
from catopt.exact.tracker import Tracker

# The first, cheapest attempt often closes the gap. Each later one starts from better shares.
_GLANCE, _QUICK, _THOROUGH = Effort(0, 1, 0), Effort(4, 60, 0.03), Effort(6, 300, 0.003)
_MAX_LEVELS_FIXED = 200


def block_bound_for(tracker: Tracker) -> BlockBound:
    return (BlockBound if tracker.problem.family.is_least_squares else ParabolaBound)(tracker)


def bound_root(block: BlockBound, deadline: float, thorough: bool) -> Relaxation:
    """Raise the tracker's bound as far as the root allows, and leave the proof with it."""
    tracker, root = block.tracker, block.blocks.root()
    hint, best = Hint(tracker.best.beta), Relaxation(-np.inf, Hint(tracker.best.beta), [])
    for effort in [_GLANCE, *[_QUICK] * 6, *[_THOROUGH] * (6 * thorough)]:
        relaxation = block.solve(root, hint, effort)
        if relaxation.bound > best.bound:
            best = relaxation
            _report(block, best)
        if (rounded := relaxation.rounded) is not None and not tracker.closed:
            tracker.offer(rounded)
        ascent = relaxation.ascent
        if tracker.closed or time.monotonic() > deadline or not (ascent and ascent.frame.parts):
            break
        hint = relaxation.hint
        if effort is _GLANCE:
            hint = Hint(tracker.best.beta, frame=hint.frame, region=hint.region)
    if not tracker.closed and best.ascent and not best.ascent.frame.is_curved.all():
        # Under a slight ridge alone, an ascent that is cut short can end below least squares.
        _report(block, block.solve(root, Hint(hint.point), None))
    if best.hint.shares is not None and not best.minorant:
        tracker.tangent = best.hint.point, best.hint.shares * block.blocks.weights
    return best


def _report(block: BlockBound, relaxation: Relaxation) -> None:
    tracker = block.tracker
    tree = ProofTree(Evidence(relaxation.bound, Step(), relaxation.proof))
    tracker.raise_bound(relaxation.bound, None, tree)
    tracker.root_bound = max(tracker.root_bound, relaxation.bound)


def zero_in_better_optima(block: BlockBound) -> NDArray[np.bool_]:
    """The coefficients that are zero in every optimum that beats the incumbent."""
    tracker, blocks, root = block.tracker, block.blocks, block.blocks.root()
    relaxation = bound_root(block, time.monotonic() + 0.2 * tracker.remaining, thorough=False)
    fixed = np.zeros(len(blocks.weights), dtype=np.bool_)
    if tracker.closed or (ascent := relaxation.ascent) is None:
        return fixed
    for index, bound in relaxation.bounds_if_used(blocks.costs.lam0).items():
        members = blocks.members[index]
        fixed[members] = bound >= tracker.upper and not tracker.best.beta[members].any()
    frame = ascent.frame
    entries = [
        entry
        for part in frame.parts
        if part.kind == FACTOR and blocks.costs.lam0 > 0
        for entry in range(part.first, part.end)[:_MAX_LEVELS_FIXED]
        if root[part.block].level_states[frame.levels[entry]] == FREE
        and not (fixed[frame.names[entry]] or tracker.best.beta[frame.names[entry]])
    ]
    # At the root each entry is one level, and one variable.
    bounds = np.array(ascent.dual.bounds_if_state(entries, NONZERO)) + ascent.offset
    fixed[frame.names[entries]] = bounds > tracker.upper
    return fixed
