"""Squared and logistic loss as the CAP solvers see them: values, quadratic models and duals.

Coefficients here are rescaled by `Groups.rescale`. The "pull" is minus the loss's gradient.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from catopt.cap.groups import Groups, Indices
from catopt.errors import InputError
from catopt.kernels.cap_quadratic import GramQuadratic, Quadratic, RowQuadratic
from catopt.model.design import Design
from catopt.model.families import Vector
from catopt.model.objective import mean_squared_error
from catopt.model.problem import Problem

Matrix = NDArray[np.float64]

MAX_FREE_COEFFICIENTS = 5_000
# Normalised columns whose Gram matrix has a smaller eigenvalue than this count as aliased.
ALIASED = 1e-13
MIN_CURVATURE = 1e-14
# Residuals whose mean product with a normalised column is below this are orthogonal to it.
BALANCED = 1e-13


class Point(NamedTuple):
    """The loss at some coefficients."""

    beta: Vector
    intercept: float  # for centred numeric columns
    loss: float
    slopes: Vector  # Xᵀ·residuals, in the columns' own units
    residuals: Vector  # weighted; empty where the Gram matrix stands in for the rows
    mean: Vector  # the fitted probabilities; empty for squared loss


class Metric:
    """The curvature of a quadratic model with these row weights, its intercept minimised out."""

    def __init__(self, loss: "Loss", weights: Vector, gram: Matrix | None) -> None:
        design, units = loss.problem.design, loss.groups.units
        self.weights, self.gram, self.total = weights, gram, float(weights.sum())
        sums, n_levels = design.transposed_times(weights), design.n_levels
        self.means = sums / self.total
        squares = np.einsum("ji,ji,i->j", design.numeric, design.numeric, weights)
        variances = np.maximum(squares - (sums * self.means)[n_levels:], 1e-12 * squares)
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
        self.free_design = self.part(np.unique(problem.layout.term_of[groups.free]))

    def part(self, terms: Indices) -> Design:
        """The design of some terms, given in rising order."""
        design, n_factors = self.problem.design, self.problem.layout.n_factors
        columns = terms[terms >= n_factors] - n_factors
        return Design(
            design.codes[terms[terms < n_factors]],
            np.cumsum([0, *np.diff(design.starts)[terms]], dtype=np.int64),
            design.numeric[columns],
            design.centres[columns],
        )

    @abstractmethod
    def at(self, beta: Vector, intercept: float) -> Point:
        """The loss here. Squared loss takes the best intercept instead."""

    @abstractmethod
    def metric(self, point: Point, with_gram: bool = True) -> Metric:
        """The curvature at a point. It holds the Gram matrix only if the problem is tall."""

    @abstractmethod
    def dual(self, point: Point) -> tuple[Vector, Callable[[float], float]]:
        """Residuals made orthogonal to the intercept and to the unpenalised columns.

        Returns their pull, and the dual objective at a multiple of them from 0 to 1.
        """

    def origin(self) -> Point:
        problem = self.problem
        intercept = problem.family.link(float(np.clip(problem.y @ problem.weights, 1e-9, 1 - 1e-9)))
        if problem.offset is not None:
            intercept -= float(problem.offset @ problem.weights)
        return self.at(np.zeros(self.groups.size), intercept)

    def quadratic(self, point: Point, metric: Metric) -> Quadratic:
        design = self.problem.design
        if metric.gram is None:
            return RowQuadratic(design, metric.weights, metric.means, point.residuals)
        centred = point.slopes - metric.means * point.residuals.sum()
        return GramQuadratic(design.starts, metric.gram, centred)

    def intercept_after(self, point: Point, metric: Metric, beta: Vector) -> float:
        """The quadratic model's best intercept for other coefficients."""
        change = self.groups.units * (beta - point.beta)
        return point.intercept + point.residuals.sum() / metric.total - metric.means @ change

    def free_inverse(self, weights: Vector) -> Matrix:
        """A generalised inverse of the unpenalised coefficients' centred Gram matrix."""
        free = self.groups.free
        if not len(free):
            return np.zeros((0, 0))
        design, units = self.free_design, self.groups.units[free]
        sums = design.transposed_times(weights)[: design.n_levels]
        roots = np.sqrt(np.append(sums, design.numeric**2 @ weights))
        scales = np.divide(1, roots, out=np.zeros(len(free)), where=units > 0)
        values, vectors = np.linalg.eigh(design.gram(weights) * np.outer(scales, scales))
        kept = values > ALIASED * max(values[-1], 1)
        vectors = vectors[:, kept] * (scales / np.where(units > 0, units, 1))[:, None]
        return np.ascontiguousarray((vectors / values[kept]) @ vectors.T)


