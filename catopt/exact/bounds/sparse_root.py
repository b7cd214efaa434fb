"""Runs the sparse bound before any branching: from the ridge alone, and then with shares."""

import time
from contextlib import suppress

import numpy as np
from scipy.sparse.linalg import ArpackError

from catopt.exact.bounds.block_problem import Blocks
from catopt.exact.bounds.elimination import IllConditionedError, add_up, seconds_to_factor
from catopt.exact.bounds.sparse_bound import SparseBound, SparseRelaxation
from catopt.exact.bounds.sparse_shares import SparseShares
from catopt.exact.bounds.tangents import Tangents
from catopt.exact.budget import affords
from catopt.exact.tracker import Tracker
from catopt.model.families import Vector

# With up to so many coefficients the dense bound comes at once, and with up to `_MANY` in seconds.
_FEW, _MANY = 500, 1200
# An ascent ends when the last half of its turns, and at least so many, gained so little of the gap.
_PATIENCE, _STALLED = 6, 0.01
# New shares are tried while the last ones gained this much of the gap.
_WORTHWHILE = 0.1
# Relaxed solutions are offered at the end, and after these turns if the dense bound is far off.
_OFFERS = (0, 5, 20)


class SparseRoot:
    """It raises the tracker's bound, and offers it solutions."""

    def __init__(self, tracker: Tracker, blocks: Blocks, loss: Tangents) -> None:
        self.tracker, self._blocks, self.loss, self._root = tracker, blocks, loss, blocks.root()
        self._layout = tracker.problem.layout
        self.is_large = self._layout.size > _FEW
        #: Whether it has done, with shares, all that the dense bound could do quickly.
        self.had_shares = False
        self._best: SparseRelaxation | None = None
        self._variances = np.zeros(self._layout.size)

    def glance(self) -> None:
        """One bound, from the ridge alone."""
        if (bound := self._bound()) is not None:
            for found in bound.ascend(self._root, bound.first_hint()):
                return self._report(found)

    def ascend(self) -> None:
        """With few levels it is quicker to go on to the dense bound."""
        tracker, size = self.tracker, self._layout.size
        end = time.monotonic() + tracker.remaining * (0.8 if size > _MANY else 0.1)
        if not self.is_large or tracker.closed:
            return
        if size > _MANY and tracker.problem.family.is_least_squares:
            with suppress(IllConditionedError, ArpackError):
                self._share(end)
        # Where nearly all is aliased, shares are too slight to help.
        if not self.had_shares and (bound := self._bound()) is not None:
            self._ascend(bound, end)

    def _bound(self, shares: Vector | None = None) -> SparseBound | None:
        """None if it would say nothing that the dense bound does not, or cannot be afforded."""
        tracker = self.tracker
        if tracker.closed or not (self.is_large or self._blocks.ridges.any()):
            return None
        bound = SparseBound(tracker, self._blocks, self.loss, shares)
        order, n_free = self.loss.dense_order(bound.is_free), np.count_nonzero(bound.is_free)
        is_plain = bound.is_free.all() and (len(bound.is_free) <= _MANY or 2 * order > n_free)
        if is_plain or n_free - self._layout.n_factors >= self.loss.rows.n_rows > _FEW:
            return None
        return bound if affords(tracker, order, 5 * self._seconds(order)) else None

    def _seconds(self, order: int) -> float:
        """For a Gram matrix of this order, and its factor."""
        return self._blocks.seconds_for_gram(order) + seconds_to_factor(order)

    def _share(self, end: float) -> None:
        tracker, layout, blocks = self.tracker, self._layout, self._blocks
        sizes = np.diff(layout.starts)
        order = layout.size - int(sizes[: layout.n_factors].max(initial=0))
        # Unless one factor is large, eliminating it saves nothing.
        if order > 0.8 * layout.size or not affords(tracker, order, 20 * self._seconds(order)):
            return
        finder, gap, seconds = SparseShares(blocks), np.inf, 0.0
        importance = self._spread(np.array([self._paid(block) for block in range(len(self._root))]))
        while not tracker.closed and time.monotonic() + seconds < end:
            began = time.monotonic()
            shares = finder.find(importance, lambda: time.monotonic() > end)
            seconds = time.monotonic() - began
            if not shares.any() or (bound := self._bound(shares)) is None:
                return
            # Where the clusters are clear, the incumbent itself is the best point.
            accuracy = 0.1 * (tracker.upper - tracker.cutoff)
            self._report(
                bound.evaluate(self._root, bound.first_hint(), tracker.best.beta, accuracy)
            )
            self.had_shares |= self._ascend(bound, end)
            if not tracker.upper - tracker.unconditional < (1 - _WORTHWHILE) * gap:
                return
            # The bound's slope in a share's logarithm is the share times its level's variance.
            gap, slopes = tracker.upper - tracker.unconditional, shares * self._variances
            importance = importance / importance.sum() + slopes / (slopes.sum() or 1)

    def _paid(self, block: int) -> float:
        """What the incumbent's block pays beyond its ridge, which is what the bound could miss."""
        values, term = self.tracker.best.beta[self._blocks.members[block]], self._root[block].term
        paid = term.costs.lam * len(np.unique(values)) + term.costs.lam0 * np.count_nonzero(values)
        return paid + term.costs.lam0 or 1e-100

    def _spread(self, per_block: Vector) -> Vector:
        totals = add_up(np.array(self._blocks.terms), per_block)
        return (totals / np.diff(self._layout.starts))[self._layout.term_of]

    def _ascend(self, bound: SparseBound, end: float) -> bool:
        """Returns whether it raised the tracker's bound."""
        tracker, before, bounds = self.tracker, self._best, list[float]()
        mean, last, best = tracker.best.beta, time.monotonic(), None
        for turn, found in enumerate(
            () if tracker.closed else bound.ascend(self._root, bound.first_hint())
        ):
            self._report(found)
            best = found if best is None or found.bound > best.bound else best
            bounds.append(best.bound)
            rate = max(1 / (turn + 1), 0.1)
            mean = mean + rate * (found.minimisers - mean)
            self._variances += rate * ((found.minimisers - mean) ** 2 - self._variances)
            seconds = time.monotonic() - last
            if turn in _OFFERS and self._layout.size > _MANY:
                self._offer(found)
            gain = best.bound - bounds[max(min(turn // 2, turn - _PATIENCE), 0)]
            is_stalled = turn >= _PATIENCE and gain <= _STALLED * (tracker.upper - best.bound)
            if tracker.closed or is_stalled or (last := time.monotonic()) + seconds > end:
                break
        if best is None and not (tracker.closed or bound.shares.any()):
            tracker.note("the sparse bound was lost to rounding: columns may be nearly collinear")
        if best is not None and len(bounds) > 1:
            self._offer(best)
        return self._best is not before

    def _offer(self, found: SparseRelaxation) -> None:
        for beta in (found.iterate.point.beta, found.minimisers):
            if self.tracker.remaining > 0 and not self.tracker.closed:
                self.tracker.offer(beta)

    def _report(self, found: SparseRelaxation | None) -> None:
        if found is not None and found.bound > self.tracker.unconditional:
            self._best = found
            self.tracker.raise_root_bound(found.bound, found.proof)
