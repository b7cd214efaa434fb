"""The M that is assumed when the data prove none, and the solutions that a given M covers."""

import numpy as np

from catopt.model.families import Vector
from catopt.model.penalties import FusionPenalty
from catopt.model.problem import Problem
from catopt.model.solution import Solution

# The ClusterLearn paper's rule.
HEADROOM = 1.2


def largest_coefficient(solution: Solution) -> float:
    """The largest penalised coefficient, which M must at least cover."""
    layout = solution.layout
    return float(np.abs(solution.beta[layout.counted]).max(initial=0))


def rests_on_a_guess(big_m: float | None, given_m: float | None, largest: float) -> bool:
    """A bound under a larger M holds under the user's too, unless the solution refutes theirs."""
    return big_m is not None and (given_m is None or largest > given_m * (1 + 1e-9))


def _first_step(problem: Problem) -> tuple[Vector, Vector]:
    """The weights and the weighted residuals of a Newton step from the empty model."""
    if (family := problem.family).is_least_squares:
        return problem.weights, problem.weights * problem.target[0]
    mean = family.mean(problem.predictor(np.zeros(problem.layout.size), problem.best_intercept()))
    return problem.weights * family.curvature(problem.y, mean), -problem.gradient(mean)


def marginal_reach(problem: Problem) -> float:
    """The largest coefficient that a penalised term could take if it were fitted alone."""
    layout, design, (weights, residuals) = problem.layout, problem.design, _first_step(problem)
    sums, curvatures = design.transposed_times(residuals), design.squares(weights)
    effects = sums / np.where(curvatures > 0, curvatures, 1)
    terms = np.flatnonzero(layout.penalized)
    return float(max((np.ptp(np.append(effects[layout.span(t)], 0)) for t in terms), default=0))


def assumed_m(problem: Problem, best: Solution) -> float:
    """The paper's rule, unless the solution is too slight to show the size of an effect.

    The factors decide that, if there are any: a slope says nothing of a level's effect.
    """
    layout, curvatures = problem.layout, problem.design.squares(_first_step(problem)[0])
    telling = layout.counted & (layout.term_of < layout.n_factors)
    telling = telling if telling.any() else layout.counted
    curvature = np.bincount(layout.term_of[telling], curvatures[telling]).max(initial=0)
    # A coefficient of this size moves the objective by at most about a hundredth.
    net = max(best.objective - best.penalty.floor(layout), 0)
    slight = 0.1 * float(np.sqrt(net / curvature)) if curvature > 0 else 0.0
    largest = largest_coefficient(best)
    if np.abs(best.beta[telling]).max(initial=0) <= slight:
        largest = max(largest, slight, marginal_reach(problem))
    return HEADROOM * (largest or 1.0)


def least_shift(solution: Solution) -> Vector:
    """Its coefficients, with each factor shifted to be as small as it can at no more cost."""
    layout, penalty = solution.layout, FusionPenalty.require(solution.penalty)
    beta = solution.beta.copy()
    for factor, term in enumerate(penalty.terms(layout)[: layout.n_factors]):
        if not (term.is_charged and term.is_quadratic) or layout.pinned[factor] >= 0:
            continue
        values, costs = beta[layout.span(factor)], term.costs
        middle = (values.min() + values.max()) / 2
        if costs.lam0 == 0 and costs.ridge == 0:
            values -= middle
            continue
        shifts, zeros = np.unique(values, return_counts=True)
        shifts, zeros = np.append(shifts, 0.0), np.append(zeros, np.sum(values == 0))
        squares = len(values) * (shifts - values.mean()) ** 2
        prices = costs.lam0 * (len(values) - zeros) + costs.ridge * squares
        ties = shifts[prices <= prices[-1] * (1 + 1e-12)]
        values -= ties[np.abs(ties - middle).argmin()]
    return beta
