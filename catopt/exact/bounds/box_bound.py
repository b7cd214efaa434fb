"""The box relaxation at a node: a bound that needs no curvature, but assumes |β| ≤ M.

For any vector ν over the rows that is orthogonal to the intercept and the unpenalised columns,

    optimum ≥ 2·νᵀWy − νᵀWν + Σⱼ min over the box of [penaltyⱼ(βⱼ) − 2·νᵀWXⱼβⱼ].

Other losses put their conjugate in the place of the first two terms.

ν is the residual of descent under a convex function below the penalty. The bound holds even if
that descent has not converged. See "The box bound" in docs/bounds.md.
"""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from numpy.typing import NDArray

from catopt.exact.bounds.block_problem import Blocks
from catopt.exact.bounds.box_losses import Conjugate, Plane, SquaredError
from catopt.exact.proof import Dual
from catopt.exact.tracker import Tracker
from catopt.exact.tree.choice import FREE, ZERO, Node
from catopt.exact.tree.plugins import NodeBound, Relaxation
from catopt.kernels.bounds.box import descend_box
from catopt.kernels.bounds.box_dual import BoxDual
from catopt.kernels.quadratic import Quadratic
from catopt.model.families import Vector

# With at most this many free values per row, the block bound beats the box.
ENOUGH_CURVATURE = 0.25
_MAX_FREE_ENTRIES = 2e8


@dataclass
class BoxRelaxation(Relaxation):
    point: Vector
    numbers: list[float]  # the scale of the point's residual in the dual, then any intercept
    rises: Vector  # of the bound, if each term must be used
    states: NDArray[np.int8]  # per coefficient
    sides: NDArray[np.int8]  # per term: positive, negative
    weights: Vector  # per coefficient

    @cached_property
    def hint(self) -> Vector:
        return self.point

    @property
    def proof(self) -> Dual:
        used = np.flatnonzero(self.point)
        return Dual.pack("box", used, self.point[used], np.array(self.numbers))

    @property
    def rounded(self) -> Vector:
        """Without the many small values that the relaxed penalty lets in."""
        fit = self.weights * self.point**2
        return np.where(fit > 0.1 * fit.max(), self.point, 0.0)

    def bounds_if_used(self) -> dict[int, float]:
        terms = np.flatnonzero((self.rises > 0) & (self.sides != ZERO).any(axis=1))
        return dict(zip(terms.tolist(), (self.bound + self.rises[terms]).tolist(), strict=True))


class BoxBound(NodeBound):
    big_m: float

    def __init__(self, tracker: Tracker, blocks: Blocks, big_m: float) -> None:
        self.tracker, self.blocks, self.big_m = tracker, blocks, big_m
        self.layout = layout = tracker.problem.layout
        self._loss = (SquaredError if tracker.problem.family.is_least_squares else Conjugate)(
            blocks
        )
        lams, self.lam0s, self._ridges = np.array([own.costs for own in blocks.penalties]).T.copy()
        # The price of using one sign. With lam0 > 0 and no ridge, every optimum has a cluster at
        # zero, so each sign adds a cluster. Otherwise both together may add only one.
        self.side_cost = lams * np.where((self.lam0s > 0) & (self._ridges == 0), 1, 0.5)
        self._prices = np.column_stack([lams, 2 * self.side_cost])
        self._prices[~layout.penalized] = np.nan

    @staticmethod
    def suits(blocks: Blocks, root: Node, big_m: float) -> bool:
        """Whether the problem needs it, and it can take the penalty and the unpenalised columns.

        The box adds nothing for a term whose ridge at M costs more than a new cluster does.
        """
        problem, free = blocks.problem, np.count_nonzero(~blocks.problem.layout.counted)
        prices = (choice.term.costs for choice in root)
        loose = tuple(
            choice
            for choice, (lam, lam0, ridge) in zip(root, prices, strict=True)
            if ridge * big_m**2 <= lam + lam0
        )
        is_wide = blocks.dimension(loose) > ENOUGH_CURVATURE * problem.n_rows
        fits = free * problem.n_rows * max(1, free / 50) <= _MAX_FREE_ENTRIES
        return bool(is_wide and fits and blocks.is_quadratic)

    def first_hint(self) -> Vector:
        return self.tracker.best.beta

    def hands_over(self, node: Node) -> bool:
        return self.blocks.dimension(node) <= ENOUGH_CURVATURE * self.tracker.problem.n_rows

    def relax(self, node: Node, hint: Vector, inherited: float) -> BoxRelaxation:
        layout, tracker, weights = self.layout, self.tracker, self.blocks.weights
        states = np.concatenate([choice.level_states for choice in node])
        flags = np.frombuffer(b"".join([choice.side_flags for choice in node]), np.int8)
        sides, is_on = flags.reshape(-1, 3)[:, :2].copy(), flags[2::3].copy()
        dual = BoxDual(
            layout.starts, self._prices, self.lam0s, self._ridges, self.big_m, states, sides, is_on
        )
        lam0s = self.lam0s[layout.term_of]
        slopes = np.where(states == ZERO, np.inf, lam0s / self.big_m * (states == FREE))
        prices = (sides == FREE) * self.side_cost[:, None] / self.big_m
        limits = np.where(layout.penalized[:, None], self.big_m * (sides != ZERO), np.inf)
        limits_by_level, net = limits[layout.term_of], tracker.upper - tracker.floor
        beta = hint.clip(-limits_by_level[:, 1], limits_by_level[:, 0]) * (states != ZERO)

        def price(beta: Vector) -> float:
            ends = np.maximum.reduceat([beta, -beta], layout.starts[:-1], axis=1).clip(0)
            paid = np.abs(beta) @ np.where(states == ZERO, 0, slopes) + (ends.T * prices).sum()
            return float(paid + beta**2 @ self.blocks.ridges)

        def descend(enough: float, model: Quadratic, beta: Vector) -> None:
            descend_box(
                model, beta, slopes, prices, limits, self._ridges, enough, 200, tracker.remaining
            )

        rest = states, sides, weights
        best = BoxRelaxation(-np.inf, hint, hint, [], np.zeros(layout.n_terms), *rest)
        for accuracy in (1e-5, 1e-6, 1e-7, 1e-8, 1e-10, 1e-13):
            others = self._loss.descend(
                beta, partial(descend, accuracy * net), price, accuracy * net
            )
            if (plane := self._loss.plane(beta, others)) is None:
                continue
            bound, scale, rises = self._dual(dual, plane, beta)
            rise = bound - best.bound
            if rise > 0:
                best = BoxRelaxation(bound, hint, beta.copy(), [scale, *others], rises, *rest)
            if not 0 < tracker.cutoff - best.bound < 30 * rise or tracker.remaining < 0:
                break
        return best

    def _dual(self, dual: BoxDual, plane: Plane, beta: Vector) -> tuple[float, float, Vector]:
        """As `BoxDual.evaluate`, but with the whole bound first, lowered for rounding."""
        slopes = 2 * self._loss.rows.design.transposed_times(self._loss.roots * plane.residual)
        minima, scale, rises = dual.evaluate(slopes, plane.linear, plane.square)
        # A slope's rounding error grows with the norms of its column and of the residual. It
        # affects the bound only for coefficients that could gain by leaving zero.
        can_gain = (beta != 0) | (2 * self.big_m * np.abs(slopes) > self.lam0s[self.layout.term_of])
        sizes = np.linalg.norm(plane.residual) * (np.sqrt(self.blocks.weights) @ can_gain)
        bound = plane.height(scale) + minima - self.blocks.noise * 2 * self.big_m * sizes
        return float(bound + self.tracker.floor), scale, rises
