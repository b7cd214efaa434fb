"""The block bound before any branching, and what it proves about the optimum."""

import time
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from catopt.exact.bounds.block_bound import AscentLimits, BlockBound
from catopt.exact.bounds.block_relaxation import BlockRelaxation, Hint, Tangent
from catopt.exact.bounds.frame import FACTOR
from catopt.exact.bounds.narrowing import narrow
from catopt.exact.bounds.parabola_bound import ParabolaBound
from catopt.exact.bounds.sparse_root import SparseRoot
from catopt.exact.bounds.tangents import Tangents
from catopt.exact.tracker import Tracker
from catopt.exact.tree.choice import FREE, NONZERO

# The first, cheapest attempt often closes the gap. Each later one starts from better shares.
_GLANCE, _QUICK, _THOROUGH = (
    AscentLimits(0, 1, 0),
    AscentLimits(4, 60, 0.03),
    AscentLimits(6, 300, 0.003),
)
# Up to this turn, levels with a strong ridge get no share. It is the first with a good tangent.
_EARLY = 2
_MAX_LEVELS_FIXED = 200


def block_bound_for(tracker: Tracker) -> BlockBound:
    return (BlockBound if tracker.problem.family.is_least_squares else ParabolaBound)(tracker)


def sparse_root_for(block: BlockBound) -> SparseRoot:
    likelihood = block.loss if isinstance(block, ParabolaBound) else None
    return SparseRoot(block.tracker, block.blocks, Tangents(block.blocks, likelihood))


def bound_root(
    block: BlockBound,
    deadline: float,
    thorough: bool,
    on_rise: Callable[[BlockRelaxation], None] = lambda relaxation: None,
) -> Hint:
    """Raise the tracker's bound as far as the root allows, and leave the proof with it.

    A relaxation holds a dozen dense matrices, so none is kept while the next is made.
    """
    tracker, root = block.tracker, block.blocks.root()
    hint = best = Hint(tracker.best.beta)
    behind, bound, leans_on_ridge = tracker.upper - tracker.unconditional, -np.inf, False
    ridged = block.ridged()
    for turn, limits in enumerate([_GLANCE, *[_QUICK] * 6, *[_THOROUGH] * (6 * thorough)]):
        found = block.solve(root, hint, limits._replace(unshared=None if turn > _EARLY else ridged))
        if found.bound > bound:
            bound, best = found.bound, found.hint
            leans_on_ridge = found.ascent is not None and not found.ascent.frame.is_curved.all()
            tracker.raise_root_bound(bound, found.proof)
            on_rise(found)
        is_poor = tracker.upper - found.bound > 3 * behind
        if (rounded := found.rounded) is not None and not (tracker.closed or is_poor):
            tracker.offer(rounded)
        has_parts = found.ascent is not None and bool(found.ascent.frame.parts)
        hint = found.hint
        del found
        if has_parts and turn == _EARLY and isinstance(block, ParabolaBound):
            narrow(block, hint, deadline)
        if tracker.closed or time.monotonic() > deadline or not has_parts:
            break
        if limits is _GLANCE:
            hint = Hint(tracker.best.beta, frame=hint.frame, region=hint.region)
    if not tracker.closed and leans_on_ridge:
        # Where a slight ridge is the only curvature, an unfinished ascent can give less than the
        # plain least-squares bound, so try that too.
        plain = block.solve(root, Hint(hint.point), None)
        tracker.raise_root_bound(plain.bound, plain.proof)
    return best


def best_at_root(block: BlockBound, deadline: float, thorough: bool) -> BlockRelaxation:
    best: deque[BlockRelaxation] = deque(maxlen=1)
    bound_root(block, deadline, thorough, best.append)
    return best.pop()


class Presolve(NamedTuple):
    """What the block bound can tell a MIP."""

    fixed: NDArray[np.bool_]  # coefficients that are zero in every optimum that beats the incumbent
    tangent: Tangent | None = None


def presolve(block: BlockBound) -> Presolve:
    tracker, blocks, root = block.tracker, block.blocks, block.blocks.root()
    sparse_root_for(block).glance()
    relaxation = best_at_root(block, time.monotonic() + 0.2 * tracker.remaining, thorough=False)
    fixed = np.zeros(len(blocks.weights), dtype=np.bool_)
    if tracker.closed or (ascent := relaxation.ascent) is None:
        return Presolve(fixed, relaxation.tangent)
    for index, bound in relaxation.bounds_if_used().items():
        members = blocks.members[index]
        fixed[members] = bound >= tracker.upper and not tracker.best.beta[members].any()
    frame = ascent.frame
    entries = [
        entry
        for part in frame.parts
        if part.kind == FACTOR and root[part.block].term.costs.lam0 > 0
        for entry in range(part.first, part.end)[:_MAX_LEVELS_FIXED]
        if root[part.block].level_states[frame.levels[entry]] == FREE
        and not (fixed[frame.names[entry]] or tracker.best.beta[frame.names[entry]])
    ]
    # At the root each entry is one level, and one variable.
    bounds = np.array(ascent.dual.bounds_if_state(entries, NONZERO)) + ascent.offset
    fixed[frame.names[entries]] = bounds > tracker.upper
    return Presolve(fixed, relaxation.tangent)
