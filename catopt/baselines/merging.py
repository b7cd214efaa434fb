"""Delete or merge regressors (Maj-Kańska, Pokarowski and Prochenka, 2015)."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.cluster.hierarchy import linkage

from catopt import cap
from catopt.baselines.fit import BaselineFit, LinearFit, Rows, design_matrix, problem_of
from catopt.baselines.selection import Candidate, Selector, given_values
from catopt.baselines.unpenalized import apart, fit_partition
from catopt.errors import InputError
from catopt.heuristics.tuning.aggregation import count_observations
from catopt.model.families import Vector
from catopt.model.problem import Problem

# Makes the information matrix invertible, as a share of its diagonal.
JITTER = 1e-7
# One step adds one parameter, so the scores along the path are noisier than along a penalty's.
PATIENCE = 20
# Of the terms in a group-lasso fit, these shares with the least effect are left out in turn.
QUANTILES = (0.0, 0.2, 0.4, 0.6, 0.8)


def dmr(
    train: Rows,
    validation: Rows | None = None,
    seed: int = 0,
    *,
    dimension: Any = None,
    screen: bool = False,
    tune: str = "auto",
    folds: int = 5,
    path: bool = False,
) -> BaselineFit:
    """Delete or merge regressors: choose among unpenalised fits of nested models.

    The models come from complete-linkage clustering of each factor's levels by their squared Wald
    statistics in the full model. Where that has too many parameters to fit, each set of terms on a
    group-lasso path stands in for it, as do the set's strongest terms alone. The best model of each
    dimension is kept.

    Parameters
    ----------
    train : Dataset
        The rows to fit.
    validation : Dataset, optional
        The rows to tune on.
    seed : int, default 0
        Shuffles the folds.
    dimension : int or sequence of int, optional
        The number of parameters, the intercept included. A sequence is searched. By default the
        search goes up to half the rows, or a quarter for the binomial family.
    screen : bool, default False
        Use the group-lasso path even if the full model can be fitted.
    tune : {"auto", "validation", "cv", "aic", "aicc", "bic", "ebic"}, default "auto"
        How to choose. "auto" is "validation" if there are such rows, or else "cv".
    folds : int, default 5
        The number of cross-validation folds.
    path : bool, default False
        Also keep the fit at every candidate.

    Returns
    -------
    BaselineFit
        The chosen fit, with its tuned values in `chosen`.
    """
    problem, selector = problem_of(train), Selector(validation, seed, tune, folds, path)
    sizes = given_values("dimension", dimension)[::-1]
    if any(size < 1 or size % 1 for size in sizes):
        raise InputError(f"dimension must be whole numbers of at least 1, not {dimension!r}")
    largest = min(_parameters(problem).sum() + 1, _room(problem))
    candidates = [{"dimension": int(size)} for size in sizes or range(1, largest + 1)]
    return selector.select(problem, [candidates], partial(_walk, screen), patience=PATIENCE)


def _walk(screen: bool, problem: Problem, candidates: Sequence[Candidate]) -> Iterator[LinearFit]:
    families = [_NestedModels(problem, terms) for terms in _term_sets(problem, screen)]
    largest = max(family.largest for family in families)
    for candidate in candidates:
        size = min(candidate["dimension"], largest)
        # Different sets of terms often lead to one model.
        models = {f.labels(size).tobytes() for f in families if f.largest >= size}
        fits = (
            fit_partition(problem, np.frombuffer(m).copy(), **candidate) for m in sorted(models)
        )
        yield min(fits, key=lambda fit: fit.solution.loss)


class _NestedModels:
    """The models between the intercept alone and the full model of some terms."""

    def __init__(self, problem: Problem, terms: NDArray[np.bool_]) -> None:
        layout = self.layout = problem.layout
        inside = terms[layout.term_of]
        full = fit_partition(problem, inside * apart(problem))
        covariance = _covariance(problem, full, inside)
        place = np.cumsum(inside) - 1

        steps = []  # (statistic, term, the term's labels before that merge)
        for term in np.flatnonzero(terms).tolist():
            span = layout.span(term)
            values, block = full.solution.beta[span], covariance[np.ix_(place[span], place[span])]
            if term >= layout.n_factors:
                steps.append((values[0] ** 2 / block[0, 0], term, np.ones(1)))
            elif len(values) > 1:
                steps += [(height, term, labels) for height, labels in _merges(values, block)]
        # Undoing the merges from the last to the first adds one parameter at a time.
        self.splits = sorted(steps, key=lambda step: step[0])[::-1]
        self.largest = len(steps) + 1

    def labels(self, dimension: int) -> Vector:
        labels = np.zeros(self.layout.size)
        for _, term, split in self.splits[: dimension - 1]:
            labels[self.layout.span(term)] = split
        return labels


def _merges(values: Vector, covariance: NDArray[np.float64]) -> Iterator[tuple[float, Vector]]:
    """The height of each merge, and the clusters before it, each named for its first level."""
    first, second = np.triu_indices(len(values), 1)
    variances = covariance[first, first] + covariance[second, second]
    variances -= 2 * covariance[first, second]
    statistics = (values[first] - values[second]) ** 2 / variances
    labels, names = np.arange(len(values), dtype=np.float64), list(range(len(values)))
    for left, right, height, _ in linkage(statistics, "complete"):
        yield height, labels + 1
        kept, lost = sorted((names[int(left)], names[int(right)]))
        labels[labels == lost] = kept
        names.append(kept)


def _covariance(problem: Problem, fit: LinearFit, inside: NDArray[np.bool_]) -> NDArray[np.float64]:
    """Of the coefficients that `inside` marks, up to a constant. Only contrasts are meaningful."""
    mean = problem.family.mean(problem.with_offset(fit.linear_predictor(problem.data)))
    weights = problem.weights * np.maximum(problem.family.curvature(mean, mean), 1e-12)
    matrix = design_matrix(problem)[:, inside]
    information = (matrix.T @ matrix.multiply(weights[:, None])).toarray()
    scales = np.sqrt(np.where(information.diagonal() > 0, information.diagonal(), 1.0))
    sums = matrix.T @ weights
    information -= np.outer(sums, sums) / weights.sum()
    outer = np.outer(scales, scales)
    return np.linalg.inv(information / outer + JITTER * np.eye(len(outer))) / outer


def _term_sets(problem: Problem, screen: bool) -> list[NDArray[np.bool_]]:
    """All the terms if they can be fitted, or else the strongest ones along a group-lasso path."""
    parameters = _parameters(problem)
    if not parameters.any() or (not screen and parameters.sum() + 1 < count_observations(problem)):
        return [np.ones(len(parameters), dtype=np.bool_)]

    grid = cap.lam_grid(problem, cap.CAP(1.0, group_weights="sqrt", standardize=True), 100, 0.01)
    squares, sets = problem.design.squares(problem.weights), []
    for fit in cap.solve_path(problem, grid, tol=1e-5):
        effects = np.bincount(problem.layout.term_of, squares * fit.beta**2)
        cuts = np.quantile(effects[effects > 0], QUANTILES) if effects.any() else [np.inf]
        sets += [effects >= cut for cut in cuts]
    distinct = np.unique(sets, axis=0)
    return list(distinct[distinct @ parameters < _room(problem)])


def _parameters(problem: Problem) -> NDArray[np.int64]:
    """The free parameters of each term."""
    layout = problem.layout
    return np.diff(layout.starts) - (np.arange(layout.n_terms) < layout.n_factors)


def _room(problem: Problem) -> int:
    """The largest model to consider, as in the authors' DMRnet."""
    return math.ceil(count_observations(problem) / (4 if problem.family.is_probability else 2))
