"""Scores coefficients. No solver reports an objective of its own."""

from catopt.model.families import Vector
from catopt.model.penalties import Penalty
from catopt.model.problem import Problem
from catopt.model.solution import Solution

# Below this share of the terms' size, the moments lose too many digits to cancellation.
_CANCELLATION = 1e-3


def mean_squared_error(problem: Problem, beta: Vector) -> float:
    """The weighted mean squared error at the best intercept."""
    if problem.is_tall:
        gram, cross, total = problem.moments
        error = float(beta @ (gram @ beta - 2 * cross)) + total
        if error >= _CANCELLATION * (total + float(beta**2 @ gram.diagonal())):
            return error
    residual = problem.target[0] - problem.design.times(beta)
    residual -= residual @ problem.weights
    return float(residual**2 @ problem.weights)


def score(
    problem: Problem,
    penalty: Penalty,
    beta: Vector,
    intercept: float | None = None,
    converged: bool = True,
) -> Solution:
    """The solution with these coefficients.

    Squared loss takes the best intercept. Other families need one, for centred numeric columns.
    """
    layout = problem.layout
    if problem.family.name == "gaussian":
        loss = penalty.squared_error_scale * mean_squared_error(problem, beta)
        intercept = problem.target[1] - float(layout.shares @ beta[: layout.n_levels])
    else:
        assert intercept is not None
        eta = problem.design.times(beta) + intercept
        if problem.offset is not None:
            eta += problem.offset
        loss = float(problem.family.losses(problem.y, eta) @ problem.weights)
    return Solution(
        schema=problem.schema,
        layout=layout,
        family=problem.family.name,
        classes=problem.classes,
        penalty=penalty,
        intercept=intercept - float(problem.design.centres @ beta[layout.n_levels :]),
        beta=beta,
        loss=loss,
        objective=loss + penalty.value(layout, beta),
        converged=converged,
    )
