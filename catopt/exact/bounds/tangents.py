"""Planes below the loss, found by passes over the rows, with no matrix of all the levels."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from catopt.exact.bounds.block_problem import Blocks
from catopt.exact.bounds.elimination import IllConditionedError, Indices
from catopt.exact.bounds.likelihood import Likelihood
from catopt.exact.bounds.within import Within
from catopt.model.families import Mask, Vector
from catopt.model.newton import Coefficients

_MAX_NEWTON_STEPS, _MAX_HALVINGS, _MAX_DIRECTIONS = 40, 30, 400
# A separated row's slope is set to zero if its curvature is this fraction of the mean, or if the
# correction leaves this fraction of it. The verifier has the same rule.
_FLAT, _CANCELLED = 1e-10, 1e-3
_BALANCED = 1e-12


class Plane(NamedTuple):
    """The loss is at least height + slopesᵀβ, at every intercept."""

    height: float
    slopes: Vector


class Tangents:
    """Here a nested factor's levels need not sum to zero, which can only lower the loss."""

    def __init__(self, blocks: Blocks, likelihood: Likelihood | None = None) -> None:
        """The loss is the `likelihood`, or else the blocks' squares."""
        problem, self._noise, self._likelihood = blocks.problem, blocks.noise, likelihood
        self._layout, self._squares = problem.layout, blocks.squares
        self.rows = likelihood.rows if likelihood else blocks.squares.problem
        self._sizes = np.diff(problem.layout.starts)
        self._within: tuple[Mask, Within] | None = None

    def start(self, beta: Vector) -> Coefficients:
        if self._likelihood:
            return Coefficients(beta, self.rows.best_intercept(beta))
        return Coefficients(beta, -float(self.rows.design.times(beta) @ self._squares.weights))

    def _predictor(self, point: Coefficients) -> Vector:
        if self._likelihood:
            return self.rows.predictor(*point)
        return self.rows.design.times(point.beta) + point.intercept

    def _derivatives(self, eta: Vector) -> tuple[Vector, Vector]:
        """Each row's slope and curvature, times its weight."""
        rows = self.rows
        if not self._likelihood:
            weights = 2 * self._squares.scale * self._squares.weights
            return weights * (eta - self._squares.target), weights
        mean = rows.family.mean(eta)
        slopes, curvatures = rows.family.gradient(rows.y, mean), rows.family.curvature(rows.y, mean)
        return rows.weights * slopes, rows.weights * curvatures

    def curvatures(self, point: Coefficients) -> Vector:
        """Half the loss's second derivative in each coefficient."""
        return self.rows.design.squares(self._derivatives(self._predictor(point))[1]) / 2

    def _centred(self, beta: Vector) -> Vector:
        """The intercept takes each factor's mean, where the ridge is least."""
        means = np.add.reduceat(beta, self._layout.starts[:-1]) / self._sizes
        means[self._layout.n_factors :] = 0
        return beta - np.repeat(means, self._sizes)

    def minimise(
        self,
        point: Coefficients,
        ridges: Vector,
        tilts: Vector,
        dearness: Vector,
        is_late: Callable[[], bool],
    ) -> Coefficients:
        """Newton's method on the loss + ridges·β² + tilts·β, with conjugate gradients.

        It ends when dearness·gradient² is under 1.
        """
        design = self.rows.design

        def value_at(beta: Vector, eta: Vector) -> float:
            assert self._likelihood is not None
            paid = float(self._centred(beta) ** 2 @ ridges + tilts @ beta)
            return self._likelihood.total(eta) + paid

        eta, value = self._predictor(point), None
        for _ in range(_MAX_NEWTON_STEPS if self._likelihood else 1):
            slopes, weights = self._derivatives(eta)
            shift = float(slopes.sum() / (weights.sum() or 1))
            gradient = design.transposed_times(slopes - shift * weights)
            gradient += 2 * ridges * self._centred(point.beta) + tilts
            if dearness @ gradient**2 < 1 and abs(shift) < 1e-6:
                break
            # A rough step will do while the loss is still far from its quadratic model.
            enough = max(0.5, 1e-4 * float(dearness @ gradient**2) * bool(self._likelihood))
            step = self._conjugate_gradients(weights, ridges, gradient, dearness / enough, is_late)
            moved = design.times(step)
            shift += float(moved @ weights / (weights.sum() or 1))
            moved -= shift
            length = 1.0
            if self._likelihood:
                value = value_at(point.beta, eta) if value is None else value
                length = min(1.0, 5 / (float(np.abs(moved).max()) or 1))
                for _ in range(_MAX_HALVINGS):
                    reached = value_at(point.beta + length * step, eta + length * moved)
                    if reached <= value + self._likelihood.rounding:
                        break
                    length /= 2
                else:
                    break
                value = reached
            point = Coefficients(point.beta + length * step, point.intercept - length * shift)
            eta += length * moved
            if is_late():
                break
        return point

    def _conjugate_gradients(
        self,
        weights: Vector,
        ridges: Vector,
        gradient: Vector,
        dearness: Vector,
        is_late: Callable[[], bool],
    ) -> Vector:
        design, portions = self.rows.design, weights / (weights.sum() or 1)
        diagonal = design.squares(weights) + 2 * ridges
        per_diagonal = 1 / np.where(diagonal > 1e-100, diagonal, np.inf)
        step, left = np.zeros(len(gradient)), -gradient
        direction = left * per_diagonal
        size = first = float(left @ direction)
        for _ in range(_MAX_DIRECTIONS):
            moved = design.times(direction)
            moved -= moved @ portions
            moved *= weights
            pull = design.transposed_times(moved) + 2 * ridges * self._centred(direction)
            # Aliased columns have no curvature, so rounding alone would move them without end.
            if not (bend := float(direction @ pull)) > 1e-13 * (direction**2 @ diagonal):
                break
            step += size / bend * direction
            left -= size / bend * pull
            size, before = float(left**2 @ per_diagonal), size
            if dearness @ left**2 < 1 or size < 1e-26 * first or is_late():
                break
            direction = left * per_diagonal + size / before * direction
        return step

    def dense_order(self, is_free: Mask) -> int:
        """The order of the one matrix that `plane` needs."""
        terms = np.unique(self._layout.term_of[self._columns(is_free)[1]])
        return int(self._sizes[terms].sum())

    def _columns(self, is_free: Mask) -> tuple[int, Indices]:
        """The factor with the most free levels, or −1, and the other free columns."""
        layout = self._layout
        counts = np.bincount(layout.term_of[is_free], minlength=layout.n_terms)[: layout.n_factors]
        factor = int(counts.argmax()) if counts.any() else -1
        return factor, np.flatnonzero(is_free & (layout.term_of != factor))

    def _free_columns(self, weights: Vector, is_free: Mask) -> Within:
        """That factor's free levels are groups. One more holds all other rows, as the intercept."""
        if self._within and not self._likelihood and self._within[0] is is_free:
            return self._within[1]
        design, (factor, columns) = self.rows.design, self._columns(is_free)
        groups = np.zeros(len(weights), dtype=np.intp)
        if factor >= 0:
            own = is_free[self._layout.span(factor)]
            groups = (np.cumsum(own) * own)[design.codes[factor]]
        self._within = found = is_free, Within(design, weights, groups, columns, self._noise)
        return found[1]

    def plane(self, point: Coefficients, is_free: Mask) -> Plane:
        """The tangent at the point, turned until it is level in each free coefficient.

        Any slopes for the rows give a plane below the loss. These are corrected by a Newton step.
        """
        eta, loss, rows = self._predictor(point), self._likelihood, self.rows
        given, weights = self._derivatives(eta)
        at_limit = loss.is_at_limit if loss else np.zeros(len(eta), dtype=np.bool_)
        dropped = at_limit & (weights < _FLAT * weights.sum() * rows.weights)
        for _ in range(8):
            slopes = self._balanced(given * ~dropped, weights * ~dropped, is_free)
            is_lost = at_limit & ~dropped & (slopes * np.sign(given) < _CANCELLED * np.abs(given))
            if not is_lost.any():
                break
            dropped |= is_lost
        else:
            raise IllConditionedError
        if loss:
            low, high = rows.family.gradient_range(rows.y)
            own = slopes / rows.weights
            if not (np.abs(own.clip(low, high) - own) <= 1e-14 * np.abs(own)).all():
                raise IllConditionedError
            height = loss.height(own.clip(low, high), self._noise)
        else:
            target, steps = self._squares.target, slopes / np.where(weights > 0, weights, 1)
            height = self._squares.constant - float(slopes @ (target + steps / 2))
            height -= self._noise * float(target**2 @ weights)
        return Plane(height, rows.design.transposed_times(slopes) * ~is_free)

    def _balanced(self, slopes: Vector, weights: Vector, is_free: Mask) -> Vector:
        within = self._free_columns(weights, is_free)
        if slopes[weights == 0].any():
            raise IllConditionedError
        for _ in range(8):
            correction = weights * within.fit(slopes)
            slopes = slopes - correction
            if np.abs(correction).sum() <= _BALANCED * np.abs(slopes).sum() < np.inf:
                return slopes
        raise IllConditionedError
