"""Numeric columns on one scale, so that a tuned ridge or lasso does not depend on units."""

from dataclasses import replace

import numpy as np

from catopt.data.schema import Encoded
from catopt.model.families import Vector
from catopt.model.problem import Problem
from catopt.model.solution import Solution

# Divided by two standard deviations, a column varies as the indicator of half the rows does, so
# one penalty suits both numeric columns and levels.
SPREAD = 2.0


def deviations(problem: Problem) -> Vector:
    """Each numeric column's weighted standard deviation, or 1 where it is constant."""
    variances = problem.design.numeric**2 @ problem.weights
    return np.sqrt(np.where(variances > 0, variances, 1.0))


def scale_rows(data: Encoded, scales: Vector) -> Encoded:
    return Encoded(data.codes, data.numeric / scales[:, None])


def scale_problem(problem: Problem, scales: Vector) -> Problem:
    """The problem with each numeric column divided by its scale."""
    return problem.revised(scale_rows(problem.data, scales))


def scale_fit(solution: Solution, scales: Vector) -> Solution:
    """The same model and objective, for numeric columns that are divided by `scales`."""
    beta = solution.beta.copy()
    beta[solution.layout.n_levels :] *= scales
    return replace(solution, beta=beta)
