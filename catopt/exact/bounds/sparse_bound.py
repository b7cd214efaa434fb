"""The block bound for very many levels, from passes over the rows. docs/bounds.md derives it."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from catopt.exact.bounds.block_problem import Blocks
from catopt.exact.bounds.elimination import IllConditionedError, add_up
from catopt.exact.bounds.tangents import Tangents
from catopt.exact.proof import Dual
from catopt.exact.tracker import Tracker
from catopt.exact.tree.choice import Choice, Node
from catopt.exact.tree.plugins import NodeBound, Relaxation
from catopt.model.families import Mask, Vector
from catopt.model.newton import Coefficients

# A ridge below this fraction of its term's curvature is too slight to compute with.
_LEAST_RIDGE = 1e-9
# The fractions of the gap that may be lost to an unfinished fit, and to the search over the shift.
_FIT_SLACK, _SHIFT_SLACK = 0.005, 0.03
_TURNS_AT_A_NODE = 4


class Iterate(NamedTuple):
    """The point minimises the loss and the ridge, with tilts·β in place of the other prices."""

    point: Coefficients
    tilts: Vector


@dataclass
class SparseRelaxation(Relaxation):
    iterate: Iterate
    minimisers: Vector  # of each block's part, and the point's own values where those are free
    is_kept: Mask
    shares: Vector

    @cached_property
    def hint(self) -> Iterate:
        return self.iterate

    @property
    def proof(self) -> Dual:
        names, (beta, intercept) = np.flatnonzero(self.is_kept), self.iterate.point
        return Dual.pack("sparse", names, self.shares[names], np.append(intercept, beta))

    @property
    def rounded(self) -> Vector:
        return self.minimisers


class SparseBound(NodeBound):
    """A coefficient with no ridge and no share is *free*: it is minimised out, and pays nothing."""

    def __init__(
        self, tracker: Tracker, blocks: Blocks, loss: Tangents, shares: Vector | None = None
    ) -> None:
        self.tracker, self.blocks, self.loss = tracker, blocks, loss
        self.shares = np.zeros(len(blocks.weights)) if shares is None else shares
        self._layout, self._start = blocks.problem.layout, loss.start(tracker.best.beta)
        curvatures, terms = loss.curvatures(self._start), self._layout.term_of
        is_felt = blocks.ridges > _LEAST_RIDGE * add_up(terms, curvatures)[terms]
        self._ridges = blocks.ridges * (is_felt & (blocks.weights > 0))
        if not blocks.takes_subsets:  # a factor with a free level must be free as a whole
            is_whole = (add_up(terms, 1.0 * (self._ridges + self.shares == 0)) == 0)[terms]
            self._ridges, self.shares = self._ridges * is_whole, self.shares * is_whole
        self._bends = self._ridges + self.shares
        self.is_free, is_kept = self._bends == 0, self._bends > 0
        # An error e in a slope costs the bound e²/(4·bend). Correcting a free one moves the others.
        worst = (curvatures[is_kept] / self._bends[is_kept]).max(initial=1)
        self._dearness = 0.25 / np.where(is_kept, self._bends, curvatures / worst + 1e-100)

    def first_hint(self) -> Iterate:
        return Iterate(self._start, np.zeros(len(self.shares)))

    def relax(self, node: Node, hint: Iterate, inherited: float) -> Relaxation:
        found: list[Relaxation] = [Relaxation(sum(own.least_penalty for own in node), hint)]
        found += itertools.islice(self.ascend(node, hint), _TURNS_AT_A_NODE)
        return max(found, key=lambda own: own.bound)

    def ascend(self, node: Node, start: Iterate) -> Iterator[SparseRelaxation]:
        """Each turn gives a bound, though not always a higher one. Ends if rounding forbids one.

        The tilts push the point towards the blocks' minimisers, in ever shorter steps.
        """
        tracker, (point, tilts), near = self.tracker, start, self.tracker.best.beta
        paid = tracker.upper - tracker.best.loss - tracker.floor
        gap = min(tracker.upper - tracker.unconditional, max(paid, tracker.upper - tracker.cutoff))
        for turn in itertools.count():
            gap = max(gap, tracker.upper - tracker.cutoff, 1e-100)
            dearness = self._dearness / (_FIT_SLACK * gap)
            point = self.loss.minimise(
                point, self._ridges, tilts, dearness, lambda: tracker.remaining < 0
            )
            found = self.evaluate(node, Iterate(point, tilts), near, _SHIFT_SLACK * gap)
            if found is None:
                return
            yield found
            gap, near = min(gap, tracker.upper - found.bound), found.minimisers
            pulls = self._bends * self._centred(point.beta - near, self._bends)
            tilts = tilts + 1.4 / (1 + turn / 3) * pulls

    def evaluate(
        self, node: Node, iterate: Iterate, near: Vector, tolerance: float
    ) -> SparseRelaxation | None:
        """The bound at any point. Validity lives here, and in the plane and the shares."""
        x, blocks = iterate.point.beta, self.blocks
        try:
            plane = self.loss.plane(iterate.point, self.is_free)
        except IllConditionedError:
            return None
        centred, minimisers = self._centred(x, self.shares), x.copy()
        linear = self.shares * centred - plane.slopes / 2
        bound = plane.height + float(self.shares @ centred**2)
        lengths = np.sqrt(add_up(self._layout.term_of, blocks.weights * x**2))
        if self.shares.any():  # the slopes must then be those at x, whatever rounding did to it
            bound -= blocks.noise * (lengths.sum() + abs(iterate.point.intercept)) ** 2
        for block in blocks.charged:
            own, choice = blocks.members[block], node[block]
            if choice.is_off or self.is_free[own].all():
                bound += choice.least_penalty
                minimisers[own] *= not choice.is_off
                continue
            columns = ~self.is_free[own], self.shares[own], linear[own], near[own]
            least, values = self._minimum(choice, *columns, tolerance * len(own) / len(x))
            bound += least
            minimisers[own] = np.where(np.isnan(values), x[own], values)
        if not np.isfinite(bound):
            return None
        return SparseRelaxation(bound, iterate, iterate, minimisers, ~self.is_free, self.shares)

    def _centred(self, values: Vector, weights: Vector) -> Vector:
        """Less each factor's weighted mean."""
        terms = self._layout.term_of
        totals = add_up(terms, weights)
        means = add_up(terms, weights * values) / np.where(totals > 0, totals, 1)
        means[self._layout.n_factors :] = 0
        return values - means[terms]

    def _minimum(
        self,
        choice: Choice,
        is_kept: Mask,
        shares: Vector,
        linear: Vector,
        near: Vector,
        tolerance: float,
    ) -> tuple[float, Vector]:
        """A lower bound on the block's part, and its levels' best values. Free ones are NaN."""
        groups, kernel = choice.groups, choice.term.new_kernel()
        if not choice.is_factor:
            value, paid = kernel.solve_scalar(shares[0], linear[0])
            return value * (shares[0] * value - 2 * linear[0]) + paid, np.array([value])
        is_kept = add_up(groups, 1.0 * is_kept) > 0
        shares, linear, near = (add_up(groups, own)[is_kept] for own in (shares, linear, near))
        entries, sizes = np.where(is_kept, np.cumsum(is_kept) - 1, -1), choice.sizes[is_kept]
        if len(sizes) < 2:
            return choice.least_penalty, np.full(len(groups), np.nan)
        if choice.term.has_shape:
            kernel.keep_to(choice.runs(entries))
        linear[shares.argmax()] -= linear.sum()
        least, values, _ = kernel.solve(
            shares,
            linear,
            sizes,
            choice.states[is_kept],
            choice.is_on and bool(is_kept.all()),
            [(entries[a], entries[b]) for a, b in choice.pairs if is_kept[a] and is_kept[b]],
            near=near / sizes,
            tolerance=tolerance,
            seconds=self.tracker.remaining,
        )
        return least, np.append(values, np.nan)[entries[groups]]
