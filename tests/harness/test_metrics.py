from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn import metrics as reference

from catopt.datasets import Dataset, make_cap_anova
from catopt.harness import metrics


@given(st.lists(st.tuples(st.integers(0, 3), st.integers(0, 2)), max_size=12))
def test_cluster_recovery_matches_scikit_learn(pairs):
    fitted, true = np.array([(0, 0), (1, 1), *pairs]).T
    found = metrics.recovery_metrics({"a": pd.Series(fitted * 1.0)}, {"a": pd.Series(true * 1.0)})
    table = reference.cluster.contingency_matrix(fitted, true)
    assert found["adjusted_rand"] == pytest.approx(reference.adjusted_rand_score(true, fitted))
    assert found["purity"] == pytest.approx(table.max(axis=1).sum() / len(true))
    assert found["impurity"] == (table.sum(axis=1) - table.max(axis=1)).sum()


def test_selection_counts_effects_and_not_constant_shifts():
    flat, split = pd.Series([0.0, 0.0, 0.0]), pd.Series([0.0, 1.0, 1.0])
    truth = {"a": split, "b": split, "c": flat, "d": flat, "x": 0.0, "z": 2.0}
    coef = {"a": split[1:], "b": split, "c": flat + 3, "d": split, "x": 0.0, "z": 0.1}
    found = metrics.recovery_metrics(coef, truth)
    assert found["false_positive_rate"] == found["false_negative_rate"] == pytest.approx(1 / 3)
    assert metrics.size_metrics(coef) == {
        "n_clusters": 6,
        "n_selected": 3,
        "n_nonzero": 10,
        "dimension": 4,
    }


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_predictions_are_scored_as_scikit_learn_scores_them(family):
    rng = np.random.default_rng(0)
    mean, weights = rng.uniform(0.05, 0.95, (2, 40))
    y = (rng.binomial(1, mean) if family == "binomial" else rng.poisson(mean)) * 1.0
    test = Dataset(pd.DataFrame({"x": mean}), y, family, signal=mean + 2, sample_weight=weights)
    found = metrics.prediction_metrics(SimpleNamespace(predict=lambda X: X["x"]), test)
    expected = {
        "gaussian": lambda **w: {"test_r2": reference.r2_score(y, mean, **w)},
        "poisson": lambda **w: {"test_deviance": reference.mean_poisson_deviance(y, mean, **w)},
        "binomial": lambda **w: {
            "accuracy": reference.accuracy_score(y, mean > 0.5, **w),
            "test_deviance": 2 * reference.log_loss(y, mean, **w),
        },
    }[family](sample_weight=weights) | {"prediction_error": 4}
    assert {name: found[name] for name in expected} == pytest.approx(expected)


def test_model_error_from_the_rows_agrees_with_the_known_covariance():
    rows = make_cap_anova(20_000)
    coef = rows.coef | {"x1": 0.0, "x2:x3": 2.0}
    exact = metrics.model_error(coef, rows)
    assert exact == pytest.approx(7**2 + 2**2)
    sampled = metrics.model_error(coef, Dataset(rows.X, rows.y, coef=rows.coef))
    assert sampled == pytest.approx(exact, rel=0.05)
