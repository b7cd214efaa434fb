"""The block bound at a node. Unlike the box bound it needs no M. docs/bounds.md derives it."""

import threading
from collections import deque
from typing import NamedTuple

import numpy as np

from catopt.exact.bounds.block_problem import Blocks
from catopt.exact.bounds.block_relaxation import Ascent, BlockRelaxation, Hint
from catopt.exact.bounds.elimination import IllConditionedError, add_up, seconds_to_factor
from catopt.exact.bounds.frame import Frame
from catopt.exact.budget import MAX_ORDER, affords
from catopt.exact.tracker import Tracker
from catopt.exact.tree.choice import Node
from catopt.exact.tree.plugins import NodeBound
from catopt.kernels.bounds.block_dual import BlockDual
from catopt.kernels.bounds.shares import Shares
from catopt.kernels.bounds.variables import Variables
from catopt.model.families import Mask, Vector
from catopt.model.objective import mean_squared_error

# With as many free values as rows, the fit is usually perfect and the loss bounds nothing. Below
# this many values, it is cheap enough to try anyway.
_SMALL = 200
_FRAME_BYTES = 200e6
# With more free values, a node affords no step on the shares, and only one tangent.
LARGE = 600
_RETRIES = 4


class AscentLimits(NamedTuple):
    """How much work goes into the shares, and into the tangent point."""

    share_steps: int
    rounds: int  # of `BlockDual.ascend`, as is `slack`
    slack: float
    #: Coefficients that do with their ridge, since shares take time cubic in their number.
    unshared: Mask | None = None


