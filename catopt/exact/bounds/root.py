"""The block bound before any branching, and what it proves about the optimum."""

import time

import numpy as np
from numpy.typing import NDArray

from catopt.exact.bounds.block_bound import BlockBound
from catopt.exact.bounds.choice import FREE, NONZERO
from catopt.exact.bounds.relaxation import Hint, Relaxation

# (steps on the shares, rounds of ascent). The first, cheapest attempt often closes the gap.
_ATTEMPTS = ((0, 1), (30, 60), (12, 100), (12, 150), (12, 300))


def bound_root(block: BlockBound, deadline: float, thorough: bool) -> Relaxation:
    """Raise the tracker's bound as far as the root allows, and leave the proof with it."""
    tracker, root = block.tracker, block.blocks.root()
    hint, best = Hint(tracker.best.beta), None
    for steps, rounds in _ATTEMPTS if thorough else _ATTEMPTS[:3]:
        upper = tracker.upper
        relaxation = block.solve(root, hint, steps, 0.003 if thorough else 0.03, rounds)
        if best is None or relaxation.bound > best.bound:
            best = relaxation
            tracker.proof = best.proof()
            tracker.raise_bound(best.bound)
            tracker.root_bound = tracker.unconditional
        if relaxation.rounded is not None and not tracker.closed:
            tracker.offer(relaxation.rounded)
        if tracker.closed or time.monotonic() > deadline or not relaxation.mixtures:
            break
        hint = relaxation.hint if steps else Hint(relaxation.hint.point)
        if tracker.upper < upper or not steps:
            hint = hint._replace(point=tracker.best.beta)
    assert best is not None
    return best


def zero_in_better_optima(block: BlockBound) -> NDArray[np.bool_]:
    """The coefficients that are zero in every optimum that beats the incumbent."""
    tracker, blocks, root = block.tracker, block.blocks, block.blocks.root()
    relaxation = bound_root(block, time.monotonic() + 0.2 * tracker.remaining, thorough=False)
    fixed = np.zeros(len(blocks.weights), dtype=np.bool_)
    if tracker.closed:
        return fixed
    unused = [b for b in relaxation.mixtures if not tracker.best.beta[blocks.members[b]].any()]
    bounds = relaxation.bounds_if([(b, -1, blocks.costs.lam0) for b in unused])
    for index, bound in zip(unused, bounds, strict=True):
        fixed[blocks.members[index]] = bound > tracker.upper
    if blocks.costs.lam0 > 0:
        levels = [
            (b, k, NONZERO)
            for b in relaxation.mixtures
            for k, member in enumerate(blocks.members[b][:200])
            if root[b].is_factor
            and root[b].states[k] == FREE
            and not (fixed[member] or tracker.best.beta[member])
        ]
        for (b, k, _), bound in zip(levels, relaxation.bounds_if([*levels]), strict=True):
            fixed[blocks.members[b][k]] = bound > tracker.upper
    return fixed
