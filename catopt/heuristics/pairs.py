"""Finds correlated columns that would fit the residual far better together than apart."""

import numpy as np
from numpy.typing import NDArray

from catopt.model.families import Vector
from catopt.model.problem import Problem

# Beyond this many coefficients a Gram matrix costs as much as the search.
_MAX_COLUMNS = 1000
_MAX_PAIRS = 3


def promising_pairs(problem: Problem, beta: Vector, intercept: float) -> list[tuple[int, int]]:
    """A few pairs of terms, each with an unused one in it. The most promising comes first."""
    layout = problem.layout
    if layout.used(beta).all():
        return []
    columns, gram = _candidates(problem)
    terms, variances = layout.term_of[columns], gram.diagonal()
    deviations = np.sqrt(np.where(variances > 0, variances, np.inf))
    correlations = gram / deviations / deviations[:, None]
    unused = ~layout.used(beta)[terms]
    # Exact copies have no difference to fit.
    is_pair = (correlations**2 > 0.5) & (correlations**2 < 1 - 1e-10)
    first, second = np.nonzero(is_pair & (terms[:, None] < terms) & (unused[:, None] | unused))
    if not len(first):
        return []

    gradient = problem.gradient(problem.family.mean(problem.predictor(beta, intercept)))
    gradient -= problem.weights * gradient.sum()
    slopes = problem.design.transposed_times(gradient)[columns] / deviations
    apart, rho = slopes[first] ** 2 + slopes[second] ** 2, correlations[first, second]
    extra = (apart - 2 * rho * slopes[first] * slopes[second]) / (1 - rho**2) - apart
    ranked = np.argsort(-extra, kind="stable")[: np.count_nonzero(extra > 0)]
    pairs = zip(terms[first[ranked]].tolist(), terms[second[ranked]].tolist(), strict=True)
    return list(dict.fromkeys(pairs))[:_MAX_PAIRS]


def _candidates(problem: Problem) -> tuple[NDArray[np.intp], NDArray[np.float64]]:
    """The coefficients to pair, and their Gram matrix: all, or failing that the numeric ones."""
    layout, design = problem.layout, problem.design
    if layout.size <= _MAX_COLUMNS:
        return np.arange(layout.size), problem.moments.gram
    count = min(len(design.numeric), 4 * _MAX_COLUMNS)
    numeric = design.numeric[:count]
    return layout.n_levels + np.arange(count), (numeric * problem.weights) @ numeric.T
