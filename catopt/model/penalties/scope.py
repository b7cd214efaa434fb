"""The SCOPE penalty of Stokell, Shah and Tibshirani."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from catopt.errors import InputError
from catopt.kernels.scope_block import ScopeBlock
from catopt.model.families import Vector
from catopt.model.layout import Layout
from catopt.model.penalties.base import MAX_STRENGTH, Penalty, sorted_gaps


@dataclass(frozen=True, repr=False)
class Scope(Penalty):
    """Σⱼ MCP(lam·√Kⱼ, gamma) over the gaps between factor j's sorted coefficients.

    Numeric columns pay `lasso`·|β|. The Gaussian loss is half the mean squared error. With `grid`
    set, factors of more levels than that are solved approximately, on that many values. With
    `standardize`, the lasso applies to β times twice its column's standard deviation.
    """

    gamma: float = 8.0
    lasso: float = 0.0
    grid: int | None = None
    standardize: bool = field(default=False, kw_only=True)

    squared_error_scale = 0.5

    def __post_init__(self) -> None:
        self._require_non_negative("lam", "gamma", "lasso")
        self._require_flag("standardize")
        if self.gamma == 0:
            raise InputError("gamma must be positive, not 0")
        if self.grid is not None:
            if not isinstance(self.grid, int | np.integer) or not 2 <= self.grid <= 100_000:
                raise InputError(f"grid must be a whole number in [2, 100000], not {self.grid!r}")
            object.__setattr__(self, "grid", int(self.grid))

    @property
    def sees_standardized(self) -> bool:
        return self.standardize and self.lasso > 0

    def value(self, layout: Layout, beta: Vector) -> float:
        slopes = self.lam * layout.fusible.root_sizes
        gaps = np.minimum(sorted_gaps(layout, beta), self.gamma * slopes)
        value = float(gaps @ slopes - gaps @ gaps / (2 * self.gamma))
        if self.lasso:
            slopes = self.as_seen(layout, beta)[layout.n_levels :]
            value += self.lasso * float(np.abs(slopes) @ layout.penalized[layout.n_factors :])
        return value

    def kernel(self) -> ScopeBlock:
        return ScopeBlock(self.lam, self.gamma, self.lasso, self.grid or 0)

    def scaled(self, factor: float) -> Self:
        return replace(self, lam=min(self.lam * factor**0.5, MAX_STRENGTH))
