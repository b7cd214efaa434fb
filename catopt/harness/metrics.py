"""The measures of a fit, computed from its predictions and coefficients alone."""

from collections.abc import Hashable, Mapping
from itertools import starmap
from typing import Any

import numpy as np
import pandas as pd

from catopt.data import vectors
from catopt.datasets import Dataset
from catopt.datasets.dataset import linear_predictor
from catopt.model.families import Vector, as_family
from catopt.model.partitions import Labels, adjusted_rand

Coefficients = Mapping[Hashable, Any]

#: Every numeric result of a run, with its heading in tables and figures.
METRICS = {
    "objective": "Objective",
    "best_known": "Best known",
    "gap_to_best": "Gap to best",
    "gap_to_bound": "Gap to bound",
    "gap_to_bound_given_m": "Gap to bound, given M",
    "hit_optimum": "Hit the optimum",
    "heuristic_objective": "Warm start",
    "lower_bound": "Lower bound",
    "unconditional_bound": "Bound with no M",
    "unchecked_bound": "Unchecked bound",
    "unchecked_gap": "Unchecked gap",
    "closed": "Closed",
    "n_unclosed": "Fits left open",
    "gap": "Gap",
    "net_gap": "Net gap",
    "cluster_gap": "Gap in clusters",
    "big_m": "M",
    "rounds": "Rounds",
    "nodes": "Nodes",
    "root_bound": "Root bound",
    "root_gap": "Root gap",
    "variables": "Variables",
    "binaries": "Binaries",
    "rows": "Rows",
    "primal_integral": "Primal integral",
    "test_r2": "Test R²",
    "test_mse": "Test MSE",
    "test_deviance": "Test deviance",
    "accuracy": "Accuracy",
    "misclassification": "Misclassification",
    "prediction_error": "Prediction error",
    "model_error": "Model error",
    "purity": "Purity",
    "impurity": "Impurity",
    "adjusted_rand": "Adjusted Rand",
    "false_positive_rate": "False positive rate",
    "false_negative_rate": "False negative rate",
    "n_clusters": "Clusters",
    "n_selected": "Columns used",
    "n_nonzero": "Nonzeros",
    "dimension": "Dimension",
    "path_length": "Path length",
    "path_adjusted_rand": "Best adjusted Rand on the path",
    "seconds": "Seconds",
    "seconds_to_close": "Seconds to close",
    "solver_seconds": "Solver's seconds",
    "cpu_seconds": "CPU seconds",
}
#: The metrics that are shares of an objective.
GAPS = tuple(name for name in METRICS if "gap" in name and name != "cluster_gap")
#: Those that are 0 or 1, so that their means are shares of the runs.
SHARES = ("hit_optimum", "closed")
_SMALLEST_MEAN = 1e-15


def heading(metric: str) -> str:
    """A function's own metric goes by its name."""
    return METRICS.get(metric, metric)


def prediction_metrics(fit: Any, test: Dataset) -> dict[str, float]:
    if test.offset is not None:  # rows with no exposure count for nothing
        test = test.take(np.flatnonzero((test.offset > -np.inf) | (test.y != 0)))
    mean = fit.predict(test.X) if test.offset is None else fit.predict(test.X, offset=test.offset)
    mean, y = vectors.numeric_vector(mean, "the prediction", len(test)), test.y

    def average(values: Any) -> float:
        return float(np.average(values, weights=test.sample_weight))

    found = {"test_mse": average((y - mean) ** 2)}
    if test.signal is not None:
        found["prediction_error"] = average((test.signal - mean) ** 2)
    family = as_family(test.family)
    if family.is_probability:
        found["misclassification"] = average(np.abs(y - (mean > 0.5)))
        found["accuracy"] = 1 - found["misclassification"]
    elif np.ptp(y):
        found["test_r2"] = 1 - found["test_mse"] / average((y - average(y)) ** 2)
    if not family.is_least_squares:
        low, high = family.limits
        eta = family.link(mean.clip(low + _SMALLEST_MEAN, high - _SMALLEST_MEAN))
        found["test_deviance"] = average(family.deviances(y, eta))
    return found


def model_error(coef: Coefficients, truth: Dataset) -> float:
    """δᵀΣδ for the coefficients' error δ, where Σ is known or else is that of `truth`'s rows."""
    assert truth.coef is not None
    if truth.covariance is not None:
        errors = np.array([coef.get(c, 0.0) - truth.coef.get(c, 0.0) for c in truth.covariance])
        return float(errors @ truth.covariance.to_numpy() @ errors)
    difference = _effects(coef, truth.X) - _effects(dict(truth.coef.items()), truth.X)
    return float(np.var(difference))


def _effects(coef: Coefficients, X: pd.DataFrame) -> Vector:
    aligned: dict[Any, Any] = dict(coef)
    for name, values in coef.items():
        if isinstance(values, pd.Series):
            # A level that the fit never saw gets the mean effect of the other rows.
            known, codes = values.reindex(X[name].cat.categories), X[name].cat.codes.to_numpy()
            rows = known.to_numpy()[codes]
            aligned[name] = known.fillna(np.nanmean(rows) if np.isfinite(rows).any() else 0.0)
    return linear_predictor(X, aligned)


def size_metrics(coef: Coefficients) -> dict[str, float]:
    factors = [np.asarray(v) for v in coef.values() if isinstance(v, pd.Series)]
    numeric = np.count_nonzero([v for v in coef.values() if not isinstance(v, pd.Series)])
    clusters = sum(len(np.unique(values)) for values in factors)
    return {
        **({"n_clusters": clusters} if factors else {}),
        "n_selected": sum(map(_has_effect, coef.values())),
        "n_nonzero": int(sum(map(np.count_nonzero, factors)) + numeric),
        "dimension": int(1 + clusters - len(factors) + numeric),
    }


def recovery_metrics(coef: Coefficients, truth: Mapping[Any, Any]) -> dict[str, float]:
    """How well the fit finds the true columns and clusters, among the levels that it saw."""
    names = list(dict.fromkeys([*truth, *coef]))
    real = np.array([_has_effect(truth.get(name, 0.0)) for name in names])
    used = np.array([_has_effect(coef.get(name, 0.0)) for name in names])
    found = {}
    if not real.all():
        found["false_positive_rate"] = float(used[~real].mean())
    if real.any():
        found["false_negative_rate"] = float((~used[real]).mean())
    pairs = [
        _partitions(coef.get(name, 0 * values), values)
        for name, values in truth.items()
        if isinstance(values, pd.Series) and _has_effect(values)
    ]
    if pairs:
        levels, pure = sum(len(true) for _, true in pairs), sum(starmap(_count_pure, pairs))
        # A factor with no effect has one true cluster, and so adds nothing to the impurity.
        found["purity"], found["impurity"] = pure / levels, levels - pure
        found["adjusted_rand"] = float(np.mean(list(starmap(adjusted_rand, pairs))))
    return found


def _has_effect(values: Any) -> bool:
    """A factor whose levels are all fused only shifts the intercept."""
    return bool(np.ptp(values.to_numpy()) if isinstance(values, pd.Series) else values)


def _partitions(fitted: pd.Series, true: pd.Series) -> tuple[Labels, Labels]:
    fitted, true = fitted.align(true, join="inner")
    return np.unique(fitted, return_inverse=True)[1], np.unique(true, return_inverse=True)[1]


def _count_pure(fitted: Labels, true: Labels) -> float:
    """The levels that are of the commonest true cluster in their fitted one."""
    table = np.zeros((fitted.max() + 1, true.max() + 1))
    np.add.at(table, (fitted, true), 1)
    return float(table.max(axis=1).sum())
