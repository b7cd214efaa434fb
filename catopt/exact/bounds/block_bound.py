"""The block bound at a node. It assumes nothing. docs/certificates.md derives it."""

import numpy as np

from catopt.exact.bounds.block_problem import Blocks
from catopt.exact.bounds.choice import Node
from catopt.exact.bounds.elimination import IllConditionedError
from catopt.exact.bounds.relaxation import Hint, Relaxation
from catopt.exact.bounds.shares import seconds_to_factor
from catopt.exact.bounds.split import CurvatureSplit
from catopt.exact.tracker import Tracker
from catopt.kernels.bounds.block_dual import BlockDual
from catopt.model.families import Vector

# The bound factorises a few dense matrices of this order.
MAX_DIMENSION = 8000
# With more values than rows the loss can be zero. Only a small problem is worth checking for that.
_SMALL = 200


class BlockBound:
    def __init__(self, tracker: Tracker) -> None:
        self.tracker = tracker
        self.blocks = Blocks(tracker.problem, tracker.penalty)
        self._kernel = tracker.penalty.kernel()

    def solve(
        self, node: Node, hint: Hint, share_steps: int, slack: float, rounds: int
    ) -> Relaxation:
        """Bound the node. `slack` and `rounds` are as in `BlockDual.ascend`."""
        blocks, tracker = self.blocks, self.tracker
        least = {
            b: c.least_penalty(blocks.costs) for b, c in enumerate(node) if blocks.penalized[b]
        }
        undecided = [block for block in least if not node[block].is_decided(blocks.costs)]
        penalty_alone = Relaxation(sum(least.values()), Hint(hint.point), undecided)

        dimension = blocks.dimension(node)
        is_wide = dimension >= max(_SMALL, tracker.problem.n_rows)
        if penalty_alone.bound >= tracker.cutoff:
            return penalty_alone
        if is_wide and not (undecided and all(map(blocks.has_ridge, undecided))):
            return penalty_alone
        needed = 1e-7 * dimension**2 + (0 if is_wide else 5 * seconds_to_factor(dimension))
        if dimension > MAX_DIMENSION or needed > max(tracker.remaining, 0) + 0.3:
            tracker.lacked_time |= dimension <= MAX_DIMENSION
            # The same words at every node, so that the user gets one note.
            tracker.note(
                "the block bound left out the loss where the free values needed more time than "
                f"was left, or exceeded its limit of {MAX_DIMENSION:,}"
            )
            return penalty_alone
        try:
            split = CurvatureSplit(blocks, node, undecided, is_wide)
            shares = split.shares(hint, share_steps, tracker.deadline)
        except IllConditionedError:
            tracker.note("some columns are too nearly collinear to bound their fit")
            return penalty_alone
        paid = sum(cost for block, cost in least.items() if block not in split.kept)
        relaxation = self._ascend(node, split, shares, hint, paid, slack, rounds)
        relaxation.bound = max(relaxation.bound, penalty_alone.bound)
        return relaxation

    def _ascend(
        self,
        node: Node,
        split: CurvatureSplit,
        shares: Vector,
        hint: Hint,
        paid: float,
        slack: float,
        rounds: int,
    ) -> Relaxation:
        tracker, choices = self.tracker, [node[block] for block in split.kept]
        dual = BlockDual(
            self._kernel,
            *split.quadratic(shares),
            np.concatenate([np.zeros(0), *(choice.sizes for choice in choices)]),
            np.concatenate([np.zeros(0, np.int8), *(choice.states for choice in choices)]),
            [
                (len(c.states), c.is_factor, c.is_factor and c.is_on, sorted(c.apart))
                for c in choices
            ],
        )
        start = split.gather(hint.point)
        target = tracker.cutoff - paid + 2 * split.rounding(start)
        tolerance = 0.02 * (tracker.upper - tracker.cutoff)
        point = dual.ascend(
            start, target, slack, tolerance, rounds, max(tracker.remaining, 0) + 0.2
        )
        mixtures = dict(zip(split.kept, dual.mixtures(), strict=True))
        if not all(len(weights) for weights, _ in mixtures.values()):  # out of time
            return Relaxation(-np.inf, hint)

        spread, importance = {}, np.zeros(len(node))
        for block, (weights, atoms) in mixtures.items():
            spread[block] = split.variance(block, weights, atoms)
            importance[block] = shares[block] * spread[block]
        # The bound rises with a block's share in proportion to the variance of its mixture.
        importance = 0.1 + importance * len(mixtures) / (importance.sum() or 1)
        if hint.importance is not None:
            importance = 0.5 * (importance + hint.importance)
        heaviest = [atoms[weights.argmax()] for weights, atoms in mixtures.values()]
        offset = paid - split.rounding(point)
        return Relaxation(
            dual.bound + offset,
            Hint(split.scatter(point), shares, importance),
            split.flat,
            mixtures,
            spread,
            split.scatter(np.concatenate([np.zeros(0), *heaviest])),
            dual,
            offset,
        )
