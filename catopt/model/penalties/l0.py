"""The ClusterLearn-L0 penalty of Behdin, Benbaki, Radchenko and Mazumder."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import numpy as np

from catopt.kernels.clusters import price_clusters
from catopt.kernels.one_factor.shaped_block import ShapedBlock
from catopt.model.families import Vector
from catopt.model.layout import Layout
from catopt.model.penalties import grids, multipliers
from catopt.model.penalties.base import MAX_STRENGTH
from catopt.model.penalties.fusion import FusionPenalty
from catopt.model.penalties.multipliers import Multipliers
from catopt.model.penalties.term import Costs, TermPenalty


@dataclass(frozen=True, repr=False)
class L0Fusion(FusionPenalty):
    """A price for each cluster and each nonzero coefficient, and a ridge.

    The penalty is lam·Σⱼ(distinct values in factor j) + lam0·(nonzeros) + ridge·‖β‖². With it, the
    Gaussian loss is the mean squared error. An ordered factor pays lam for each band.

    Parameters
    ----------
    lam : float, default 0.05
        The price of a cluster. Zero counts as a value, so an unused factor pays it once.
    lam0 : float, default 0
        The price of each level, or numeric column, whose coefficient is not zero.
    ridge : float, default 0
        The price of a squared coefficient.
    standardize : bool, default False
        Apply the ridge to each numeric coefficient times twice its column's standard deviation.
    multipliers : mapping, optional
        Gives columns their own prices, such as ``{"ridge": {"zip": 40}, "lam0": {"age": 0}}``.
        A multiplier that is not given is 1.

    Examples
    --------
    >>> import catopt
    >>> catopt.fuse([1.0, 1.2, 5.0], [1, 1, 1], catopt.L0Fusion(lam=0.5))
    array([1.1, 1.1, 5. ])
    """

    lam: float = 0.05
    lam0: float = 0.0
    ridge: float = 0.0
    standardize: bool = field(default=False, kw_only=True)
    multipliers: Multipliers | None = field(default=None, kw_only=True, hash=False)

    aliases = ("l0", "clusterlearn")
    squared_error_scale = 1.0
    branches_on = "clusters"
    takes_shapes = True

    def __post_init__(self) -> None:
        self._require_non_negative("lam", "lam0", "ridge")
        self._require_flag("standardize")
        object.__setattr__(self, "multipliers", multipliers.checked(self.multipliers, self.costs))

    def prices(self, layout: Layout) -> Vector:
        """A row for each term, of what it pays for a cluster, a nonzero and a square."""
        costs = layout.charges * (self.lam, self.lam0, self.ridge)  # NumPy reads `Costs` slowly
        return multipliers.applied(self.multipliers, layout, costs) if self.multipliers else costs

    def value(self, layout: Layout, beta: Vector) -> float:
        beta, prices = layout.checked(beta), self.prices(layout)
        charged = beta * layout.standard_scales if self.needs_deviations else beta
        value = price_clusters(charged, layout.starts, layout.n_factors, prices)
        for factor in layout.shapes:
            fault, count = layout.fault(factor, beta)
            if fault:
                return np.inf
            # Bands that are not neighbours pay even if they are equal.
            value += float(prices[factor, 0]) * (count - len(np.unique(beta[layout.span(factor)])))
        return value

    def kernel(self) -> ShapedBlock:
        return ShapedBlock(self.lam, self.lam0, self.ridge)

    def kernel_for(self, layout: Layout) -> ShapedBlock:
        kernel = self.kernel()
        if self.multipliers:
            kernel.price_terms(self.prices(layout))
        return kernel

    def term(self, layout: Layout, term: int) -> TermPenalty:
        own = super().term(layout, term)
        if not (self.multipliers and own.is_charged):
            return own
        name, given = layout.names[term], self.multipliers
        prices = own.costs._asdict().items()
        costs = Costs(*(price * given.get(key, {}).get(name, 1) for key, price in prices))
        return replace(own, costs=costs, new_kernel=partial(ShapedBlock, *costs))

    def check(self, layout: Layout) -> None:
        super().check(layout)
        if self.multipliers:
            self.prices(layout)

    def parameters(self) -> dict[str, Any]:
        return {name: value for name, value in super().parameters().items() if value is not None}

    def to_dict(self) -> dict[str, Any]:
        own = {"multipliers": multipliers.to_json(self.multipliers)} if self.multipliers else {}
        return super().to_dict() | own

    @classmethod
    def from_dict(cls, parameters: dict[str, Any]) -> Self:
        own = multipliers.from_json(parameters.get("multipliers", {}))
        return super().from_dict(parameters | {"multipliers": own})

    def scaled(self, factor: float) -> Self:
        most = max([1, *(v for own in (self.multipliers or {}).values() for v in own.values())])
        lam, lam0 = (min(value * factor, MAX_STRENGTH / 2 / most) for value in self.costs[:2])
        return replace(self, lam=lam, lam0=lam0)

    @property
    def costs(self) -> Costs:
        return Costs(self.lam, self.lam0, self.ridge)

    @property
    def charges_numeric(self) -> bool:
        return self.lam0 > 0 or self.ridge > 0

    @property
    def needs_deviations(self) -> bool:
        return self.standardize and self.ridge > 0

    def coordinates(self) -> tuple[float, ...]:
        return self.costs

    def is_convex(self, layout: Layout) -> bool:
        return super().is_convex(layout) and (self.lam0 == 0 or not layout.penalized.any())

    def floor(self, layout: Layout) -> float:
        if self.multipliers:
            return float(self.prices(layout)[:, 0].sum())
        return self.lam * (len(layout.fusible.starts) - 1)

    @classmethod
    def paths(
        cls, scale: grids.DataScale, lam: Any = None, n_lams: int | None = None, **fixed: Any
    ) -> list[list[Self]]:
        lams = grids.as_values("lam", lam)
        lam0s, ridges = (grids.as_values(key, fixed.get(key)) for key in ("lam0", "ridge"))
        scale, standardize = grids.in_units(scale, fixed.get("standardize"), fixed.get("ridge"))
        given, layout = fixed.get("multipliers"), scale.layout
        penalty = partial(cls, standardize=standardize, multipliers=given)
        if lams and lam0s and ridges:
            return grids.product(penalty, lam=lams, lam0=lam0s, ridge=ridges)

        multiples = multipliers.applied(
            penalty(0.0).multipliers or {}, layout, np.ones((layout.n_terms, 3))
        )

        def ladder(ratio: float, main: int = 0) -> list[float]:
            """Of `lam`, or of `lam0` as the `main` price. `lam0` adds this ratio to it."""
            own = (multiples[:, main] + ratio * multiples[:, 1]) / (1 + ratio)
            top, bottom = grids.price_range(scale, cls.squared_error_scale, own)
            return grids.ladder(top / (1 + ratio), bottom, n_lams)

        strong, medium, weak = cls.ridges_for(scale)
        sizes = np.diff(layout.starts)[: layout.n_factors][layout.penalized[: layout.n_factors]]
        if not len(sizes):
            lams = lams or [0.0]
        if lams or lam0s:
            lams, lam0s = lams or ladder(0), lam0s or ladder(0, main=1)
            return grids.product(
                penalty, lam=lams, lam0=lam0s, ridge=ridges or [strong, medium, weak]
            )

        # Ratios of lam0 to lam. Many small effects want little fusion and much shrinkage, and a few
        # large clusters want the opposite. Other pairings added nothing to the test error.
        slight = min(0.1, 2 / sizes.max())
        styles = [(4.0, strong), (1.0, medium), (0.1, medium), (slight, weak)]
        if ridges:
            styles = [(ratio, value) for value in ridges for ratio in (4.0, 1.0, slight)]
        return [
            [penalty(value, ratio * value, strength) for value in ladder(ratio)]
            for ratio, strength in styles
        ]

    @classmethod
    def ridges_for(cls, scale: grids.DataScale) -> tuple[float, float, float]:
        """A strong, a medium and a weak ridge. The medium acts as one more row in each level."""
        one_row = grids.loss_scale(scale.family, cls.squared_error_scale) / scale.sample_size
        if scale.family.is_least_squares:
            return 3 * one_row, one_row, 0.0
        null = scale.null_model()
        if scale.family.dispersion is None:  # the loss has the units of y
            one_row *= null.curvature
        # Enough to keep a level of one class finite, and too little to shrink a numeric column.
        spreads = null.curvatures[scale.layout.n_levels :]
        weak = float(min(one_row / 10, spreads[spreads > 0].min(initial=np.inf) / 100))
        return 3 * one_row, one_row, weak


NO_PENALTY = L0Fusion(0.0)
