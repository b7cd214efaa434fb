"""What one term pays, and the shape that it keeps."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from catopt.kernels.one_factor.block_penalty import BlockPenalty
from catopt.model.families import Vector
from catopt.model.shapes import Shape


class Costs(NamedTuple):
    """The price of a cluster, of a nonzero coefficient, and of a coefficient's square."""

    lam: float = 0.0
    lam0: float = 0.0
    ridge: float = 0.0


@dataclass(frozen=True, eq=False)
class TermPenalty:
    """The part of a penalty that falls on one factor or numeric column.

    The bounds, the tree and the MIP read prices from here, and never from the whole penalty.
    """

    is_factor: bool
    is_charged: bool
    #: What it pays at least, by count. All are zero if it is not charged.
    costs: Costs
    #: Whether `costs` are all that it pays, so that on given clusters its penalty is a quadratic.
    is_quadratic: bool
    shape: Shape
    weights: Vector  # of a factor's levels
    new_kernel: Callable[[], BlockPenalty]

    @cached_property
    def has_shape(self) -> bool:
        return self.shape != Shape()

    @cached_property
    def zero_matters(self) -> bool:
        """Whether shifting all its values can change what it pays."""
        return self.costs.lam0 > 0 or self.costs.ridge > 0

    def least(self, clusters: float, nonzeros: int) -> float:
        """The least that it pays with so many of each. Infinite if its shape rules that out."""
        if not self.shape.allows(clusters):
            return math.inf
        return self.costs.lam * clusters + self.costs.lam0 * nonzeros

    def kernel(self) -> BlockPenalty:
        """A new one-factor solver, which keeps to its shape."""
        kernel = self.new_kernel()
        if self.has_shape:
            kernel.keep_to(self.shape.runs(self.weights / self.weights.sum()))
        return kernel
