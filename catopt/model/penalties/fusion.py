"""What descent, paths, tuning and the bounds need of a penalty that fuses levels."""

import dataclasses
from abc import abstractmethod
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from catopt.data.schema import Schema
from catopt.errors import InputError
from catopt.kernels.one_factor.block_penalty import BlockPenalty
from catopt.model import shapes
from catopt.model.families import Vector
from catopt.model.layout import Layout
from catopt.model.penalties import grids
from catopt.model.penalties.base import MAX_STRENGTH, PENALTIES, Penalty


class Costs(NamedTuple):
    """The price of a cluster, of a nonzero coefficient, and of a coefficient's square."""

    lam: float = 0.0
    lam0: float = 0.0
    ridge: float = 0.0


@dataclasses.dataclass(frozen=True, repr=False)
class FusionPenalty(Penalty):
    """A sum over the terms, each of which a one-factor solver can minimise exactly."""

    fuses = True
    #: Whether the penalty is its `costs` and no more, as the MIP and the box bound need.
    is_counting: ClassVar[bool] = False
    #: Whether it is the `gap_costs` between a factor's sorted values, and a lasso.
    prices_gaps: ClassVar[bool] = False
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

    def charge(self, schema: Schema, layout: Layout, beta: Vector) -> float:
        return self.value(layout, beta)

    def scaled(self, factor: float) -> Self:
        """The penalty that asks `factor` times the gain in loss before it splits a cluster."""
        return dataclasses.replace(self, lam=min(self.lam * factor, MAX_STRENGTH))

    @property
    def costs(self) -> Costs:
        """What every solution pays at least, by count. The tree bounds and branches on these."""
        return Costs()

    def gap_costs(self, n_levels: int) -> tuple[float, float]:
        """The slope and the concavity of the MCP that each gap in such a factor pays."""
        return 0.0, 1.0

    @classmethod
    def has_tree(cls) -> bool:
        """Whether `certify` can branch, and not only bound."""
        return cls.is_counting or cls.prices_gaps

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
        lams = lams or grids.ladder(*grids.price_range(scale, cls.squared_error_scale), n_lams)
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
