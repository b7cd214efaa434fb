import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.utils import estimator_checks

import catopt
from tests.estimators.samples import ESTIMATORS, draw, draw_for, fixed


def as_polars(frame):
    return pl.DataFrame(frame.to_dict("list"))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", ESTIMATORS)
def test_check_estimator(kind):
    # Short paths: the checks fit about a hundred times.
    model = kind(n_lams=3, cv=2, algorithm="descent")
    results = estimator_checks.check_estimator(model, on_fail=None)
    assert {r["check_name"]: r["exception"] for r in results if r["status"] == "failed"} == {}
    assert sum(r["status"] == "passed" for r in results) > 55


@pytest.mark.parametrize(
    "check",
    [
        "check_set_output_transform",
        "check_set_output_transform_pandas",
        "check_set_output_transform_polars",
        "check_transformer_get_feature_names_out",
        "check_transformer_get_feature_names_out_pandas",
        "check_get_feature_names_out_error",
    ],
)
def test_checks_that_check_estimator_leaves_out(check):
    getattr(estimator_checks, check)("ScopeRegressor", fixed(catopt.ScopeRegressor))


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_grid_search_over_a_pipeline_agrees_for_pandas_and_polars(kind):
    X, y = draw_for(kind)
    name, scores = kind.__name__.lower(), []
    for library, frame in [("pandas", X), ("polars", as_polars(X))]:
        scale = make_column_transformer((StandardScaler(), ["size"]), remainder="passthrough")
        pipeline = make_pipeline(scale.set_output(transform=library), fixed(kind))
        grid = {f"{name}__lam": [10.0, 0.005]}
        search = GridSearchCV(pipeline, grid, cv=2, error_score="raise").fit(frame, y)
        assert search.best_params_ == {f"{name}__lam": 0.005}
        scores.append(search.cv_results_["mean_test_score"])
    np.testing.assert_allclose(*scores)


def test_clusters_feed_a_later_step():
    X, y = draw()
    fuse = fixed(catopt.ClusterLearnRegressor).set_output(transform="pandas")
    encode = make_column_transformer((OneHotEncoder(), ["shop", "day"]), remainder="passthrough")
    pipeline = make_pipeline(fuse, encode, LinearRegression()).fit(X, y)
    np.testing.assert_allclose(pipeline.predict(X), fuse.predict(X), atol=1e-6)
    assert isinstance(fuse.transform(X), pd.DataFrame)
    assert fuse.set_output(transform="polars").transform(as_polars(X)).columns == list(X)


def test_an_offset_is_routed_to_fit_and_score():
    X, y = draw()
    offset = np.random.default_rng(0).normal(size=len(y)) * 5
    with sklearn.config_context(enable_metadata_routing=True):
        model = fixed(catopt.ScopeRegressor).set_fit_request(offset=True)
        model.set_score_request(offset=True)
        scores = cross_val_score(model, X, y + offset, cv=KFold(2), params={"offset": offset})
    assert scores.min() > 0.98
