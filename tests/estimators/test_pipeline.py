"""Clusters as the input of a later step."""

import numpy as np
import pandas as pd
import pytest
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.metrics import log_loss
from sklearn.pipeline import make_pipeline

from catopt import ClusterLearnClassifier, ClusterLearnRegressor, ScopeRegressor

pytestmark = pytest.mark.filterwarnings("ignore::catopt.CatoptWarning")


def test_boosting_after_catopt_is_no_worse_than_catopt():
    rng = np.random.default_rng(0)
    codes = rng.integers(0, 3000, 12_000)
    X = pd.DataFrame({"zip": codes.astype(str)})
    y = rng.logistic(size=len(X)) < 1 + rng.normal(0, 1.5, 3000)[codes]
    steps = make_pipeline(ClusterLearnClassifier(), HistGradientBoostingClassifier(max_iter=40))
    steps.fit(X[:9000], y[:9000])
    both, alone = (log_loss(y[9000:], m.predict_proba(X[9000:])) for m in (steps, steps[0]))
    assert both < 1.03 * alone


@pytest.mark.parametrize("model", [ClusterLearnRegressor(1e-4, 0), ScopeRegressor(1e-4)])
def test_a_rows_cluster_says_nothing_of_pure_noise(model):
    rng = np.random.default_rng(0)
    X, y = rng.integers(0, 1000, (3000, 1)).astype(str), rng.normal(size=3000)
    assert abs(np.corrcoef(model.fit_transform(X, y)[:, 0], y)[0, 1]) < 0.08
    assert np.corrcoef(model.transform(X)[:, 0], y)[0, 1] > 0.4


def test_groups_stay_together():
    """Each row is there twice, so its twin would give its response away."""
    rng = np.random.default_rng(0)
    X, y = rng.integers(0, 1000, (2000, 1)).astype(str), rng.normal(size=2000)
    twice, model = np.tile(np.arange(2000), 2), ClusterLearnRegressor(1e-4, 0)
    found = model.fit_transform(X[twice], y[twice], groups=twice)
    assert abs(np.corrcoef(found[:, 0], y[twice])[0, 1]) < 0.08


def test_clear_clusters_bands_and_numbers_are_as_in_transform():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"shop": rng.choice(list("abcdef"), 600), "age": rng.integers(0, 9, 600)})
    X["size"], weights = rng.normal(size=600), np.arange(600) % 7
    y = 5 * (X["shop"] > "b") + 5 * (X["shop"] > "e") + 4 * X["age"].between(3, 5)
    model = ClusterLearnRegressor(0.05, 0, ordered=["age"]).set_output(transform="pandas")
    found = model.fit_transform(X, y + rng.normal(size=600), sample_weight=weights)
    pd.testing.assert_frame_equal(found, model.transform(X))
    assert found.nunique().tolist() == [3, 3, 600]


def test_an_unseen_level_gets_the_cluster_nearest_the_mean():
    X = [["a"]] * 10 + [["b"]] * 10 + [["c"]] * 80
    model = ClusterLearnRegressor(0.01, 0).fit(X, [0] * 10 + [5] * 10 + [10] * 80)
    assert model.transform([["a"], ["b"], ["c"], ["new"]]).ravel().tolist() == [0, 1, 2, 2]


def test_given_folds_keep_twin_rows_together():
    rng = np.random.default_rng(0)
    X, y = rng.integers(0, 500, (1500, 1)).astype(str), rng.normal(size=1500)
    X, y, fold = np.tile(X, (2, 1)), np.tile(y, 2), np.arange(3000) % 5
    splits = [(np.flatnonzero(fold != k), np.flatnonzero(fold == k)) for k in range(5)]
    clusters = ClusterLearnRegressor(1e-4, 0, cv=splits).fit_transform(X, y)
    assert abs(np.corrcoef(clusters[:, 0], y)[0, 1]) < 0.1


def test_a_table_of_counts_keeps_its_clusters():
    rng = np.random.default_rng(0)
    events = rng.binomial(100, rng.uniform(0.1, 0.9, 50))
    X, y = np.tile(np.arange(50), 2)[:, None].astype(str), np.arange(100) < 50
    model = ClusterLearnClassifier()
    with pytest.warns(UserWarning, match="not cross-fitted"):
        clusters = model.fit_transform(X, y, sample_weight=np.append(events, 100 - events))
    assert (clusters == model.transform(X)).all() and np.ptp(clusters) > 1