class SquaredLoss(Loss):
    def at(self, beta: Vector, intercept: float) -> Point:
        problem, actual, none = self.problem, beta * self.groups.units, np.zeros(0)
        target, mean = problem.target
        intercept = mean - float(problem.layout.shares @ actual[: problem.layout.n_levels])
        if problem.is_tall:
            slopes = problem.moments.cross - problem.moments.gram @ actual
            loss = mean_squared_error(problem, actual) / 2
            return Point(beta, intercept, loss, slopes, none, none)
        errors = target - problem.design.times(actual)
        errors -= errors @ problem.weights
        residuals = problem.weights * errors
        slopes = problem.design.transposed_times(residuals)
        return Point(beta, intercept, float(residuals @ errors) / 2, slopes, residuals, none)

    @cached_property
    def _metric(self) -> Metric:
        problem = self.problem
        return Metric(self, problem.weights, problem.moments.gram if problem.is_tall else None)

    def metric(self, point: Point, with_gram: bool = True) -> Metric:
        return self._metric

    def dual(self, point: Point) -> tuple[Vector, Callable[[float], float]]:
        free, units = self.groups.free, self.groups.units
        if len(free):
            beta = point.beta.copy()
            beta[free] += self._metric.free_inverse @ (units * point.slopes)[free]
            point = self.at(beta, 0)
        pull = units * point.slopes
        fitted = float(pull @ point.beta)
        return pull, lambda s: s * (2 - s) * point.loss + s * fitted


class LogisticLoss(Loss):
    def at(self, beta: Vector, intercept: float) -> Point:
        problem = self.problem
        eta = problem.design.times(beta * self.groups.units)
        eta += intercept if problem.offset is None else intercept + problem.offset
        loss = float(problem.family.losses(problem.y, eta) @ problem.weights)
        mean = problem.family.mean(eta)
        residuals = problem.weights * (problem.y - mean)
        slopes = problem.design.transposed_times(residuals)
        return Point(beta, intercept, loss, slopes, residuals, mean)

    def metric(self, point: Point, with_gram: bool = True) -> Metric:
        problem = self.problem
        # The floor bounds the Newton step that a badly misclassified row can ask for.
        floor = MIN_CURVATURE + np.abs(problem.y - point.mean) / 100
        weights = problem.weights * np.maximum(problem.family.curvature(point.mean), floor)
        gram = problem.design.gram(weights) if with_gram and problem.is_tall else None
        return Metric(self, weights, gram)

    def dual(self, point: Point) -> tuple[Vector, Callable[[float], float]]:
        # A Newton step on the unpenalised part, linearised, balances the residuals exactly. It
        # moves each probability in proportion to its curvature, so a short one stays in [0, 1].
        problem, free, units = self.problem, self.groups.free, self.groups.units
        curvature = problem.family.curvature(point.mean)
        weights = problem.weights * curvature
        if weights.sum() < 1e-200:
            return units * point.slopes, lambda s: 0.0
        shift: Vector | float = point.residuals.sum() / weights.sum()
        if len(free):
            pull = self.free_design.transposed_times(point.residuals - weights * shift)
            step = self.free_inverse(weights + 1e-200) @ (units[free] * pull)
            eta = self.free_design.times(units[free] * step)
            shift = shift + eta - eta @ weights / weights.sum()
        signs = 2 * problem.y - 1
        # Each row's probability of the other class.
        wrong = np.clip(signs * (problem.y - point.mean - curvature * shift), 0, 1)
        residuals = problem.weights * signs * wrong
        slopes = problem.design.transposed_times(residuals)
        sizes = np.sqrt(self.free_design.numeric**2 @ problem.weights)
        sizes = np.append(np.ones(self.free_design.n_levels), sizes)
        unbalanced = (np.abs(slopes[free]) > BALANCED * sizes)[units[free] > 0].any()
        if unbalanced or abs(residuals.sum()) > BALANCED:
            return units * slopes, lambda s: 0.0
        tilt = 0.0 if problem.offset is None else float(residuals @ problem.offset)

        def objective(s: float) -> float:
            share = np.clip(s * wrong, 1e-300, 1 - 1e-16)
            entropy = share * np.log(share) + (1 - share) * np.log1p(-share)
            return -float(entropy @ problem.weights) - s * tilt

        return units * slopes, objective


def loss_of(problem: Problem, groups: Groups) -> Loss:
    kinds = {"gaussian": SquaredLoss, "binomial": LogisticLoss}
    if problem.family.name not in kinds:
        raise InputError(f"CAP fits the gaussian and binomial families, not {problem.family.name}")
    return kinds[problem.family.name](problem, groups)  # type: ignore[abstract]
