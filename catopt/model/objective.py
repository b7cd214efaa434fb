"""Scores coefficients. No solver reports an objective of its own."""

import numpy as np

from catopt.errors import InputError
from catopt.kernels.gram import gram_error
from catopt.model.families import Vector, as_family
from catopt.model.penalties import Penalty
from catopt.model.problem import Problem
from catopt.model.solution import Solution

# Below this share of the terms' size, the moments lose too many digits to cancellation.
_CANCELLATION = 1e-3


def mean_squared_error(problem: Problem, beta: Vector) -> float:
    """The weighted mean squared error at the best intercept."""
    beta = problem.layout.checked(beta)
    if problem.is_tall:
        gram, cross, total = problem.moments
        change, size = gram_error(gram, cross, problem.layout.level_weights, beta)
        if total + change >= _CANCELLATION * (total + size):
            return total + change
    return problem.design.squared_error(problem.weights, problem.target[0], beta)


def score(
    problem: Problem,
    penalty: Penalty,
    beta: Vector,
    intercept: float | None = None,
    converged: bool = True,
    loss: float | None = None,
) -> Solution:
    """The solution with these coefficients.

    `intercept` is for centred numeric columns. By default, and for squared loss, it is the best.
    `loss` spares a pass over the rows, for a caller that has just made one at this point.
    """
    layout = problem.layout
    if intercept is None or problem.family.is_least_squares:
        intercept = problem.best_intercept(beta)
    if problem.family.is_least_squares:
        loss = penalty.squared_error_scale * mean_squared_error(problem, beta)
    elif loss is None:
        loss = problem.loss(problem.predictor(beta, intercept))
    return Solution(
        schema=problem.schema,
        layout=layout,
        family=problem.family.name,
        classes=problem.classes,
        penalty=penalty,
        intercept=intercept - problem.design.shift(beta),
        beta=beta,
        loss=loss,
        objective=loss + penalty.charge(problem.schema, layout, beta),
        converged=converged,
        has_offset=problem.offset is not None,
    )


def coefficients_for(problem: Problem, solution: Solution) -> tuple[Vector, float]:
    """A solution's coefficients and centred intercept, matched to a problem by name and level.

    A level that the solution never saw gets the effect that it would in prediction.
    """
    if not isinstance(solution, Solution):
        raise InputError(f"expected a Solution, not {type(solution).__name__}")
    layout, schema = problem.layout, problem.schema
    beta = solution.beta.copy()
    if solution.schema != schema:
        beta = np.zeros(layout.size)
        for theirs, name in enumerate(solution.schema.names):
            ours, is_factor = schema.position(name), theirs < solution.layout.n_factors
            if is_factor != (ours < layout.n_factors):
                raise InputError(
                    f"{name!r} is a factor in only one of the solution and the problem"
                )
            span = solution.layout.span(theirs)
            values = solution.beta[span]
            if is_factor:
                codes = solution.schema.factors[theirs].place(schema.factors[ours].levels)
                values = np.append(values, values @ solution.layout.level_weights[span])[codes]
            beta[layout.span(ours)] = values
    return beta, solution.intercept + problem.design.shift(beta)


def expected_totals(problem: Problem, solution: Solution) -> Vector | None:
    """For each level, the weighted sum of its rows' fitted means. None if one overflows."""
    means = problem.family.mean(problem.predictor(*coefficients_for(problem, solution)))
    totals = problem.design.transposed_times(problem.raw_weights * means)
    return totals[: problem.layout.n_levels] if np.isfinite(totals).all() else None


def rescore(problem: Problem, penalty: Penalty, solution: Solution) -> Solution:
    """The same coefficients, scored under this problem and penalty."""
    return score(problem, penalty, *coefficients_for(problem, solution), solution.converged)


def repriced(solution: Solution, penalty: Penalty) -> Solution:
    """The same fit to the same data under another penalty, which changes only the loss's scale."""
    loss, scale = solution.loss, penalty.squared_error_scale / solution.penalty.squared_error_scale
    if scale != 1 and as_family(solution.family).is_least_squares:
        loss *= scale
    objective = loss + penalty.charge(solution.schema, solution.layout, solution.beta)
    other = object.__new__(type(solution))  # a path makes many, and `replace` is slow
    vars(other).update(vars(solution), penalty=penalty, loss=loss, objective=objective)
    return other
