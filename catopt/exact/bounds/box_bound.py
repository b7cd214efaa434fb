"""The box relaxation at a node: a bound that needs no curvature, but assumes |β| ≤ M.

For any vector ν over the rows that is orthogonal to the intercept and the unpenalised columns,

    optimum ≥ 2·νᵀWy − νᵀWν + Σⱼ min over the box of [penaltyⱼ(βⱼ) − 2·νᵀWXⱼβⱼ].

Descent on the convex envelope of the penalty suggests ν, and the bound holds however far it got.
"""

import threading
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from catopt.exact.bounds.block_problem import Blocks
from catopt.exact.bounds.choice import FREE, NONZERO, ZERO, Node
from catopt.exact.bounds.elimination import Matrix
from catopt.exact.proof import Dual
from catopt.exact.tracker import Tracker
from catopt.kernels.bounds.box import descend_box
from catopt.model.families import Vector
from catopt.model.quadratic import squared_loss

_MAX_FREE_ENTRIES = 2e8


class BoxRelaxation(NamedTuple):
    bound: float
    point: Vector
    bound_if_on: Vector  # per term
    states: NDArray[np.int8]  # per coefficient
    sides: NDArray[np.int8]  # per term: positive, negative

    @property
    def proof(self) -> Dual:
        used = np.flatnonzero(self.point)
        return Dual.pack("box", used, self.point[used])


class BoxBound:
    def __init__(self, tracker: Tracker, blocks: Blocks, big_m: float) -> None:
        problem, costs = tracker.problem, blocks.costs
        self.tracker, self.blocks, self.big_m = tracker, blocks, big_m
        self.layout = layout = problem.layout
        self._own = threading.local()  # each thread descends in a workspace of its own
        is_factor = np.arange(layout.n_terms) < layout.n_factors
        # Values of both signs make three clusters if zero is one, as it is in every optimum when
        # lam0 > 0 and there is no ridge. Otherwise they make two.
        has_zero = costs.lam0 > 0 and costs.ridge == 0
        self.side_cost = costs.lam * (1 if has_zero else 0.5) * (is_factor & layout.penalized)
        self._split_cost = costs.lam * is_factor
        self._ridges = costs.ridge * layout.penalized.astype(np.float64)
        self._free_basis = self._unpenalized_basis()

    def is_outgrown(self) -> bool:
        """Whether the incumbent shows that M is too small."""
        return self.tracker.largest_coefficient() > self.big_m

    @staticmethod
    def fits(tracker: Tracker) -> bool:
        layout = tracker.problem.layout
        free = np.count_nonzero(~layout.counted)
        return bool(free * tracker.problem.n_rows * max(1, free / 50) <= _MAX_FREE_ENTRIES)

    def _unpenalized_basis(self) -> Matrix:
        """Orthonormal columns that span at least √W times the intercept and unpenalised columns."""
        problem, layout = self.tracker.problem, self.layout
        columns = [np.ones((problem.n_rows, 1))]
        for term in np.flatnonzero(~layout.penalized):
            if term < layout.n_factors:
                codes = problem.design.codes[term]
                columns.append(codes[:, None] == np.arange(1, codes.max() + 1))
            else:
                columns.append(problem.design.numeric[term - layout.n_factors][:, None])
        return np.linalg.qr(np.hstack(columns) * np.sqrt(problem.weights)[:, None])[0]

    def solve(self, node: Node, start: Vector) -> BoxRelaxation:
        layout, tracker, costs = self.layout, self.tracker, self.blocks.costs
        states = np.concatenate([choice.level_states for choice in node])
        sides = np.array([(ZERO, ZERO) if c.is_off else c.sides for c in node], dtype=np.int8)
        is_on = np.array([choice.is_on for choice in node])
        penalized = layout.counted
        slopes = np.where(
            states == ZERO, np.inf, costs.lam0 / self.big_m * (penalized & (states == FREE))
        )
        prices = (sides == FREE) * self.side_cost[:, None] / self.big_m
        limits = np.where(layout.penalized[:, None], self.big_m * (sides != ZERO), np.inf)

        if not hasattr(self._own, "model"):
            self._own.model = squared_loss(tracker.problem)
        beta, best = start.copy(), (-np.inf, np.full(layout.n_terms, -np.inf), start)
        net = tracker.upper - tracker.floor
        for enough in (1e-6 * net, 1e-9 * net):
            descend_box(
                self._own.model,
                beta,
                slopes,
                prices,
                limits,
                self._ridges,
                enough,
                300,
                tracker.remaining,
            )
            found = *self._dual(beta, states, sides, is_on), beta.copy()
            rise, best = found[0] - best[0], max(best, found, key=lambda pair: pair[0])
            if best[0] >= tracker.cutoff or rise <= 0 or tracker.remaining < 0:
                break
        return BoxRelaxation(best[0], best[2], best[1], states, sides)

    def _dual(
        self,
        beta: Vector,
        states: NDArray[np.int8],
        sides: NDArray[np.int8],
        is_on: NDArray[np.bool_],
    ) -> tuple[float, Vector]:
        """The bound at the residual of `beta`, and what it becomes if each term must be used."""
        problem, layout = self.tracker.problem, self.layout
        roots, target = np.sqrt(problem.weights), problem.target[0]
        residual = roots * (target - problem.design.times(beta))
        residual -= self._free_basis @ (residual @ self._free_basis)
        neg_gradients = 2 * problem.design.transposed_times(roots * residual)
        used = self._cost_if_used(neg_gradients, states, sides)
        least = np.where(layout.penalized, np.where(is_on, used, np.minimum(used, 0)), 0)
        length, reach = float(residual @ residual), float(target**2 @ problem.weights)
        bound = 2 * float(residual @ (roots * target)) - length + self.tracker.floor + least.sum()
        bound -= self.blocks.noise * (reach + self.big_m * np.abs(neg_gradients[beta != 0]).sum())
        return bound, bound + np.where(np.isfinite(least), used, 0) - np.where(
            np.isfinite(least), least, 0
        )

    def _cost_if_used(
        self, neg_gradients: Vector, states: NDArray[np.int8], sides: NDArray[np.int8]
    ) -> Vector:
        """Per term, a lower bound on penalty − lam + gradientᵀβ over the nonzero β in the box."""
        costs, starts = self.blocks.costs, self.layout.starts[:-1]
        options = np.full((3, len(starts)), np.inf)  # positive values only, negative only, both
        for option, neg_gradient in enumerate(
            [neg_gradients.clip(0), (-neg_gradients).clip(0), np.abs(neg_gradients)]
        ):
            size = (
                self.big_m
                if costs.ridge == 0
                else (neg_gradient / (2 * costs.ridge)).clip(max=self.big_m)
            )
            own = np.where(
                states == ZERO, np.inf, costs.lam0 - size * (neg_gradient - costs.ridge * size)
            )
            cost = np.add.reduceat(np.where(states == NONZERO, own, own.clip(max=0)), starts)
            forced = np.logical_or.reduceat(states == NONZERO, starts)
            cost += np.where(forced, 0, np.minimum.reduceat(own, starts).clip(0))  # at least one
            if option == 2:
                allowed = (sides != ZERO).all(axis=1)
                cost += 2 * self.side_cost
            else:
                allowed = (sides[:, option] != ZERO) & (sides[:, 1 - option] != NONZERO)
                cost += self._split_cost
            options[option, allowed] = cost[allowed]
        return options.min(axis=0)
