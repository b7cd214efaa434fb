"""The loss as the CAP solvers see them: values, quadratic models and duals.

Coefficients here are rescaled by `Groups.rescale`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from catopt.cap.groups import Groups
from catopt.errors import InputError
from catopt.kernels.quadratic import Quadratic
from catopt.model.families import Vector
from catopt.model.objective import mean_squared_error
from catopt.model.problem import Problem
from catopt.model.quadratic import quadratic_from_gram, quadratic_from_rows

Matrix = NDArray[np.float64]

MAX_FREE_COEFFICIENTS = 5_000
# Normalised columns whose Gram matrix has a smaller eigenvalue than this count as aliased.
ALIASED = 1e-13
MIN_CURVATURE = 1e-14
# Residuals whose mean product with a normalised column is below this are orthogonal to it.
BALANCED = 1e-13
_NONE = np.zeros(0)


class LossPoint(NamedTuple):
    """The loss at some coefficients."""

    beta: Vector
    intercept: float  # for centred numeric columns
    loss: float
    slopes: Vector  # Xᵀ·residuals, in the columns' own units
    residuals: Vector  # weighted; empty where the Gram matrix stands in for the rows
    mean: Vector  # the expected responses; empty for squared loss


class Metric:
    """The curvature of a quadratic model with these row weights, its intercept minimised out."""

    def __init__(self, loss: "Loss", weights: Vector, gram: Matrix | None) -> None:
        design, units = loss.problem.design, loss.groups.units
        self.weights, self.gram, self.total = weights, gram, float(weights.sum())
        sums, n_levels = design.transposed_times(weights), design.n_levels
        self.sums, self.means = sums, sums / self.total
        squares = np.einsum("ji,ji,i->j", design.numeric, design.numeric, weights)
        self.spreads = variances = np.maximum(
            squares - (sums * self.means)[n_levels:], 1e-12 * squares
        )
        #: A factor's block is diag(diagonal) − rank_one·rank_oneᵀ, kept just short of singular.
        self.rank_one = units * sums * ((1 - 1e-9) / np.sqrt(self.total))
        self.diagonal = np.where(units > 0, units**2 * np.append(sums[:n_levels], variances), 1)
        self.free_inverse = loss.free_inverse(weights)


class Loss(ABC):
    """A problem's loss, and what the groups leave unpenalised in it."""

    def __init__(self, problem: Problem, groups: Groups) -> None:
        self.problem, self.groups = problem, groups
        if len(groups.free) > MAX_FREE_COEFFICIENTS:
            raise InputError(
                f"{len(groups.free):,} coefficients are unpenalised, and the limit is "
                f"{MAX_FREE_COEFFICIENTS:,}: put their columns in groups, with lam above zero"
            )
        self.free_design = problem.design.part(np.unique(problem.layout.term_of[groups.free]))

    @abstractmethod
    def at(self, beta: Vector, intercept: float) -> LossPoint:
        """The loss here. Squared loss takes the best intercept instead."""

    @abstractmethod
    def metric(self, point: LossPoint, with_gram: bool = True) -> Metric:
        """The curvature at a point. It holds the Gram matrix only if the problem is tall."""

    @abstractmethod
    def dual(self, point: LossPoint) -> tuple[Vector, Callable[[float], float]]:
        """Residuals made orthogonal to the intercept and to the unpenalised columns.

        Returns their products with the columns, and the dual objective at 0 to 1 times them.
        """

    def origin(self) -> LossPoint:
        return self.at(np.zeros(self.groups.size), self.problem.best_intercept())

    def quadratic(self, point: LossPoint, metric: Metric) -> Quadratic:
        """The model of the loss, in the change from `point`."""
        design, total = self.problem.design, point.residuals.sum()
        if metric.gram is None:
            centred = point.residuals - metric.weights * (total / metric.total)
            return quadratic_from_rows(
                design, metric.weights, metric.sums, centred, 0, metric.spreads
            )
        centred = point.slopes - metric.means * total
        return quadratic_from_gram(design, metric.sums, metric.total, metric.gram, centred, 0)

    def intercept_after(self, point: LossPoint, metric: Metric, beta: Vector) -> float:
        """The quadratic model's best intercept for other coefficients."""
        change = self.groups.units * (beta - point.beta)
        return point.intercept + point.residuals.sum() / metric.total - metric.means @ change

    def free_inverse(self, weights: Vector) -> Matrix:
        """A generalised inverse of the unpenalised coefficients' centred Gram matrix."""
        free = self.groups.free
        if not len(free):
            return np.zeros((0, 0))
        design, units = self.free_design, self.groups.units[free]
        roots = np.sqrt(design.squares(weights))
        scales = np.divide(1, roots, out=np.zeros(len(free)), where=units > 0)
        values, vectors = np.linalg.eigh(design.gram(weights) * np.outer(scales, scales))
        kept = values > ALIASED * max(values[-1], 1)
        vectors = vectors[:, kept] * (scales / np.where(units > 0, units, 1))[:, None]
        return np.ascontiguousarray((vectors / values[kept]) @ vectors.T)


