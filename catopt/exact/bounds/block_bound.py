"""The block bound at a node. It assumes nothing. docs/bounds.md derives it."""

import threading
from collections import deque
from typing import NamedTuple

import numpy as np

from catopt.exact.bounds.block_problem import Blocks
from catopt.exact.bounds.choice import Node
from catopt.exact.bounds.elimination import IllConditionedError, add_up, seconds_to_factor
from catopt.exact.bounds.frame import Frame
from catopt.exact.bounds.relaxation import Ascent, Hint, Relaxation
from catopt.exact.tracker import Tracker
from catopt.kernels.bounds.block_dual import BlockDual
from catopt.kernels.bounds.shares import Shares
from catopt.kernels.bounds.variables import Variables
from catopt.model.families import Vector
from catopt.model.objective import mean_squared_error

# The bound factorises a few dense matrices of this order.
MAX_DIMENSION = 8000
# With more values than rows the loss can be zero. Only a small problem is worth checking for that.
_SMALL = 200
_FRAME_BYTES = 200e6


class Effort(NamedTuple):
    share_steps: int
    rounds: int  # of `BlockDual.ascend`, as is `slack`
    slack: float


class BlockBound:
    """Threads may share one."""

    #: No solution's loss is below this.
    least_loss = 0.0
    #: What an open node holds for its rows.
    bytes_per_node = 0

    def __init__(self, tracker: Tracker) -> None:
        self.tracker = tracker
        self.blocks = Blocks(tracker.problem, tracker.penalty)
        self._own = threading.local()
        # Hints refer to frames weakly, so only these stay in memory.
        size = 40 * min(tracker.problem.layout.size, MAX_DIMENSION) ** 2 + 20_000
        self._frames: deque[Frame] = deque(maxlen=max(1, int(_FRAME_BYTES / size)))

    def solve(self, node: Node, hint: Hint, effort: Effort | None) -> Relaxation:
        """Bound the node. With no `effort`, every block is minimised out, as in least squares."""
        bound = sum(self._least(node).values()) + self.least_loss
        alone = Relaxation(bound, hint, self.blocks.undecided(node))
        if alone.bound >= self.tracker.cutoff:
            return alone
        try:
            return self._solve(node, alone, effort)
        except IllConditionedError:
            self.tracker.note("some columns are too nearly collinear to bound their fit")
            return alone

    def loss_at(self, relaxation: Relaxation, beta: Vector) -> float:
        """Of the solution that a relaxation with no effort rounds to."""
        return mean_squared_error(self.tracker.problem, beta)

    def _least(self, node: Node) -> dict[int, float]:
        blocks = self.blocks
        return {block: node[block].least_penalty(blocks.costs) for block in blocks.charged}

    def _is_wide(self, dimension: int) -> bool:
        return dimension >= max(_SMALL, self.tracker.problem.n_rows)

    def _solve(self, node: Node, alone: Relaxation, effort: Effort | None) -> Relaxation:
        """`alone` is the bound that leaves the loss out."""
        return self._relax(self.blocks, node, alone, effort)

    def _relax(
        self, blocks: Blocks, node: Node, alone: Relaxation, effort: Effort | None
    ) -> Relaxation:
        hint, undecided, least = alone.given, alone.undecided, self._least(node)
        frame = None if hint.frame is None or blocks is not self.blocks else hint.frame()
        if frame is None or not frame.serves(node, undecided):
            frame = self._frame(blocks, node, undecided if effort else [])
        if frame is None:
            return alone
        paid = frame.paid_by_flat(node) + sum(least[b] for b in least.keys() - frame.kept)
        paid += blocks.squares.constant
        ascent = self._ascend(frame, node, hint, paid, effort or Effort(0, 1, 0))
        if ascent is None:
            return alone
        bound = max(ascent.dual.bound + ascent.offset, alone.bound)
        return Relaxation(bound, hint, undecided, ascent)

    def _frame(self, blocks: Blocks, node: Node, undecided: list[int]) -> Frame | None:
        tracker, dimension = self.tracker, blocks.dimension(node)
        is_wide = self._is_wide(dimension)
        if is_wide and not (undecided and all(blocks.has_ridge(b, True) for b in undecided)):
            return None
        needed = 1e-7 * dimension**2 + (0 if is_wide else 5 * seconds_to_factor(dimension))
        if dimension > MAX_DIMENSION or needed > max(tracker.remaining, 0) + 0.3:
            tracker.lacked_time |= dimension <= MAX_DIMENSION
            # The same words at every node, so that the user gets one note.
            tracker.note(
                "the block bound left out the loss where the free values needed more time than "
                f"was left, or exceeded its limit of {MAX_DIMENSION:,}"
            )
            return None
        frame = Frame(blocks, node, undecided, is_wide)
        if blocks is self.blocks:
            self._frames.append(frame)
        return frame

    def _ascend(
        self, frame: Frame, node: Node, hint: Hint, paid: float, effort: Effort
    ) -> Ascent | None:
        tracker, variables = self.tracker, Variables(frame, node)
        of_entry = variables.of_entry
        weights = add_up(of_entry, frame.weights)

        def by_variable(per_entry: Vector) -> Vector:
            return add_up(of_entry, frame.weights * per_entry) / weights

        fractions, importance = np.zeros(variables.size), np.ones(variables.size)
        if hint.shares is not None and hint.importance is not None:
            fractions = by_variable(hint.shares[frame.names])
            importance = np.maximum(by_variable(hint.importance[frame.names]), 0.1)
        found = Shares(variables, frame.slack)
        if not found.start(fractions * weights):
            raise IllConditionedError
        seconds = tracker.remaining - 8 * seconds_to_factor(variables.size)
        found.improve(importance, effort.share_steps, 8 * effort.share_steps, seconds)
        shares = found.per_variable
        if not hasattr(self._own, "kernel"):
            self._own.kernel = tracker.penalty.kernel()
        start = frame.gather(hint.point)
        dual = BlockDual(self._own.kernel, variables, by_variable(start))
        if hint.atoms is not None:
            dual.load_atoms(hint.atoms)
        target = tracker.cutoff - paid + 2 * frame.rounding(start)
        tolerance = 0.02 * (tracker.upper - tracker.cutoff)
        seconds = max(tracker.remaining, 0) + 0.2
        dual.ascend(shares, target, effort.slack, tolerance, effort.rounds, seconds)
        if not np.isfinite(dual.bound):  # out of time
            return None
        offset = paid - frame.rounding(dual.point[of_entry])
        return Ascent(frame, variables, shares, importance, dual, offset)
