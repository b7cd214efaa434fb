"""What solving the block relaxation at a node tells the search."""

import weakref
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from catopt.exact.bounds.frame import Frame
from catopt.exact.bounds.region import Region
from catopt.exact.proof import Dual
from catopt.exact.tree.plugins import Relaxation
from catopt.kernels.bounds.block_dual import BlockDual
from catopt.kernels.bounds.variables import Variables
from catopt.model.families import Vector
from catopt.model.newton import Coefficients
from catopt.model.penalties import TermPenalty


class Hint(NamedTuple):
    """What a node passes to its descendants, by level. Any values give a valid bound."""

    point: Vector
    shares: Vector | None = None  # as a fraction of the level's weight
    importance: Vector | None = None  # how much the bound gains from a larger share
    frame: "weakref.ref[Frame] | None" = None
    atoms: Vector | None = None
    region: Region | None = None
    weights: Vector | None = None  # that `shares` are fractions of, if they vary with the region


class Tangent(NamedTuple):
    """Where the block bound touches the loss, and each level's share. The MIP's cuts use both."""

    point: Vector
    shares: Vector


class Minorant(NamedTuple):
    """The parabolas that stood in for the loss."""

    region: Region
    tangent: Coefficients | None  # None is the centre
    ceiling: float  # solutions outside the region cost more than this
    weights: Vector

    def pack(self) -> bytes:
        centre, tangent = self.region.centre, self.tangent or self.region.centre
        numbers = (
            [self.region.budget],
            [centre.intercept],
            centre.beta,
            [tangent.intercept],
            tangent.beta,
        )
        return np.concatenate(numbers).astype("<f8").tobytes() + self.region.codes.tobytes()


@dataclass
class Ascent:
    """The block bound's state, in one variable for each group of the node that the frame keeps."""

    frame: Frame
    variables: Variables
    shares: Vector
    importance: Vector
    dual: BlockDual
    offset: float  # the part of the bound that is not the dual's
    terms: list[TermPenalty]  # by block


@dataclass
class BlockRelaxation(Relaxation):
    """A node's block bound. With no `ascent`, it counts only the least penalty and loss."""

    given: Hint
    undecided: list[int]
    ascent: Ascent | None = None
    minorant: Minorant | None = None

    @cached_property
    def hint(self) -> Hint:
        if (ascent := self.ascent) is None:
            return Hint(self.given.point, region=self.given.region)
        frame, of_entry, dual = ascent.frame, ascent.variables.of_entry, ascent.dual
        weights = np.bincount(of_entry, frame.weights)
        # Favour the shares that raise the bound most. Its slope in log(share) is the share times
        # the level's variance across the mixture.
        slopes = ascent.shares * dual.variances()
        importance = 0.1 + slopes * (len(slopes) / (slopes.sum() or 1))
        importance = 0.5 * (importance + ascent.importance)
        # The parabolas are flatter than the loss, so their minimum overshoots. The point where they
        # touch it is the better start.
        tangent = self.minorant and (self.minorant.tangent or self.minorant.region.centre)
        return Hint(
            tangent.beta if tangent else frame.scatter(dual.mean[of_entry]),
            frame.spread((ascent.shares / weights)[of_entry]),
            frame.spread(importance[of_entry]),
            weakref.ref(frame),
            dual.stored_atoms(),
            self.minorant and self.minorant.region,
            self.minorant and self.minorant.weights,
        )

    @property
    def rounded(self) -> Vector | None:
        ascent = self.ascent
        if self.minorant and not (ascent and ascent.frame.parts):
            return self.minorant.region.centre.beta  # the parabolas do not see separated rows
        if ascent is None:
            return None
        return ascent.frame.scatter(ascent.dual.rounded[ascent.variables.of_entry])

    @property
    def proof(self) -> Dual | None:
        if (ascent := self.ascent) is None:
            return None
        names = np.empty(ascent.variables.size, dtype=np.intp)
        names[ascent.variables.of_entry] = ascent.frame.names
        dual = Dual.pack("block", names, ascent.shares, ascent.dual.point)
        return dual._replace(parabolas=self.minorant.pack()) if self.minorant else dual

    @property
    def is_nearly_solution(self) -> bool:
        ascent = self.ascent
        return bool(ascent and not ascent.frame.flat and ascent.dual.is_nearly_pure())

    @property
    def tangent(self) -> Tangent | None:
        """For squared loss only."""
        if self.ascent is None or self.minorant:
            return None
        assert self.hint.shares is not None
        return Tangent(self.hint.point, self.hint.shares * self.ascent.frame.level_weights)

    def bounds_if_used(self) -> dict[int, float]:
        ascent = self.ascent
        if ascent is None or not all(term.is_quadratic for term in ascent.terms):
            return {}
        bounds = ascent.dual.bounds_if_used([term.costs.lam0 for term in ascent.terms]).items()
        ceiling, flat = self.minorant.ceiling if self.minorant else np.inf, ascent.frame.flat
        return {b: min(bound + ascent.offset, ceiling) for b, bound in bounds if b not in flat}
