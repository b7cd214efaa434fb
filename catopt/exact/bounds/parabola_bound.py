"""The block bound for a loss that is not squared error. docs/certificates.md derives it."""

from dataclasses import replace

import numpy as np

from catopt.exact.bounds.block_bound import LARGE, AscentLimits, BlockBound
from catopt.exact.bounds.block_relaxation import BlockRelaxation, Hint, Minorant
from catopt.exact.bounds.elimination import seconds_to_factor
from catopt.exact.bounds.likelihood import Likelihood
from catopt.exact.bounds.region import Region, find_region, fit_node
from catopt.exact.budget import affords
from catopt.exact.tracker import Tracker
from catopt.exact.tree.choice import Node
from catopt.model.families import Mask, Vector
from catopt.model.newton import Coefficients

_MAX_TANGENTS = 6
# A quadratic model is not trusted to move a predictor further than this.
_TRUST = 1.5
# The fit and the radii take about this many factorisations.
_FACTORISATIONS = 40


class ParabolaBound(BlockBound):
    """Replaces the loss by a parabola for each row, and takes the block bound of their sum.

    The parabolas need only lie below the loss in the `Region` where a better solution can be.
    """

    def __init__(self, tracker: Tracker) -> None:
        super().__init__(tracker)
        self.loss = Likelihood(self.blocks)
        self.least_loss, self.bytes_per_node = self.loss.floor, 2 * self.loss.rows.n_rows

    def seconds_to_start(self, dimension: int) -> float:
        each = seconds_to_factor(dimension) + self.blocks.seconds_for_gram(dimension)
        return _FACTORISATIONS * each

    def ridged(self) -> Mask | None:
        """On many levels, those whose ridge is more than a share could add to it."""
        if self.blocks.dimension(self.blocks.root()) <= LARGE:
            return None
        squares = self.loss.model(self.loss.predictor(self.loss.null))
        return 2 * self.blocks.ridges > squares.scale * self.blocks.under(squares).weights

    def loss_at(self, relaxation: BlockRelaxation, beta: Vector) -> float:
        assert relaxation.minorant is not None
        return self.loss.total(self.loss.predictor(relaxation.minorant.region.centre))

    def _solve(
        self, node: Node, alone: BlockRelaxation, limits: AscentLimits | None
    ) -> BlockRelaxation:
        tracker, hint, paid = self.tracker, alone.given, sum(self._least(node).values())
        is_leaf = limits is None or not alone.undecided
        try:
            region = self._region(node, hint, paid, is_leaf)
        except TimeoutError:
            tracker.run_out_of_time()
            return alone
        if region is None:
            return alone
        if region.dropped.all():
            return replace(alone, minorant=Minorant(region, None, np.inf, self.blocks.weights))
        if limits is None or is_leaf or region.budget + paid > tracker.upper:
            plain = self.under(region, None, alone, None)
            if limits is None or is_leaf or plain.bound >= tracker.cutoff:
                return plain
        tangent, best = self.tangent_at(region, hint.point), alone
        for attempt in range(_MAX_TANGENTS if self.blocks.dimension(node) <= LARGE else 1):
            estimate = np.inf
            if hint.shares is not None:
                tangent, estimate, hint = self.newton_steps(region, tangent, alone, hint, limits)
            found = self.under(region, tangent, replace(alone, given=hint), limits)
            rise = found.bound - best.bound
            best = found if rise > 0 or best.ascent is None else best
            gap = tracker.cutoff - best.bound
            is_near = estimate - best.bound < 0.1 * gap or (attempt and rise < 0.05 * gap)
            if found.ascent is None or gap <= 0 or is_near or limits.rounds == 1:
                break
            if tracker.remaining < 0:
                break
            hint = found.hint
            del found
        return best

    def _region(self, node: Node, hint: Hint, paid: float, is_leaf: bool) -> Region | None:
        tracker, loss, known = self.tracker, self.loss, hint.region
        if known is not None and not is_leaf and self._is_current(known, node):
            return replace(known, node=node)
        dimension = self.blocks.dimension(node)
        if self._is_wide(dimension) and not self.blocks.ridges.any():
            return None
        if not affords(tracker, dimension, self.seconds_to_start(dimension)):
            return None
        # Dropping nearly separated rows forgoes their loss. A leaf must be exact, so it can spare
        # almost none. Other nodes can spare a small fraction of the tolerance.
        negligible = 1e-13 * (tracker.upper - tracker.floor)
        negligible = max(negligible, 0 if is_leaf else 1e-3 * (tracker.upper - tracker.cutoff))
        tolerance = max(0.1 * negligible / loss.rows.n_rows, loss.rounding / 8)

        def is_late() -> bool:
            return tracker.remaining < -0.3

        near = loss.null if known is None else known.centre
        centre, value = fit_node(self.blocks, loss, node, near, tolerance, is_late)
        budget = value + negligible + 4 * loss.rounding
        codes = np.zeros(loss.rows.n_rows, dtype=np.uint8)
        if not is_leaf and budget + paid < tracker.upper:
            budget, codes = tracker.upper - paid, codes if known is None else known.codes
        return find_region(
            self.blocks, Region(loss, node, centre, budget, codes), negligible, is_late
        )

    def _is_current(self, region: Region, node: Node) -> bool:
        """Whether an ancestor's region is as small as the node's own would be."""
        if self.blocks.is_quadratic:
            return region.node is node
        pairs = zip(region.node, node, strict=True)
        return all(len(a.states) == len(b.states) and a.is_off == b.is_off for a, b in pairs)

    def tangent_at(self, region: Region, beta: Vector) -> Coefficients:
        """`beta`, with the intercept that is best for it to first order."""
        loss = self.loss
        eta = loss.predictor(region.centre)
        weights = loss.weights * loss.family.curvature(loss.y, loss.family.mean(eta))
        moved = eta - loss.predictor(Coefficients(beta, 0.0))
        return Coefficients(beta, float(moved @ weights / (weights.sum() or 1)))

    def newton_steps(
        self,
        region: Region,
        tangent: Coefficients,
        alone: BlockRelaxation,
        hint: Hint,
        limits: AscentLimits,
        near: float = _TRUST,
    ) -> tuple[Coefficients, float, Hint]:
        """Move the tangent towards the relaxed solution, where it gives the best bound.

        The steps use the loss's own curvature, since the flatter parabolas would overshoot. They
        end with one that moves no predictor further than `near`. Returns the tangent, an estimate
        of the bound there, and a hint.
        """
        assert hint.shares is not None and hint.weights is not None
        loss, shares, estimate = region.loss, hint.shares * hint.weights, np.inf
        if (unshared := limits.unshared) is not None:
            # Mixing a factor's partitions is slow, and such a ridge alone steers it well enough.
            members = self.blocks.members
            mixed = [block for block in alone.undecided if unshared[members[block]].mean() < 0.5]
            alone = replace(alone, undecided=mixed)
        for _ in range(_MAX_TANGENTS):
            squares = loss.model(eta := region.inside(tangent), None, region.dropped)
            blocks = self.blocks.under(squares)
            given = hint._replace(shares=shares / (squares.scale * blocks.weights))
            found = self._relax(
                blocks, region.node, replace(alone, given=given), limits._replace(share_steps=0)
            )
            if found.ascent is None:
                break
            goal = loss.best_point(squares, found.hint.point)
            move = np.abs(loss.predictor(goal) - eta).max(initial=near, where=~region.dropped)
            part = min(_TRUST / move, 1)
            tangent = Coefficients(
                tangent.beta + part * (goal.beta - tangent.beta),
                tangent.intercept + part * (goal.intercept - tangent.intercept),
            )
            hint, estimate = hint._replace(point=tangent.beta, atoms=found.hint.atoms), found.bound
            if move == near:
                break
            del found  # with its dense matrices, before the next are made
        return tangent, estimate, hint

    def under(
        self,
        region: Region,
        tangent: Coefficients | None,
        alone: BlockRelaxation,
        limits: AscentLimits | None,
    ) -> BlockRelaxation:
        squares = region.parabolas(tangent)
        blocks = self.blocks.under(squares)
        found = self._relax(blocks, region.node, alone, limits)
        if found.ascent is None:
            return found
        ceiling = region.ceiling(sum(self._least(region.node).values()))
        minorant = Minorant(region, tangent, ceiling, squares.scale * blocks.weights)
        return replace(found, bound=min(found.bound, ceiling), minorant=minorant)
