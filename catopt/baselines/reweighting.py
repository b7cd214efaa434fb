"""Any family, from a solver for penalised weighted least squares."""

from collections.abc import Callable

import numpy as np

from catopt.heuristics.descent import Point
from catopt.model import newton
from catopt.model.families import Vector
from catopt.model.problem import Problem

MIN_CURVATURE = 1e-9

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
    """Minimise the family's mean loss plus a convex penalty."""
    family, design, solved = problem.family, problem.design, True
    if family.is_least_squares:
        beta, solved = least_squares(problem.weights, problem.target[0], start.beta)
        return Point(beta, problem.best_intercept(beta), converged=solved)

    def evaluate(beta: Vector, intercept: float) -> tuple[Point, float]:
        loss = problem.loss(problem.predictor(beta, intercept))
        return Point(beta, intercept), loss + penalty(beta)

    def propose(point: Point) -> tuple[Vector, float]:
        nonlocal solved
        eta = design.times(point.beta) + point.intercept
        mean = family.mean(problem.with_offset(eta))
        curvature = np.maximum(family.curvature(problem.y, mean), MIN_CURVATURE)
        weights = problem.weights * curvature
        target = eta - family.gradient(problem.y, mean) / curvature
        beta, solved = least_squares(weights, target, point.beta)
        return beta, float(np.average(target - design.times(beta), weights=weights))

    start, value = evaluate(start.beta, start.intercept)
    point, converged = newton.minimise(start, value, propose, evaluate, tolerance * (1 + value))
    return point._replace(converged=converged and solved)


def empty_model(problem: Problem) -> Point:
    """The best intercept alone."""
    return Point(np.zeros(problem.layout.size), problem.best_intercept())


def slopes(problem: Problem, point: Point) -> Vector:
    """Minus the gradient of the mean loss."""
    mean = problem.family.mean(problem.predictor(point.beta, point.intercept))
    return -problem.design.transposed_times(problem.gradient(mean))