class SquaredLoss(Loss):
    def at(self, beta: Vector, intercept: float) -> LossPoint:
        problem, actual = self.problem, beta * self.groups.units
        intercept = problem.best_intercept(actual)
        if self._metric.gram is not None:
            slopes = problem.moments.cross - problem.moments.gram @ actual
            loss = mean_squared_error(problem, actual) / 2
            return LossPoint(beta, intercept, loss, slopes, _NONE, _NONE)
        errors = problem.target[0] - problem.design.times(actual)
        errors -= errors @ problem.weights
        residuals = problem.weights * errors
        slopes = problem.design.transposed_times(residuals)
        return LossPoint(beta, intercept, float(residuals @ errors) / 2, slopes, residuals, _NONE)

    def intercept_after(self, point: LossPoint, metric: Metric, beta: Vector) -> float:
        return 0.0  # `at` finds it

    @cached_property
    def _metric(self) -> Metric:
        problem = self.problem
        return Metric(self, problem.weights, problem.moments.gram if problem.is_tall else None)

    def metric(self, point: LossPoint, with_gram: bool = True) -> Metric:
        return self._metric

    def dual(self, point: LossPoint) -> tuple[Vector, Callable[[float], float]]:
        free, units = self.groups.free, self.groups.units
        if len(free):
            beta = point.beta.copy()
            beta[free] += self._metric.free_inverse @ (units * point.slopes)[free]
            point = self.at(beta, 0)
        neg_gradient = units * point.slopes
        fitted = float(neg_gradient.dot(point.beta))
        return neg_gradient, lambda s: s * (2 - s) * point.loss + s * fitted


class GlmLoss(Loss):
    """Any family, through its gradient, curvature and conjugate."""

    def at(self, beta: Vector, intercept: float) -> LossPoint:
        problem = self.problem
        eta = problem.predictor(beta * self.groups.units, intercept)
        loss = problem.loss(eta)
        mean = problem.family.mean(eta)
        residuals = -problem.gradient(mean)
        slopes = problem.design.transposed_times(residuals)
        return LossPoint(beta, intercept, loss, slopes, residuals, mean)

    def metric(self, point: LossPoint, with_gram: bool = True) -> Metric:
        problem = self.problem
        # The floor bounds the Newton step that a badly fitted row can ask for.
        floor = MIN_CURVATURE * problem.weights + np.abs(point.residuals) / 100
        curvature = problem.weights * problem.family.curvature(problem.y, point.mean)
        weights = np.maximum(curvature, floor)
        gram = problem.design.gram(weights) if with_gram and problem.is_tall else None
        return Metric(self, weights, gram)

    def dual(self, point: LossPoint) -> tuple[Vector, Callable[[float], float]]:
        # A Newton step on the unpenalised part, linearised, balances the residuals exactly. It
        # moves each gradient in proportion to its curvature, so a short one keeps it in range.
        problem, free, units = self.problem, self.groups.free, self.groups.units
        family, y = problem.family, problem.y
        curvature = family.curvature(y, point.mean)
        weights = problem.weights * curvature
        if weights.sum() < 1e-200:
            return units * point.slopes, lambda s: 0.0
        shift: Vector | float = point.residuals.sum() / weights.sum()
        if len(free):
            neg_gradient = self.free_design.transposed_times(point.residuals - weights * shift)
            step = self.free_inverse(weights + 1e-200) @ (units[free] * neg_gradient)
            eta = self.free_design.times(units[free] * step)
            shift = shift + eta - eta @ weights / weights.sum()
        gradient = family.gradient(y, point.mean) + curvature * shift
        gradient = np.clip(gradient, *family.gradient_range(y))
        residuals = -problem.weights * gradient
        slopes = problem.design.transposed_times(residuals)
        sizes = np.sqrt(self.free_design.numeric**2 @ problem.weights)
        sizes = np.append(np.ones(self.free_design.n_levels), sizes)
        allowed = BALANCED * max(1.0, float(np.abs(residuals).sum()))
        unbalanced = (np.abs(slopes[free]) > allowed * sizes)[units[free] > 0].any()
        if unbalanced or abs(residuals.sum()) > allowed:
            return units * slopes, lambda s: 0.0
        tilt = 0.0 if problem.offset is None else float(residuals @ problem.offset)

        def objective(s: float) -> float:
            return -float(family.conjugate(y, s * gradient) @ problem.weights) - s * tilt

        return units * slopes, objective


def loss_of(problem: Problem, groups: Groups) -> Loss:
    return (SquaredLoss if problem.family.is_least_squares else GlmLoss)(problem, groups)
