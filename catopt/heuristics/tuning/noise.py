"""The noise of the observations behind a table of sums or means."""

import math

import numpy as np
from numpy.typing import NDArray

from catopt.heuristics.fitters import fitted_mean
from catopt.model.families import Vector
from catopt.model.problem import Problem

MAX_COMPONENTS = 12
MAX_STEPS = 100
# Enough means to measure a variance by.
MAX_MEANS = 2000


def row_dispersion(problem: Problem, lone: NDArray[np.intp]) -> tuple[float, bool]:
    """The dispersion of one observation, and whether it had to be guessed.

    `lone` are the factors that have a level for nearly every row, and so leave no residuals.
    """
    family, weights = problem.family, problem.raw_weights
    freedom = problem.n_rows - _count_parameters(problem, np.arange(problem.layout.n_terms))
    if freedom > 0:
        mean = fitted_mean(problem, np.ones(problem.layout.n_terms, dtype=np.bool_))
        variance = np.maximum(family.curvature(mean, mean), 1e-12)
        pearson = float(family.gradient(problem.y, mean) ** 2 / variance @ weights) / freedom
        return max(pearson, family.dispersion or 0.0), False
    if family.dispersion is not None:
        return family.dispersion, False
    # The means may cluster as they are, or once the other columns are accounted for.
    others = np.ones(problem.layout.n_terms, dtype=np.bool_)
    others[lone] = False
    options = []
    for terms in (np.zeros_like(others), others):
        size = _count_parameters(problem, np.flatnonzero(terms))
        if size == 1 or 2 * size <= problem.n_rows:
            mean = fitted_mean(problem, terms)
            # On the link's scale, where a mean's variance is σ² over its curvature.
            centre, spread = family.link(mean), family.curvature(mean, mean)
            is_inside = problem.y > family.limits[0]
            residuals = family.link(problem.y[is_inside]) - centre[is_inside]
            value, noise = _best_mixture(residuals, (weights * spread)[is_inside])
            options.append((value + size * math.log(problem.n_rows), noise))
    return min(options)[1], True


def _count_parameters(problem: Problem, terms: NDArray[np.intp]) -> int:
    """With the intercept. Aliased columns count in full."""
    layout = problem.layout
    return 1 + int((np.diff(layout.starts)[terms] - (terms < layout.n_factors)).sum())


def _best_mixture(means: Vector, counts: Vector) -> tuple[float, float]:
    """The least BIC, and its σ², among models in which a mean has variance σ² / count.

    The true values form a few clusters, or else one normal spread. Only unequal counts can tell
    that spread from noise.
    """
    from scipy.cluster.hierarchy import fcluster, ward

    if len(means) < 2:
        return -math.inf, 0.0
    stride = math.ceil(len(means) / MAX_MEANS)
    means, counts = means[::stride], counts[::stride]
    unit = float(np.sqrt(np.mean(counts * means**2)))
    if unit == 0:
        return -math.inf, 0.0
    means, n = means / unit, len(means)
    tree, fits = ward(means[:, None]), [(*_spread(means, counts), 3)]
    for size in range(1, min(MAX_COMPONENTS, n // 2) + 1):
        fits.append((*_clusters(means, counts, fcluster(tree, size, "maxclust") - 1), 2 * size))
    value, noise = min((deviance + size * math.log(n), noise) for deviance, noise, size in fits)
    return value + 2 * n * math.log(unit), noise * unit**2


def _clusters(means: Vector, counts: Vector, labels: NDArray[np.intp]) -> tuple[float, float]:
    """−2·log-likelihood and σ² of a mixture of a few true values, by EM from these clusters."""
    n, size = len(means), int(labels.max()) + 1
    members, deviance = np.eye(size)[labels], math.inf
    for _ in range(MAX_STEPS):
        centres = (counts * means) @ members / np.maximum(counts @ members, 1e-300)
        squares = counts[:, None] * (means[:, None] - centres) ** 2
        noise = max(float((members * squares).sum()) / max(n - size, 1), 1e-20)
        logs = np.log(members.mean(axis=0) + 1e-300) - squares / (2 * noise)
        totals = np.logaddexp.reduce(logs, axis=1)
        members = np.exp(logs - totals[:, None])
        before, deviance = deviance, float(np.log(noise / counts).sum() - 2 * totals.sum())
        if before - deviance < 1e-3:
            break
    return deviance, noise


def _spread(means: Vector, counts: Vector) -> tuple[float, float]:
    """−2·log-likelihood and σ², where the true values are normal."""
    fits = []
    for ratio in np.geomspace(0.1, 1000, 25) / np.median(counts):
        precisions = 1 / (ratio + 1 / counts)
        noise = float(np.mean(precisions * (means - np.average(means, weights=precisions)) ** 2))
        fits.append((float(np.log(max(noise, 1e-20) / precisions).sum()) + len(means), noise))
    return min(fits)
