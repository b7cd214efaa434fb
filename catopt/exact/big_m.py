"""The M that is assumed when the data prove none and the user gives none."""

import time

import numpy as np

from catopt.model.problem import Problem
from catopt.model.solution import Solution

# The ClusterLearn paper's rule.
HEADROOM = 1.2
# How often a guessed M is doubled after the gap has closed under it.
MAX_DOUBLINGS = 5


def largest_coefficient(solution: Solution) -> float:
    """The largest penalised coefficient, which M must at least cover."""
    layout = solution.layout
    return float(np.abs(solution.beta[layout.counted]).max(initial=0))


def marginal_reach(problem: Problem) -> float:
    """The largest coefficient that a penalised term could take if it were fitted alone."""
    layout, design = problem.layout, problem.design
    weights, residuals = problem.weights, problem.weights * problem.target[0]
    if not (family := problem.family).is_least_squares:  # one Newton step from the empty model
        mean = family.mean(problem.predictor(np.zeros(layout.size), problem.best_intercept()))
        weights, residuals = weights * family.curvature(problem.y, mean), -problem.gradient(mean)
    sums, curvatures = design.transposed_times(residuals), design.squares(weights)
    effects = sums / np.where(curvatures > 0, curvatures, 1)
    terms = np.flatnonzero(layout.penalized)
    return float(max((np.ptp(np.append(effects[layout.span(t)], 0)) for t in terms), default=0))


def assumed_m(problem: Problem, best: Solution) -> float:
    """The paper's rule, which would give zero for an empty model."""
    return HEADROOM * (largest_coefficient(best) or marginal_reach(problem) or 1.0)


def seconds_for_larger_m(began: float, remaining: float) -> float:
    """The time to spend on weaker assumptions, once the gap has closed under a guessed M."""
    return min(0.5 * remaining, max(5.0, 3 * (time.monotonic() - began)))
