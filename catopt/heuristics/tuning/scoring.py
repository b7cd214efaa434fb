"""What a fit scores on held-out rows, or by an information criterion. Lower is better."""

import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, Protocol, get_args

import numpy as np

from catopt.data.schema import Encoded
from catopt.errors import InputError
from catopt.heuristics.tuning.held_out import HeldOut
from catopt.kernels.rows import weighted_moments
from catopt.model.families import Family, Vector
from catopt.model.families.base import log_factorial
from catopt.model.problem import Problem
from catopt.model.solution import Solution

Criterion = Literal["aic", "aicc", "bic", "ebic"]
CRITERIA = get_args(Criterion)
# Chen and Chen's γ: how much of the log of the number of rival models EBIC charges.
EBIC_WEIGHT = 0.5


class Fit(Protocol):
    """What selection needs of a fitted model. `Solution` is one."""

    @property
    def dimension(self) -> float:
        """Degrees of freedom, the intercept included."""

    @property
    def converged(self) -> bool: ...

    def linear_predictor(self, data: Encoded) -> Vector:
        """On the link scale, without the offset. A code of -1 is an unseen level."""


class Score(NamedTuple):
    value: float
    standard_error: float
    dimension: float
    converged: bool


#: Each makes, for some responses, the function that gives their losses at a linear predictor.
ROW_LOSSES: dict[str, Callable[[Family, Vector], Callable[[Vector], Vector]]] = {
    "deviance": lambda family, y: family.deviances_of(y),
    "absolute_error": lambda family, y: lambda eta: np.abs(y - family.mean(eta)),
    "misclassification": lambda family, y: lambda eta: np.abs(y - (eta > 0)),
}


def check_names(problem: Problem, criterion: str | None, scoring: str) -> None:
    if criterion is not None and criterion not in CRITERIA:
        raise InputError(f"unknown criterion {criterion!r}: choose from {', '.join(CRITERIA)}")
    if not isinstance(scoring, str) or scoring not in ROW_LOSSES:
        raise InputError(f"unknown scoring {scoring!r}: choose from {', '.join(ROW_LOSSES)}")
    if scoring == "misclassification" and not problem.family.is_probability:
        raise InputError("scoring='misclassification' needs the binomial family")


def sample_size(problem: Problem) -> float:
    """Weights count as repeated rows, unless they average less than one or the family says not."""
    return max(problem.total_weight * problem.family.weights_are_repeats, problem.n_rows)


class HeldOutScorer:
    """Gives a fit's weighted mean loss on `rows`, and its standard error over those rows."""

    def __init__(self, problem: Problem, rows: HeldOut, scoring: str) -> None:
        self._rows, self._losses = rows, ROW_LOSSES[scoring](problem.family, rows.y)
        self._weights = np.ascontiguousarray(rows.weights, np.float64)
        self._total = float(rows.weights.sum())
        self._count = max(self._total, int(np.count_nonzero(rows.weights)))

    def losses(self, fit: Fit) -> Vector:
        rows, eta = self._rows, fit.linear_predictor(self._rows.data)
        losses = self._losses(eta if rows.offset is None else eta + rows.offset)
        return np.ascontiguousarray(losses, np.float64)

    def mean(self, losses: Vector) -> tuple[float, float]:
        """With its standard error."""
        mean, variance = weighted_moments(losses, self._weights, self._total)
        error = math.sqrt(variance / (self._count - 1)) if self._count > 1 else math.inf
        return mean, error

    def __call__(self, fit: Fit) -> Score:
        return Score(*self.mean(self.losses(fit)), fit.dimension, fit.converged)


def criterion_score(problem: Problem, criterion: str, fit: Fit, within: float = 0.0) -> Score:
    """−2·log-likelihood, up to a constant, plus the criterion's charge for the dimension.

    `within` is the mean deviance that was lost when observations were averaged into rows.
    """
    eta = problem.with_offset(fit.linear_predictor(problem.data))
    deviance = float(problem.family.deviances(problem.y, eta) @ problem.weights) + within
    n, dimension = problem.total_weight if within else sample_size(problem), fit.dimension
    if problem.family.dispersion is None:
        # The floor keeps rounding from ranking exact fits.
        floor = max(1e-20 * problem.null_deviance, 1e-300)
        value, size = n * math.log(max(deviance, floor)), dimension + 1
        if problem.layout.size >= n - 1 and dimension > max(n / 2, 1):
            # Where some model interpolates, log(error) falls without limit on the way there.
            value = math.nan
    else:
        value, size = n * deviance, dimension
    if criterion == "aic":
        value += 2 * size
    elif criterion == "aicc":
        value += 2 * size * n / (n - size - 1) if n > size + 1 else math.nan
    else:
        value += math.log(n) * size
    if criterion == "ebic":
        value += 2 * EBIC_WEIGHT * _log_rivals(problem, fit)
    return Score(value, math.nan, dimension, fit.converged)


def _log_rivals(problem: Problem, fit: Fit) -> float:
    """The log of the number of models of this one's size: subsets, or for fusion, partitions."""
    layout = problem.layout
    if not isinstance(fit, Solution) or not fit.penalty.fuses:
        return float(_log_choose(layout.size, np.clip(fit.dimension - 1, 0, layout.size)))
    ordered = [factor for factor, shape in layout.shapes.items() if shape.is_ordered]
    bands = sum(_log_bandings(fit.labels(f), layout.shapes[f].has_missing) for f in ordered)
    owners = layout.term_of[: layout.n_levels]
    levels = layout.penalized[owners] & ~np.isin(owners, ordered)
    blocks, values = layout.block_of[levels], fit.beta[: layout.n_levels][levels]
    sizes = np.unique(blocks, return_counts=True)[1]
    clusters = np.unique(np.unique([blocks, values], axis=1)[0], return_counts=True)[1]
    # Two upper bounds on Stirling's number: the first is tight for few clusters, the second at K.
    few = sizes * np.log(clusters) - log_factorial(clusters)
    many = _log_choose(sizes, clusters) + (sizes - clusters) * np.log(clusters)
    numeric = fit.beta[layout.n_levels :][layout.penalized[layout.n_factors :]]
    subsets = _log_choose(len(numeric), np.count_nonzero(numeric))
    return float(np.minimum(few, many).sum() + bands + subsets)


def _log_bandings(labels: Any, has_missing: bool) -> float:
    """The log of the number of ways to cut these ordered levels into as many bands."""
    gaps, cuts = len(labels) - has_missing - 1, int(labels.max())
    if not has_missing:
        return float(_log_choose(gaps, cuts))
    # The missing level joins one of the bands, or is one itself. No way at all gives -inf.
    joined = math.log(cuts + 1) + _log_choose(gaps, cuts)
    return float(np.logaddexp(joined, _log_choose(gaps, cuts - 1)))


def _log_choose(n: Any, k: Any) -> Vector:
    return log_factorial(n) - log_factorial(k) - log_factorial(n - k)
