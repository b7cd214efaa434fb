"""The sparse bound, computed again from its shares and its point."""

from dataclasses import replace

import numpy as np

from catopt.exact.verify.absorbed import Absorbed, Indices, alone, check_shares
from catopt.exact.verify.block_minimum import Kept, block_minimum
from catopt.exact.verify.known import InvalidProofError, Known
from catopt.exact.verify.objective import DesignMatrix, Prices
from catopt.exact.verify.parabolas import DistinctRows
from catopt.model.families import Vector

_EPSILON = float(np.finfo(float).eps)
_TOO_LARGE = "its values are too large to compute with"


class SparseBound:
    """`constant` plus each block's `minimum` is a lower bound, at any node.

    `names` are the coefficients that are kept. The rows' slopes are made to cancel in all others.
    """

    def __init__(
        self,
        data: DesignMatrix,
        rows: DistinctRows | None,
        prices: Prices,
        names: Indices,
        shares: Vector,
        point: Vector,
    ) -> None:
        self._data, self._rows = (rows.data if rows else data).unnested(), rows
        self._prices, layout, x = prices, prices.layout, point[1:]
        self._is_kept = np.bincount(names, minlength=len(x)) > 0
        self._shares = np.bincount(names, shares, len(x)).astype(np.float64)
        if not (np.abs(point).max() < 1e100 and ((shares >= 0) & (shares < np.inf)).all()):
            raise InvalidProofError("it has a negative share, or a value that is not finite")
        for block, (term, own) in enumerate(data.blocks):
            if self._is_kept[own].any() and (term in layout.parents or not prices.charges(block)):
                raise InvalidProofError("it keeps a block that is nested, or has no penalty")
        if (self._is_kept & (self._shares + prices.ridges == 0)).any():
            raise InvalidProofError("it keeps a coefficient that has no curvature")
        self.constant, slopes = self._plane(point[0] + self._data.matrix @ x)
        self._linear = -(slopes @ self._data.matrix) / 2
        if shares.any():
            if rows or not layout.n_factors:
                raise InvalidProofError("it has shares where the loss has none to give")
            check_shares(self._data, self._shares)
            self._take_shares(point)

    def _take_shares(self, point: Vector) -> None:
        """The loss less the factors' variances is convex, so take the tangent of that instead."""
        data, x, length = self._data, point[1:], abs(float(point[0]))
        for term, own in enumerate(np.split(np.arange(len(x)), data.starts[1:-1])):
            shares, is_factor = self._shares[own], term < len(data.codes)
            centred = x[own] - is_factor * (shares @ x[own]) / (shares.sum() or 1)
            self._linear[own] += shares * centred
            self.constant += float(shares @ centred**2)
            length += float(np.sqrt(data.squares[own] @ x[own] ** 2))
        self.constant -= _EPSILON * (8 + len(data.y) / 64) * data.scale * length**2

    def _plane(self, eta: Vector) -> tuple[float, Vector]:
        """A height and weighted slopes, such that the loss is at least height + slopesᵀXβ."""
        data, rows = self._data, self._rows
        if rows is None:
            curvatures = np.full(len(eta), 2 * data.scale)
            slopes = self._balanced(curvatures * (eta - data.y), curvatures, data.weights)
            heights = -slopes * (data.y + slopes / (4 * data.scale))
            rounding = 16 * _EPSILON * float(np.abs(heights) @ data.weights)
            return float(heights @ data.weights) - rounding, data.weights * slopes
        given, curvatures = rows.loss.derivatives(rows.y, eta + rows.offset)
        low, high = rows.loss.slope_range(rows.y)
        # A row that can be separated has a slope of one sign. Zero is valid there, and stays put.
        is_at_limit = (low == 0) | (high == 0)
        is_used = ~(is_at_limit & (curvatures < 1e-10 * (curvatures @ rows.weights)))
        for _ in range(10):
            slopes = self._balanced(given * is_used, curvatures * is_used, rows.weights)
            is_lost = is_at_limit & is_used & (slopes * np.sign(given) < 1e-3 * np.abs(given))
            if not (is_lost.any() and slopes.any()):
                break
            is_used &= ~is_lost
        if not (np.abs(slopes.clip(low, high) - slopes) <= 1e-13 * np.abs(slopes)).all():
            raise InvalidProofError(_TOO_LARGE)
        heights = rows.loss.tilted(rows.y, slopes.clip(low, high)) + slopes * rows.offset
        rounding = 8 * _EPSILON * float(np.abs(heights) @ rows.weights)
        return rows.floor + float(heights @ rows.weights) - rounding, rows.weights * slopes

    def _balanced(self, slopes: Vector, curvatures: Vector, weights: Vector) -> Vector:
        """After Newton steps in the intercept and the free coefficients, as far as rounding."""
        data, layout, is_free = self._data, self._prices.layout, ~self._is_kept
        if not slopes.any():
            return slopes
        if slopes[curvatures == 0].any() or not np.isfinite(slopes + curvatures).all():
            raise InvalidProofError(_TOO_LARGE)
        groups, per_curvature = np.zeros(len(slopes), np.intp), 1 / (curvatures + (curvatures == 0))
        if counts := [is_free[layout.span(factor)].sum() for factor in range(layout.n_factors)]:
            span = layout.span(factor := int(np.argmax(counts)))
            groups, is_free[span] = alone(data.codes[factor], is_free[span]), False
        weighted = data.weighted(weights * curvatures, slopes * per_curvature)
        free = Absorbed(weighted, groups, np.flatnonzero(is_free))
        for _ in range(12):
            correction = curvatures * free.fit(slopes * per_curvature)
            slopes = slopes - correction
            if np.abs(correction) @ weights <= 1e-11 * (np.abs(slopes) @ weights) < np.inf:
                return slopes
        if self._shares.any():
            raise InvalidProofError(_TOO_LARGE)
        return np.zeros(len(slopes))  # as after a perfect fit. These balance, and prove the least

    def minimum(self, block: int, known: Known, tolerance: float) -> float:
        own = self._data.blocks[block][1]
        labels = np.array(known.labels[:-1])
        kept = np.unique(labels[self._is_kept[own]])
        if known.is_constant or len(kept) <= known.is_factor:  # one group has no variance
            return self._prices.least(block, known)
        curvature, linear = (
            np.bincount(labels, values[own] * self._is_kept[own])[kept].astype(np.float64)
            for values in (self._shares, self._linear)
        )
        if known.is_factor:
            linear[curvature.argmax()] -= linear.sum()
        known = replace(known, chain=(), gaps=()) if known.chain else known
        return block_minimum(
            self._prices, block, Kept(kept.tolist(), curvature, linear), known, tolerance
        )
