"""The box relaxation at a node: a bound that needs no curvature, but assumes |β| ≤ M.

For any vector ν over the rows that is orthogonal to the intercept and the unpenalised columns,

    optimum ≥ 2·νᵀWy − νᵀWν + Σⱼ min over the box of [penaltyⱼ(βⱼ) − 2·νᵀWXⱼβⱼ].

Other losses put their conjugate in the place of the first two terms.

Descent on the convex envelope of the penalty suggests ν, and the bound holds however far it got.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from catopt.exact.bounds.block_problem import Blocks
from catopt.exact.bounds.box_losses import Conjugate, Plane, SquaredError
from catopt.exact.bounds.choice import FREE, ZERO, Node
from catopt.exact.proof import Dual
from catopt.exact.tracker import Tracker
from catopt.kernels.bounds.box import descend_box
from catopt.kernels.bounds.box_dual import BoxDual
from catopt.kernels.quadratic import Quadratic
from catopt.model.families import Vector

_MAX_FREE_ENTRIES = 2e8


class BoxRelaxation(NamedTuple):
    bound: float
    point: Vector
    numbers: list[float]  # the scale of the point's residual in the dual, then any intercept
    rises: Vector  # of the bound, if each term must be used
    states: NDArray[np.int8]  # per coefficient
    sides: NDArray[np.int8]  # per term: positive, negative

    @property
    def proof(self) -> Dual:
        used = np.flatnonzero(self.point)
        return Dual.pack("box", used, self.point[used], np.array(self.numbers))


class BoxBound:
    def __init__(self, tracker: Tracker, blocks: Blocks, big_m: float) -> None:
        problem, costs = tracker.problem, blocks.costs
        self.tracker, self.blocks, self.big_m = tracker, blocks, big_m
        self.layout = layout = problem.layout
        self._loss = (SquaredError if problem.family.is_least_squares else Conjugate)(blocks)
        is_factor = np.arange(layout.n_terms) < layout.n_factors
        # Values of both signs make three clusters if zero is one, as it is in every optimum when
        # lam0 > 0 and there is no ridge. Otherwise they make two.
        has_zero = costs.lam0 > 0 and costs.ridge == 0
        self.side_cost = costs.lam * (1 if has_zero else 0.5) * (is_factor & layout.penalized)
        self._prices = np.column_stack([costs.lam * is_factor, 2 * self.side_cost])
        self._prices[~layout.penalized] = np.nan
        self._ridges = costs.ridge * layout.penalized.astype(np.float64)

    def is_outgrown(self) -> bool:
        """Whether the incumbent shows that M is too small."""
        return self.tracker.largest_coefficient() > self.big_m

    @staticmethod
    def fits(tracker: Tracker) -> bool:
        layout = tracker.problem.layout
        free = np.count_nonzero(~layout.counted)
        return bool(free * tracker.problem.n_rows * max(1, free / 50) <= _MAX_FREE_ENTRIES)

    def solve(self, node: Node, start: Vector) -> BoxRelaxation:
        layout, tracker, costs = self.layout, self.tracker, self.blocks.costs
        states = np.concatenate([choice.level_states for choice in node])
        flags = np.frombuffer(b"".join([choice.box_flags for choice in node]), np.int8).reshape(
            -1, 3
        )
        sides, is_on = flags[:, :2].copy(), flags[:, 2].copy()
        dual = BoxDual(
            layout.starts, self._prices, costs.lam0, costs.ridge, self.big_m, states, sides, is_on
        )
        slopes = np.where(
            states == ZERO, np.inf, costs.lam0 / self.big_m * (states == FREE) * layout.counted
        )
        prices = (sides == FREE) * self.side_cost[:, None] / self.big_m
        limits = np.where(layout.penalized[:, None], self.big_m * (sides != ZERO), np.inf)
        limits_by_level, net = limits[layout.term_of], tracker.upper - tracker.floor
        beta = start.clip(-limits_by_level[:, 1], limits_by_level[:, 0]) * (states != ZERO)

        def price(beta: Vector) -> float:
            ends = np.maximum.reduceat([beta, -beta], layout.starts[:-1], axis=1).clip(0)
            paid = np.abs(beta) @ np.where(states == ZERO, 0, slopes) + (ends.T * prices).sum()
            return float(paid + beta**2 @ self._ridges[layout.term_of])

        def descend(enough: float, model: Quadratic, beta: Vector) -> None:
            descend_box(
                model, beta, slopes, prices, limits, self._ridges, enough, 200, tracker.remaining
            )

        best = BoxRelaxation(-np.inf, start, [], np.zeros(layout.n_terms), states, sides)
        for accuracy in (1e-5, 1e-6, 1e-7, 1e-8, 1e-10, 1e-13):
            others = self._loss.descend(
                beta, partial(descend, accuracy * net), price, accuracy * net
            )
            if (plane := self._loss.plane(beta, others)) is None:
                continue
            bound, scale, rises = self._dual(dual, plane, beta)
            rise = bound - best.bound
            if rise > 0:
                best = BoxRelaxation(bound, beta.copy(), [scale, *others], rises, states, sides)
            if not 0 < tracker.cutoff - best.bound < 30 * rise or tracker.remaining < 0:
                break
        return best

    def _dual(self, dual: BoxDual, plane: Plane, beta: Vector) -> tuple[float, float, Vector]:
        """As `BoxDual.evaluate`."""
        slopes = 2 * self._loss.rows.design.transposed_times(self._loss.roots * plane.residual)
        minima, scale, rises = dual.evaluate(slopes, plane.linear, plane.square)
        # A slope errs by the size of its column times the residual. That counts where it can gain.
        can_gain = (beta != 0) | (2 * self.big_m * np.abs(slopes) > self.blocks.costs.lam0)
        sizes = np.linalg.norm(plane.residual) * (np.sqrt(self.blocks.weights) @ can_gain)
        bound = plane.height(scale) + minima - self.blocks.noise * 2 * self.big_m * sizes
        return float(bound + self.tracker.floor), scale, rises
