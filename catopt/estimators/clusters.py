"""Rows as the numbers of their clusters, for a later step of a pipeline."""

import numpy as np
from numpy.typing import NDArray

from catopt.heuristics.path import fit_afresh
from catopt.heuristics.tuning.held_out import TrainTest
from catopt.model.penalties import FusionPenalty
from catopt.model.problem import Problem
from catopt.model.solution import Solution


def clusters_of(fit: Solution, factor: int, codes: NDArray[np.int32]) -> NDArray[np.intp]:
    """An unseen level, whose code is -1, gets the cluster nearest to the mean effect."""
    return np.append(fit.labels(factor), _nearest(fit, factor, np.zeros(1)))[codes]


def cross_fitted(fit: Solution, problem: Problem, splits: list[TrainTest]) -> NDArray[np.intp]:
    """For each factor and row, the cluster nearest to its effect in a fit that left the row out.

    An ordered factor keeps its bands, whose numbers follow its values and not the response.
    """
    found = np.array([clusters_of(fit, *pair) for pair in enumerate(problem.data.codes)])
    unordered = [f for f, factor in enumerate(fit.schema.factors) if factor.order is None]
    for train, test in splits if unordered else ():
        part, held = problem.split(train, test)
        # A start from `fit` would bring the response along.
        own = fit_afresh(part, FusionPenalty.require(fit.penalty))
        for factor in unordered:
            effects = np.append(_centred(own, factor), 0.0)
            found[factor, test] = _nearest(fit, factor, effects)[held.codes[factor]]
    return found


def _centred(fit: Solution, factor: int) -> NDArray[np.float64]:
    span = fit.layout.span(factor)
    return fit.beta[span] - fit.beta[span] @ fit.layout.level_weights[span]


def _nearest(fit: Solution, factor: int, effects: NDArray[np.float64]) -> NDArray[np.intp]:
    values, examples = np.unique(_centred(fit, factor), return_index=True)
    return fit.labels(factor)[examples[np.searchsorted((values[1:] + values[:-1]) / 2, effects)]]
