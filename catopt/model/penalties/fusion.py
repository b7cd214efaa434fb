"""What descent, paths, tuning and the bounds need of a penalty that fuses levels."""

import dataclasses
from abc import abstractmethod
from functools import partial
from typing import Any, ClassVar, Literal, Self

import numpy as np

from catopt.data.schema import Schema
from catopt.errors import InputError
from catopt.kernels.one_factor.block_penalty import BlockPenalty
from catopt.model import shapes
from catopt.model.families import Vector
from catopt.model.layout import Layout
from catopt.model.penalties import grids
from catopt.model.penalties.base import MAX_STRENGTH, PENALTIES, Penalty
from catopt.model.penalties.term import Costs, TermPenalty


@dataclasses.dataclass(frozen=True, repr=False)
class FusionPenalty(Penalty):
    """A sum over the terms, each of which a one-factor solver can minimise exactly."""

    fuses = True
    #: What a tree has to decide of each factor. "clusters" is for a penalty that is its `costs` and
    #: no more. "order" is for the `gap_costs` between sorted values, and a lasso. None has no tree.
    branches_on: ClassVar[Literal["clusters", "order"] | None] = None
    takes_nested: ClassVar[bool] = False
    #: Whether its kernel knows bands, directions and caps.
    takes_shapes: ClassVar[bool] = False

    def __post_init__(self) -> None:
        self._require_non_negative("lam")

    @abstractmethod
    def value(self, layout: Layout, beta: Vector) -> float:
        """The penalty term of the objective."""

    @abstractmethod
    def kernel(self) -> BlockPenalty:
        """A new one-factor solver."""

    def kernel_for(self, layout: Layout) -> BlockPenalty:
        """A new one-factor solver that can turn from one term to another."""
        return self.kernel()

    def charge(self, schema: Schema, layout: Layout, beta: Vector) -> float:
        return self.value(layout, beta)

    def scaled(self, factor: float) -> Self:
        """The penalty that asks `factor` times the gain in loss before it splits a cluster."""
        return dataclasses.replace(self, lam=min(self.lam * factor, MAX_STRENGTH))

    @property
    def costs(self) -> Costs:
        """What every solution pays at least, by count."""
        return Costs()

    def term(self, layout: Layout, term: int) -> TermPenalty:
        """Its part for the term at this position."""
        is_factor = term < layout.n_factors
        is_charged = bool(layout.penalized[term]) and (
            is_factor or self.branches_on == "clusters" or self.charges_numeric
        )
        costs = self.costs if is_charged else Costs()
        return TermPenalty(
            is_factor,
            is_charged,
            costs if is_factor else costs._replace(lam=0.0),
            self.branches_on == "clusters",
            layout.shapes.get(term, shapes.Shape()),
            layout.level_weights[layout.span(term)],
            self.kernel if is_charged else BlockPenalty,
        )

    def terms(self, layout: Layout) -> list[TermPenalty]:
        return [self.term(layout, term) for term in range(layout.n_terms)]

    def ridges(self, layout: Layout) -> Vector:
        """The price of each coefficient's square, in the units that the penalty sees."""
        return np.array([term.costs.ridge for term in self.terms(layout)])[layout.term_of]

    def gap_costs(self, n_levels: int) -> tuple[float, float]:
        """The slope and the concavity of the MCP that each gap in such a factor pays."""
        return 0.0, 1.0

    @property
    def charges_numeric(self) -> bool:
        """Whether a numeric column pays anything."""
        return False

    def coordinates(self) -> tuple[float, ...]:
        """Its place in a grid, which decides the order of a path and each fit's warm start."""
        return (self.lam,)

    @classmethod
    def paths(
        cls, scale: grids.DataScale, lam: Any = None, n_lams: int | None = None, **fixed: Any
    ) -> list[list[Self]]:
        """Paths for tuning. By default `lam` is a price in units of the loss."""
        lams = grids.as_values("lam", lam)
        ends = grids.price_range(scale, cls.squared_error_scale, np.ones(scale.layout.n_terms))
        lams = lams or grids.ladder(*ends, n_lams)
        return grids.product(partial(cls, **fixed), lam=lams)

    def is_convex(self, layout: Layout) -> bool:
        """Whether descent alone finds the optimum."""
        if any(shape.is_capped for shape in layout.shapes.values()):
            return False
        return self.lam == 0 or not layout.penalized[: layout.n_factors].any()

    def check(self, layout: Layout) -> None:
        """Raise `InputError` if the penalty is not defined for this layout."""
        if layout.parents and not self.takes_nested:
            name = type(self).__name__
            raise InputError(f"nested factors are defined for Scope only, not for {name}")
        if layout.shapes:
            self.check_shapes()

    def check_shapes(self) -> None:
        if not self.takes_shapes:
            raise shapes.refusal(
                f"{type(self).__name__}, which prices the gaps between sorted values"
            )

    def units(self, layout: Layout) -> Vector:
        """What each coefficient is multiplied by before it is charged."""
        return layout.standard_scales if self.needs_deviations else np.ones(layout.size)

    def parameters(self) -> dict[str, Any]:
        # A flag that is not set is left out, as it is from files that were written before it.
        return {name: value for name, value in vars(self).items() if value is not False}


def fusion_penalties() -> dict[str, type[FusionPenalty]]:
    """Each fusion penalty, by its names in studies and on the command line."""
    kinds = (kind for kind in PENALTIES.values() if issubclass(kind, FusionPenalty))
    return {alias: kind for kind in kinds for alias in kind.aliases}