class BlockBound(NodeBound):
    """Bounds a node one factor at a time. Several threads may use the same instance."""

    #: No solution's loss is below this.
    least_loss = 0.0

    def __init__(self, tracker: Tracker) -> None:
        self.tracker = tracker
        self.blocks = Blocks(tracker.problem, tracker.penalty)
        self._own = threading.local()
        # Hints refer to frames weakly, so only these stay in memory.
        size = 40 * min(tracker.problem.layout.size, MAX_ORDER) ** 2 + 20_000
        self._frames: deque[Frame] = deque(maxlen=max(1, int(_FRAME_BYTES / size)))

    def first_hint(self) -> Hint:
        return Hint(self.tracker.best.beta)

    def gains_from(self, before: Node, after: Node) -> bool:
        """With fewer free values each gets a larger share, so a new bound may be higher."""
        return self.blocks.dimension(after) < 0.9 * self.blocks.dimension(before)

    def seconds_to_start(self, dimension: int) -> float:
        """A cautious guess at the work that cannot be cut short."""
        return self._seconds_for_frame(dimension)

    def ridged(self) -> Mask | None:
        """The coefficients that a first attempt may leave `unshared`."""
        return None

    def limits_at(self, node: Node) -> AscentLimits:
        share_steps = 2 if self.blocks.dimension(node) <= LARGE else 0
        return AscentLimits(share_steps, rounds=40, slack=0.15)

    def relax(self, node: Node, hint: Hint, inherited: float) -> BlockRelaxation:
        tracker, limits = self.tracker, self.limits_at(node)
        best = self.solve(node, hint, limits)
        is_ordering = any(0 < len(choice.chain) < len(choice.states) for choice in node)
        for _ in range(_RETRIES if limits.share_steps and not is_ordering else 0):
            # A bound well below the parent's means that the inherited shares suit this node badly.
            # Each retry improves them.
            gap = tracker.cutoff - best.bound
            if best.ascent is None or gap <= 1.1 * (tracker.cutoff - inherited):
                break
            again = self.solve(node, best.hint, limits)
            best = max(best, again, key=lambda own: own.bound)
            if tracker.cutoff - again.bound > 0.9 * gap:
                break
        return best

    def solve(self, node: Node, hint: Hint, limits: AscentLimits | None) -> BlockRelaxation:
        """Bound the node. With no `limits`, every block is minimised out, as in least squares."""
        bound = sum(self._least(node).values()) + self.least_loss
        alone = BlockRelaxation(bound, hint, self.blocks.undecided(node))
        if alone.bound >= self.tracker.cutoff:
            return alone
        try:
            return self._solve(node, alone, limits)
        except IllConditionedError:
            self.tracker.note("some columns are too nearly collinear to bound their fit")
            return alone

    def obstacle(self, node: Node, relaxation: BlockRelaxation) -> str | None:
        """What keeps a leaf's bound below its best solution, other than rounding."""
        ascent, minorant = relaxation.ascent, relaxation.minorant
        if ascent is None and minorant is None:
            if self.blocks.dimension(node) >= self.tracker.problem.n_rows:
                return "with as many free values as rows, the loss gives this penalty no bound"
            return (
                "the loss has no bound: the free values are too many, or rounding hides their fit"
            )
        if minorant and minorant.region.dropped.any():
            return "some rows can be separated, and the bound counts those as fitted perfectly"
        if ascent and ascent.frame.flat:
            return "some levels are aliased, and the loss says nothing of their penalty"
        if not relaxation.undecided:  # it is a plain fit
            return None
        if minorant:
            return "the data hold the fit too loosely for parabolas to follow this loss closely"
        return "the search has no question left that could raise the bound"

    def loss_at(self, relaxation: BlockRelaxation, beta: Vector) -> float:
        """The loss at `beta`, the plain fit that `solve` gave when it had no `limits`."""
        return mean_squared_error(self.tracker.problem, beta)

    def _least(self, node: Node) -> dict[int, float]:
        return {block: node[block].least_penalty for block in self.blocks.charged}

    def _is_wide(self, dimension: int) -> bool:
        return dimension >= max(_SMALL, self.tracker.problem.n_rows)

    def _seconds_for_frame(self, dimension: int) -> float:
        factorising = 0 if self._is_wide(dimension) else 5 * seconds_to_factor(dimension)
        return 1e-7 * dimension**2 + factorising + self.blocks.seconds_for_gram(dimension)

    def _solve(
        self, node: Node, alone: BlockRelaxation, limits: AscentLimits | None
    ) -> BlockRelaxation:
        """`alone` is the bound that leaves the loss out."""
        return self._relax(self.blocks, node, alone, limits)

    def _relax(
        self, blocks: Blocks, node: Node, alone: BlockRelaxation, limits: AscentLimits | None
    ) -> BlockRelaxation:
        hint, undecided, least = alone.given, alone.undecided, self._least(node)
        frame = None if hint.frame is None or blocks is not self.blocks else hint.frame()
        if frame is None or not frame.serves(node, undecided):
            unshared = limits.unshared if limits else None
            frame = self._frame(blocks, node, undecided if limits else [], unshared)
        if frame is None:
            return alone
        paid = frame.paid_by_flat(node) + sum(least[b] for b in least.keys() - frame.kept)
        paid += blocks.squares.constant
        ascent = self._ascend(frame, node, hint, paid, limits or AscentLimits(0, 1, 0))
        if ascent is None:
            return alone
        bound = max(ascent.dual.bound + ascent.offset, alone.bound)
        return BlockRelaxation(bound, hint, undecided, ascent)

    def _frame(
        self, blocks: Blocks, node: Node, undecided: list[int], unshared: Mask | None
    ) -> Frame | None:
        dimension = blocks.dimension(node)
        is_wide = self._is_wide(dimension)
        if is_wide and not any(blocks.has_ridge(block, True) for block in undecided):
            return None
        if not affords(self.tracker, dimension, self._seconds_for_frame(dimension)):
            return None
        frame = Frame(blocks, node, undecided, is_wide, unshared=unshared)
        if blocks is self.blocks:
            self._frames.append(frame)
        return frame

    def _ascend(
        self, frame: Frame, node: Node, hint: Hint, paid: float, limits: AscentLimits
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
        found.improve(importance, limits.share_steps, 8 * limits.share_steps, seconds)
        shares = found.per_variable
        if not hasattr(self._own, "kernel"):
            self._own.kernel = tracker.penalty.kernel_for(tracker.problem.layout)
        start = frame.gather(hint.point)
        dual = BlockDual(self._own.kernel, variables, by_variable(start))
        if hint.atoms is not None:
            dual.load_atoms(hint.atoms)
        target = tracker.cutoff - paid + 2 * frame.rounding(start)
        tolerance = 0.02 * (tracker.upper - tracker.cutoff)
        seconds = max(tracker.remaining, 0) + 0.2
        dual.ascend(shares, target, limits.slack, tolerance, limits.rounds, seconds)
        if not np.isfinite(dual.bound):  # out of time
            return None
        offset = paid - frame.rounding(dual.point[of_entry])
        return Ascent(frame, variables, shares, importance, dual, offset, self.blocks.penalties)
