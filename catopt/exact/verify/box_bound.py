"""The box bound at a node, computed again from the coefficients whose residual is its dual."""

import operator
from functools import cached_property

import numpy as np

from catopt.exact.verify.known import InvalidProofError, Known
from catopt.exact.verify.moments import Matrix
from catopt.exact.verify.objective import DesignMatrix, Prices
from catopt.exact.verify.parabolas import DistinctRows
from catopt.model.families import Vector


class Box:
    """The solutions whose penalised coefficients are within ±`big_m`."""

    def __init__(
        self, data: DesignMatrix, prices: Prices, big_m: float, rows: DistinctRows | None
    ) -> None:
        self.data = data if rows is None else rows.data.weighted(rows.weights, rows.y)
        self.prices, self.big_m, self.rows = prices, big_m, rows
        self.roots = np.sqrt(self.data.weights)

    @cached_property
    def free(self) -> Matrix:
        """Orthonormal columns that span the intercept and the unpenalised columns, or more."""
        data, columns = self.data, []
        for block, (term, own) in enumerate(data.blocks):
            if not self.prices.charges(block):
                columns += own[int(term < self.prices.layout.n_factors) :].tolist()
        matrix = np.column_stack([np.ones(len(data.y)), data.matrix[:, columns].toarray()])
        return np.linalg.qr(matrix * self.roots[:, None])[0]

    def squared_dual(self, beta: Vector, scale: float) -> tuple[float, Vector]:
        """A constant c and a vector r such that the loss is at least c − 2·rᵀ√W·Xβ."""
        residual = scale * self.roots * (self.data.y - self.data.matrix @ beta)
        for _ in range(2):  # once more, for what rounding left of a large part
            residual -= self.free @ (residual @ self.free)
        rounding = 16 * np.finfo(float).eps * float(residual @ residual)
        return float(residual @ (2 * self.roots * self.data.y - residual) - rounding), residual

    def conjugate_dual(self, beta: Vector, scale: float, intercept: float) -> tuple[float, Vector]:
        """The same from lines below each row's loss, whose slopes are near those at this point."""
        rows, roots, free = self.rows, self.roots, self.free
        assert rows is not None
        eta = rows.predictor(np.append(intercept, beta)) + rows.offset
        slopes, curvatures = rows.loss.derivatives(rows.y, eta)
        length = np.linalg.norm(roots * slopes)
        for _ in range(2):  # by a Newton step, so that slopes near their limits hardly move
            form, pull = free.T @ (free * curvatures[:, None]), (roots * slopes) @ free
            step = np.linalg.lstsq(form, pull, None)[0]
            slopes = slopes - curvatures * (free @ step) / roots
        slopes = (scale * slopes).clip(*rows.loss.slope_range(rows.y))
        # Slopes that are only rounding need not balance. Zeros in their place do.
        for faint in (0, 1e-9, 1):
            slopes = np.where(np.abs(slopes) <= faint * np.abs(slopes).max(), 0, slopes)
            allowed = 1e-12 * min(length, 1e3 * np.linalg.norm(roots * slopes))
            if np.linalg.norm((roots * slopes) @ free) <= allowed:
                break
        else:
            raise InvalidProofError("its values are too large to compute with")
        heights = rows.loss.tilted(rows.y, slopes) + slopes * rows.offset
        rounding = 8 * np.finfo(float).eps * float(np.abs(heights) @ rows.weights)
        return rows.floor + float(heights @ rows.weights) - rounding, -roots * slopes / 2


class BoxBound:
    """`constant` plus each block's `minimum` is a lower bound within the box."""

    def __init__(self, box: Box, beta: Vector, *numbers: float) -> None:
        data, prices, self._box = box.data, box.prices, box
        dual = box.conjugate_dual if box.rows else box.squared_dual
        self.constant, residual = dual(beta, *numbers)
        self._slopes = 2 * ((box.roots * residual) @ data.matrix)
        sizes, shrunk = np.full(len(beta), box.big_m), prices.ridges > 0
        best = np.abs(self._slopes[shrunk]) / (2 * prices.ridges[shrunk])
        sizes[shrunk] = np.minimum(box.big_m, best)
        self._gains = sizes * (np.abs(self._slopes) - prices.ridges * sizes)
        # The error in a slope counts in full wherever a coefficient could gain by it.
        active = np.sqrt(data.squares[self._gains > prices.lam0s]).sum()
        length = float(np.linalg.norm(residual))
        self.constant -= 16 * np.finfo(float).eps * length * box.big_m * active
        allowed = np.array([self._slopes > 0, self._slopes < 0, np.ones(len(beta))])
        #: Each level's cost if it is nonzero: with positive values only, negative only, or both.
        self._costs = prices.lam0s - self._gains * allowed
        self._gained = np.add.reduceat(self._costs.clip(max=0), data.starts[:-1], 1).T.tolist()

    def minimum(self, block: int, known: Known, tolerance: float) -> float:
        prices, columns = self._box.prices, self._box.data.columns[block]
        if not prices.charges(block):
            return 0.0
        (lam, lam0, ridge), (positive, negative) = prices.costs[block], known.signs
        if known.is_constant:
            return lam
        # Two signs make two clusters. With lam0 and no ridge, every optimum has zero as a third.
        splits = lam, lam, lam * (1 + (lam0 > 0 and not ridge))
        if known.is_untouched:
            return lam + min(0.0, *map(operator.add, splits, self._gained[block]))
        are_possible = (
            positive is not False and not negative,
            negative is not False and not positive,
            False not in known.signs,
        )
        options = [] if known.is_used else [0.0]
        rows = self._costs[:, columns[0] : columns[-1] + 1].tolist()
        for costs, split, is_possible in zip(rows, splits, are_possible, strict=True):
            if is_possible:
                pairs = zip(costs, known.level_states, strict=True)
                movable = [(cost, state) for cost, state in pairs if state >= 0]
                taken = [cost for cost, state in movable if state or cost < 0]
                options.append(split + (sum(taken) if taken else min(movable)[0]))
        return lam + min(options, default=np.inf)
