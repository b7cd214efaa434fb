"""What the box bound needs of a loss: a descent, and planes that lie below it."""

import threading
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from catopt.exact.bounds.block_problem import Blocks
from catopt.exact.bounds.elimination import Matrix
from catopt.exact.bounds.likelihood import Likelihood
from catopt.kernels.quadratic import Quadratic
from catopt.model import newton
from catopt.model.families import Vector
from catopt.model.newton import Coefficients
from catopt.model.quadratic import quadratic_from_rows, squared_loss

#: Moves coefficients, in place, towards the least of a quadratic plus the relaxed penalty.
Descend = Callable[[Quadratic, Vector], None]
_NEWTON_STEPS = 12


class Plane(NamedTuple):
    """For t in (0, 1], the loss is at least height(t) − 2t·residualᵀ√W·Xβ.

    The height is near 2t·linear − t²·square, up to a constant.
    """

    residual: Vector
    linear: float
    square: float
    height: Callable[[float], float]


class SquaredError:
    def __init__(self, blocks: Blocks) -> None:
        self.blocks, self.rows = blocks, blocks.problem
        self._own = threading.local()  # each thread descends in a workspace of its own

    @cached_property
    def roots(self) -> Vector:
        return np.sqrt(self.rows.weights)

    @cached_property
    def free(self) -> Matrix:
        """Orthonormal columns that span at least √W times the intercept and unpenalised columns."""
        rows, layout = self.rows, self.rows.layout
        columns = [np.ones((rows.n_rows, 1))]
        for term in np.flatnonzero(~layout.penalized):
            if term < layout.n_factors:
                codes = rows.design.codes[term]
                columns.append(codes[:, None] == np.arange(1, codes.max() + 1))
            else:
                columns.append(rows.design.numeric[term - layout.n_factors][:, None])
        return np.linalg.qr(np.hstack(columns) * self.roots[:, None])[0]

    def descend(
        self, beta: Vector, descend: Descend, price: Callable[[Vector], float], enough: float
    ) -> list[float]:
        """Improve `beta` in place. Returns what else a proof needs: any intercept."""
        if not hasattr(self._own, "model"):
            self._own.model = squared_loss(self.rows)
        descend(self._own.model, beta)
        return []

    def plane(self, beta: Vector, others: list[float]) -> Plane | None:
        target = self.roots * self.rows.target[0]
        residual = target - self.roots * self.rows.design.times(beta)
        residual -= self.free @ (residual @ self.free)
        linear, square = float(residual @ target), float(residual @ residual)
        rounding = self.blocks.noise * float(target @ target)
        return Plane(residual, linear, square, lambda t: t * (2 * linear - t * square) - rounding)


class Conjugate(SquaredError):
    """Any other loss, on the distinct rows. Each lies above ν·eta − conjugate(ν)."""

    def __init__(self, blocks: Blocks) -> None:
        super().__init__(blocks)
        self.loss = Likelihood(blocks)
        self.rows = self.loss.rows

    def descend(
        self, beta: Vector, descend: Descend, price: Callable[[Vector], float], enough: float
    ) -> list[float]:
        loss, design = self.loss, self.rows.design

        def propose(point: Coefficients) -> Coefficients:
            squares, moved = loss.model(loss.predictor(point)), point.beta.copy()
            weights = squares.scale * squares.weights
            sums, weighted = design.transposed_times(weights), weights * squares.target
            descend(quadratic_from_rows(design, weights, sums, weighted, 0.0), moved)
            return loss.best_point(squares, moved)

        def evaluate(beta: Vector, intercept: float) -> tuple[Coefficients, float]:
            point = Coefficients(beta, intercept)
            return point, loss.total(loss.predictor(point)) + price(beta)

        point, value = evaluate(beta, self.rows.best_intercept(beta))
        if not value <= loss.null_loss:
            point, value = loss.null, loss.null_loss
        steps = newton.steps(point, value, propose, evaluate, loss.rounding)
        for _, step in zip(range(_NEWTON_STEPS), steps, strict=False):
            point, gain, value = step.point, value - step.value, step.value
            if gain <= enough:
                break
        beta[:] = point.beta
        return [point.intercept]

    def plane(self, beta: Vector, others: list[float]) -> Plane | None:
        loss, family, roots, free = self.loss, self.loss.family, self.roots, self.free
        eta = loss.predictor(Coefficients(beta, others[0]))
        mean = family.mean(eta)
        slopes, curvatures = family.gradient(loss.y, mean), family.curvature(loss.y, mean)
        # The slopes must be orthogonal to the free columns. Correcting each in proportion to its
        # curvature hardly moves those that are near the ends of their range.
        for _ in range(2):
            form, pull = free.T @ (free * curvatures[:, None]), (roots * slopes) @ free
            step = np.linalg.lstsq(form, pull, None)[0]
            slopes = slopes - curvatures * (free @ step) / roots
        slopes = slopes.clip(*family.gradient_range(loss.y))
        if not np.linalg.norm((roots * slopes) @ free) <= 1e-13 * np.linalg.norm(roots * slopes):
            return None
        offset = self.rows.with_offset(np.zeros(len(eta)))

        # A quadratic model of the height, for choosing t. The conjugate's derivative is the
        # predictor, and its curvature is the inverse of the loss's.
        square = 0.5 * float(slopes**2 / np.maximum(curvatures, 1e-100) @ loss.weights)
        linear = square - 0.5 * float(slopes * (eta - offset) @ loss.weights)
        return Plane(
            -roots * slopes / 2,
            linear,
            square,
            lambda t: loss.height(t * slopes, self.blocks.noise),
        )
