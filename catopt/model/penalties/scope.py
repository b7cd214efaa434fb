"""The SCOPE penalty of Stokell, Shah and Tibshirani."""

import itertools
import math
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import numpy as np

from catopt.errors import InputError
from catopt.kernels.clusters import price_gaps
from catopt.kernels.one_factor.scope_block import ScopeBlock
from catopt.model.families import Vector
from catopt.model.layout import Layout
from catopt.model.penalties import grids
from catopt.model.penalties.base import MAX_STRENGTH
from catopt.model.penalties.fusion import FusionPenalty

# The SCOPE paper's grid, for a loss of unit curvature.
GAMMAS = (64.0, 32.0, 16.0, 8.0, 4.0)
# Of the least lasso that keeps every numeric column out.
LASSO_FRACTIONS = (0.3, 0.1, 0.03, 0.01, 0.0)


@dataclass(frozen=True, repr=False)
class Scope(FusionPenalty):
    """A concave price on the gaps between each factor's sorted coefficients.

    Each gap in a factor of K levels pays the minimax concave penalty, MCP(lam·√K, gamma). With it,
    the Gaussian loss is half the mean squared error.

    Parameters
    ----------
    lam : float
        The penalty's slope at a gap of zero, before it is multiplied by √K.
    gamma : float, default 8
        The concavity. A gap stops paying more at gamma times that slope.
    lasso : float, default 0
        Numeric columns pay this times the size of their coefficient.
    grid : int, optional
        Solve factors of more levels than this approximately, on this many values.
    standardize : bool, default False
        Apply the lasso to each coefficient times twice its column's standard deviation.

    Examples
    --------
    >>> import catopt
    >>> catopt.fuse([1.0, 1.2, 5.0], [1, 1, 1], catopt.Scope(lam=0.1))
    array([1.1, 1.1, 5. ])
    """

    gamma: float = 8.0
    lasso: float = 0.0
    grid: int | None = None
    standardize: bool = field(default=False, kw_only=True)

    aliases = ("scope",)
    branches_on = "order"
    takes_nested = True

    def __post_init__(self) -> None:
        self._require_non_negative("lam", "gamma", "lasso")
        self._require_flag("standardize")
        if self.gamma == 0:
            raise InputError("gamma must be positive, not 0")
        if self.grid is not None:
            if not isinstance(self.grid, int | np.integer) or not 2 <= self.grid <= 100_000:
                raise InputError(f"grid must be a whole number in [2, 100000], not {self.grid!r}")
            object.__setattr__(self, "grid", int(self.grid))

    def value(self, layout: Layout, beta: Vector) -> float:
        value = price_gaps(layout.checked(beta), *layout.fusible, self.lam, self.gamma)
        if self.lasso:
            sizes = np.abs(beta * self.units(layout))[layout.n_levels :]
            value += self.lasso * float(sizes @ layout.penalized[layout.n_factors :])
        return value

    def kernel(self) -> ScopeBlock:
        return ScopeBlock(self.lam, self.gamma, self.lasso, self.grid or 0)

    def scaled(self, factor: float) -> Self:
        return replace(self, lam=min(self.lam * factor**0.5, MAX_STRENGTH))

    def gap_costs(self, n_levels: int) -> tuple[float, float]:
        return self.lam * math.sqrt(n_levels), self.gamma

    @property
    def charges_numeric(self) -> bool:
        return self.lasso > 0

    @property
    def needs_deviations(self) -> bool:
        return self.standardize and self.lasso > 0

    def coordinates(self) -> tuple[float, ...]:
        return self.lam, self.gamma, self.lasso

    @classmethod
    def paths(
        cls, scale: grids.DataScale, lam: Any = None, n_lams: int | None = None, **fixed: Any
    ) -> list[list[Self]]:
        lams, lasso = grids.as_values("lam", lam), fixed.get("lasso", cls.lasso)
        gammas = grids.as_values("gamma", fixed.get("gamma", cls.gamma))
        lassos = grids.as_values("lasso", lasso)
        scale, standardize = grids.in_units(scale, fixed.get("standardize"), lasso)
        penalty, layout = (
            partial(cls, grid=fixed.get("grid"), standardize=standardize),
            scale.layout,
        )

        gammas = gammas or [value / scale.null_model().curvature for value in GAMMAS]
        if not lassos:
            slopes = np.abs(scale.null_model().gradient[layout.n_levels :])
            top = slopes[layout.penalized[layout.n_factors :]].max(initial=0)
            lassos = sorted({fraction * top for fraction in LASSO_FRACTIONS}, reverse=True)
        if lams:
            return grids.product(penalty, lam=lams, gamma=gammas, lasso=lassos)

        paths = []
        for concavity, strength in itertools.product(gammas, lassos):
            penalty(lam=0.0, gamma=concavity)  # rejects a bad gamma before it is divided by
            # Unpenalised numeric columns belong to the model that the path starts from.
            ends = _lam_range(scale, scale.null_model(with_numeric=not strength), concavity)
            ladder = grids.ladder(*ends, n_lams, grids.STEP**0.5)
            paths.append([penalty(lam=value, gamma=concavity, lasso=strength) for value in ladder])
        return paths


def _lam_range(scale: grids.DataScale, null: grids.NullModel, gamma: float) -> tuple[float, float]:
    """The `lam` above which no factor splits, and one at which noise splits the largest."""
    layout = scale.layout
    levels = np.flatnonzero(layout.penalized[layout.term_of[: layout.n_levels]])
    if not len(levels):
        return 0.0, 0.0
    blocks = np.unique(layout.block_of[levels], return_inverse=True)[1]
    sizes = np.bincount(blocks)
    # A small gap must outrun the penalty's slope, and a large one must pay for its plateau.
    slope = np.bincount(blocks, np.abs(null.gradient[levels])) / 2
    jump = np.sqrt(np.bincount(blocks, null.gains[levels]) / gamma)
    top = 1.1 * float((np.maximum(slope, jump) / np.sqrt(sizes)).max())
    noise = scale.noise() / scale.sample_size * min(1 / gamma, null.curvature)
    return top, math.sqrt(grids.DEPTH * noise / sizes.max())
