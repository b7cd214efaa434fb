"""The ClusterLearn-L0 penalty of Behdin, Benbaki, Radchenko and Mazumder."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from catopt.errors import InputError
from catopt.kernels.l0_block import L0Block
from catopt.model.families import Vector
from catopt.model.layout import Layout
from catopt.model.penalties.base import MAX_STRENGTH, Penalty, sorted_gaps


@dataclass(frozen=True, repr=False)
class L0Fusion(Penalty):
    """lam·Σⱼ(distinct values in factor j) + lam0·(nonzero coefficients) + ridge·‖β‖².

    Zero counts as a value. Numeric columns pay `lam0` and the ridge. The Gaussian loss is the
    mean squared error. With `standardize`, the ridge applies to each numeric coefficient times
    twice its column's standard deviation.
    """

    lam: float = 0.05
    lam0: float = 0.0
    ridge: float = 0.0
    standardize: bool = field(default=False, kw_only=True)

    squared_error_scale = 1.0

    def __post_init__(self) -> None:
        self._require_non_negative("lam", "lam0", "ridge")
        self._require_flag("standardize")

    @property
    def sees_standardized(self) -> bool:
        return self.standardize and self.ridge > 0

    def value(self, layout: Layout, beta: Vector) -> float:
        counted = self.as_seen(layout, beta)[layout.counted]
        splits = np.count_nonzero(sorted_gaps(layout, beta))
        return float(
            self.floor(layout)
            + self.lam * splits
            + self.lam0 * np.count_nonzero(counted)
            + self.ridge * (counted @ counted)
        )

    def is_convex(self, layout: Layout) -> bool:
        return super().is_convex(layout) and (self.lam0 == 0 or not layout.penalized.any())

    def floor(self, layout: Layout) -> float:
        return self.lam * (len(layout.fusible.starts) - 1)

    def kernel(self) -> L0Block:
        return L0Block(self.lam, self.lam0, self.ridge)

    def scaled(self, factor: float) -> Self:
        lam, lam0 = (min(value * factor, MAX_STRENGTH) for value in (self.lam, self.lam0))
        return replace(self, lam=lam, lam0=lam0)

    def check(self, layout: Layout) -> None:
        if layout.parents:
            raise InputError("nested factors are defined for Scope only, not for L0Fusion")
