"""Narrows the root's region, so that its parabolas rise. docs/certificates.md derives it.

Twice the objective is (loss + ridge − tilt) + (loss + ridge + tilt + twice the other prices). A
*link* bounds the second part, which leaves a good solution only a small budget for the first.
"""

import time
from contextlib import suppress
from dataclasses import replace

import numpy as np

from catopt.exact.bounds.block_bound import AscentLimits
from catopt.exact.bounds.block_relaxation import BlockRelaxation, Hint
from catopt.exact.bounds.elimination import IllConditionedError
from catopt.exact.bounds.parabola_bound import ParabolaBound
from catopt.exact.bounds.region import Region, find_region, fit_node
from catopt.exact.proof import Dual
from catopt.exact.tracker import Tracker
from catopt.model.penalties import L0Fusion

# With fewer clusters in doubt, the tree does better.
_HOPELESS = 20
# A chain aims to leave this fraction of the gap. A bolder aim keeps its budgets too large.
_AIM = 0.6
# It ends when two links leave more than this fraction of the room under the budget.
_STALLED = 0.95
_MAX_LINKS, _LINKS_PER_REPORT = 12, 4
_LIMITS = AscentLimits(share_steps=0, rounds=30, slack=0.05)
# Newton's steps go on until they move no predictor further than this.
_NEAR = 0.5


def narrow(block: ParabolaBound, hint: Hint, deadline: float) -> None:
    """Raise the tracker's bound, from the hint of a relaxation at the root that has shares."""
    tracker = block.tracker

    def is_wanted() -> bool:
        is_hopeless = not tracker.closed and (tracker.cluster_gap or 0) > _HOPELESS
        return is_hopeless and time.monotonic() < deadline

    with suppress(IllConditionedError, TimeoutError):
        while L0Fusion.includes(type(tracker.penalty)) and is_wanted():
            chain = Chain(block, hint)
            chain.report()
            aim = tracker.upper - _AIM * (tracker.upper - tracker.unconditional)
            if not (is_wanted() and chain.reaches(min(aim, tracker.cutoff), deadline)):
                return


class Chain:
    """Ever smaller regions. It raises `TimeoutError` or `IllConditionedError` if it is stuck."""

    def __init__(self, block: ParabolaBound, hint: Hint) -> None:
        assert hint.region is not None
        self._block, self._hint, self.links = block, hint, list[Dual]()
        tracker, loss, first = block.tracker, block.loss, hint.region
        paid = sum(own.least_penalty for own in first.node)
        self.region = replace(first, outside=first.ceiling(paid))
        self._point = block.tangent_at(first, hint.point)
        self._limits = _LIMITS._replace(unshared=block.ridged())
        # The tilts leave out the slopes that balance the ridge, or it would move each centre.
        self._plain = first.inside(None)
        self._balancing = loss.slopes(self._plain) * ~first.dropped
        self._ridge = float(first.centre.beta**2 @ block.blocks.ridges)
        self._room = first.budget - loss.total(self._plain) - self._ridge
        # This tracker only tells the links' ascents how much time and accuracy they have.
        twice = replace(
            tracker.best, penalty=tracker.penalty.scaled(2), objective=2 * tracker.upper
        )
        now = time.monotonic()
        self._dear = ParabolaBound(
            Tracker(tracker.problem, twice, tracker.gap, tracker.remaining, now)
        )

    def reaches(self, aim: float, deadline: float) -> bool:
        """Add links until the bound is `aim`, or until they or the time give out."""
        rooms = [np.inf, self._room]
        for count in range(1, _MAX_LINKS + 1):
            began = time.monotonic()
            self.add_link(aim)
            rooms.append(self._room)
            now = time.monotonic()
            is_last = self._room > _STALLED * rooms[-3] or now + 2 * (now - began) > deadline
            if self.links and (is_last or count % _LINKS_PER_REPORT == 0) and self.report() >= aim:
                return True
            if is_last:
                break
        return False

    def report(self) -> float:
        """Give the tracker the bound within the latest region."""
        self._steer(self._block, self.region, self.region)
        found = self._bound(self._block, self.region)
        assert found.proof is not None
        proof = found.proof._replace(links=tuple(self.links))
        self._block.tracker.raise_root_bound(found.bound, proof)
        return found.bound

    def add_link(self, aim: float) -> None:
        """Narrow the region to one that still holds each solution below `aim`."""
        block, loss, kept = self._block, self._block.loss, ~self.region.dropped
        tracker, gap = block.tracker, block.tracker.upper - aim
        dear = replace(self.region, node=self._dear.blocks.root(), outside=np.inf)
        # The best tilts are the slopes at the link's own solution, where the loss counts twice.
        doubled = loss.tilted(-self._balancing * kept, self._plain, self._ridge, times=2)
        self._steer(self._dear, dear, replace(dear, loss=doubled))
        eta = dear.inside(self._point)
        tilts = (loss.slopes(eta) - self._balancing) * kept

        def is_late() -> bool:
            return tracker.remaining < 0

        rest, root = loss.tilted(-tilts, eta), self.region.node
        centre, least = fit_node(block.blocks, rest, root, self._point, 0.01 * gap, is_late)
        link = self._bound(self._dear, replace(dear, loss=loss.tilted(tilts, eta, least)))
        room = max(2 * aim - link.bound, 0.01 * gap) + 4 * rest.rounding
        if room < self._room:
            guess = Region(rest, root, centre, least + room, self.region.codes)
            found = find_region(block.blocks, guess, 1e-5 * gap, is_late)
            if (found.dropped & kept).any():  # a tilted row has no infimum to count as
                raise IllConditionedError
            assert link.proof is not None
            self.links.append(link.proof)
            self.region = replace(found, loss=loss, outside=min(aim, self.region.ceiling(0)))
            self._room = room

    def _steer(self, bound: ParabolaBound, region: Region, model: Region) -> None:
        """Improve the shares, and only then the tangent, which suits no smaller ones."""
        shared = self._under(bound, region, self._limits._replace(share_steps=1)).hint
        hint = self._hint._replace(shares=shared.shares, weights=shared.weights)
        self._point, _, self._hint = bound.newton_steps(
            model, self._point, self._alone(hint), hint, self._limits, _NEAR
        )

    def _bound(self, bound: ParabolaBound, region: Region) -> BlockRelaxation:
        """At a tangent that has been steered, the mixture also shows which shares matter."""
        found = self._under(bound, region, self._limits)
        self._hint = self._hint._replace(importance=found.hint.importance)
        return found

    def _under(self, bound: ParabolaBound, region: Region, limits: AscentLimits) -> BlockRelaxation:
        found = bound.under(region, self._point, self._alone(self._hint), limits)
        if found.ascent is None:
            raise TimeoutError
        return found

    def _alone(self, hint: Hint) -> BlockRelaxation:
        """A tilted loss has no floor to fall back on."""
        return BlockRelaxation(-np.inf, hint, self._block.blocks.undecided(self.region.node))
