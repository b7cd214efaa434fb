"""A fit that cannot do what was meant says how to go on."""

import numpy as np
import pandas as pd
import pytest
from sklearn.compose import make_column_transformer
from sklearn.multiclass import OneVsRestClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import catopt
from catopt import CatoptWarning, InputError, L0Fusion, Problem
from tests.estimators.samples import CLASSIFIERS, draw


def coded():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"shop": rng.integers(0, 7, 200), "size": rng.normal(size=200)})
    return X, 2 * (X["shop"] % 2) + rng.normal(size=200)


@pytest.mark.parametrize(
    "fit",
    [
        catopt.ClusterLearnRegressor(categorical=[]).fit,
        catopt.ScopeRegressor(0.1).fit,
        lambda X, y: catopt.ScopeClassifier(n_jobs=2, categorical=[]).fit(X, y > 1),
        lambda X, y: catopt.solve(Problem(X, y), L0Fusion()),
        lambda X, y: catopt.solve_path(Problem(X, y), [L0Fusion(0.1), L0Fusion(0.01)]),
        lambda X, y: catopt.certify(Problem(X, y), L0Fusion(0.1, 0.1)),
    ],
)
def test_a_fit_with_no_factor_warns_once(fit):
    with pytest.warns(CatoptWarning) as said:
        fit(*coded())
    (message,) = (str(warning.message) for warning in said)
    assert "'shop'" in message and "categorical" in message and "size" not in message
    assert said[0].filename == __file__


def test_an_array_out_of_a_column_transformer():
    X, y = coded()
    scale = make_column_transformer((StandardScaler(), ["size"]), remainder="passthrough")
    with pytest.warns(CatoptWarning, match="codes: 1.*by position.*set_output"):
        make_pipeline(scale, catopt.ScopeRegressor(0.1)).fit(X.astype({"shop": "category"}), y)


@pytest.mark.filterwarnings("error")
def test_a_declared_factor_and_cap_give_no_warning():
    catopt.ScopeRegressor(categorical=["shop"]).fit(*coded())
    catopt.CAPRegressor(0.1).fit(*coded())


@pytest.mark.parametrize("kind", [*CLASSIFIERS, catopt.CAPClassifier])
def test_three_classes_work_as_the_message_says(kind):
    X, y = draw()
    y = np.array(["low", "middle", "high"])[np.digitize(y, [-1, 1])]
    with pytest.raises(InputError, match="OneVsRestClassifier"):
        kind().fit(X, y)
    model = OneVsRestClassifier(kind(n_lams=8, cv=2)).fit(X, y)
    assert model.score(X, y) > 0.7
    np.testing.assert_allclose(model.predict_proba(X).sum(axis=1), 1)
