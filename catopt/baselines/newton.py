"""Proximal Newton: any family, from a solver for penalised weighted least squares."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from catopt.model.families import Vector
from catopt.model.problem import Problem

MAX_STEPS = 100
MIN_CURVATURE = 1e-9


class Point(NamedTuple):
    beta: Vector
    intercept: float  # for centred numeric columns
    converged: bool = True


#: (weights, target, start) → the β that minimises ½·Σ weights·(target − intercept − Xβ)² + penalty,
#: and whether it converged.
LeastSquares = Callable[[Vector, Vector, Vector], tuple[Vector, bool]]


def minimise(
    problem: Problem,
    least_squares: LeastSquares,
    penalty: Callable[[Vector], float],
    start: Point,
    tolerance: float = 1e-10,
) -> Point:
    """Minimise the mean negative log-likelihood plus a convex penalty."""
    if problem.family.name == "gaussian":
        beta, converged = least_squares(problem.weights, problem.target[0], start.beta)
        shift = float(problem.layout.shares @ beta[: problem.layout.n_levels])
        return Point(beta, problem.target[1] - shift, converged)

    def objective(beta: Vector, intercept: float) -> float:
        losses = problem.family.losses(problem.y, predictor(problem, Point(beta, intercept)))
        return float(losses @ problem.weights) + penalty(beta)

    beta, intercept = start.beta, start.intercept
    value = objective(beta, intercept)
    for _ in range(MAX_STEPS):
        mean = problem.family.mean(predictor(problem, Point(beta, intercept)))
        curvature = np.maximum(problem.family.curvature(mean), MIN_CURVATURE)
        weights = problem.weights * curvature
        target = problem.design.times(beta) + intercept + (problem.y - mean) / curvature
        new, converged = least_squares(weights, target, beta)
        new_intercept = float(np.average(target - problem.design.times(new), weights=weights))
        new_value = objective(new, new_intercept)
        if abs(value - new_value) <= tolerance * (1 + value):
            # A full step, whose fusions and zeros are exact.
            return Point(new, new_intercept, converged)
        for _ in range(50):
            if new_value < value:
                break
            new, new_intercept = (beta + new) / 2, (intercept + new_intercept) / 2
            new_value = objective(new, new_intercept)
        else:
            break
        beta, intercept, value = new, new_intercept, new_value
    return Point(beta, intercept, False)


def empty_model(problem: Problem) -> Point:
    """The best intercept alone."""
    zeros = np.zeros(problem.layout.size)
    mean = float(problem.y @ problem.weights)
    low, high = problem.family.limits()
    start = Point(zeros, problem.family.link(min(max(mean, low + 1e-9), high - 1e-9)))
    return minimise(problem, lambda *_: (zeros, True), lambda _: 0.0, start)


def predictor(problem: Problem, point: Point) -> Vector:
    eta = problem.design.times(point.beta) + point.intercept
    return eta if problem.offset is None else eta + problem.offset


def slopes(problem: Problem, point: Point) -> Vector:
    """Minus the gradient of the mean negative log-likelihood."""
    residual = problem.y - problem.family.mean(predictor(problem, point))
    return problem.design.transposed_times(problem.weights * residual)
