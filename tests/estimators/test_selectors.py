import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.feature_selection import RFE, SelectFromModel

import catopt
from tests.estimators.samples import ESTIMATORS, draw, draw_for, fixed

BY_IMPORTANCE = {"importance_getter": "feature_importances_"}


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_select_from_model_keeps_the_columns_that_matter(kind):
    X, y = draw_for(kind, n=800)
    X["size"] *= 1e4
    selector = SelectFromModel(fixed(kind), threshold=0.25, **BY_IMPORTANCE).fit(X, y)
    assert selector.get_feature_names_out().tolist() == ["shop", "size"]
    assert selector.transform(X).shape == (800, 2)


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_recursive_elimination(kind):
    X, y = draw_for(kind)
    codes = X[["day", "shop"]].apply(lambda column: pd.factorize(column)[0])
    selector = RFE(fixed(kind, categorical="all"), n_features_to_select=1, **BY_IMPORTANCE)
    assert selector.fit(codes, y).support_.tolist() == [False, True]


def test_cap_selects_factors_by_its_importances():
    X, y = draw()
    model = catopt.CAPRegressor(0.02)
    selector = SelectFromModel(model, threshold=0.25, **BY_IMPORTANCE)
    assert selector.fit(X, y).get_support().tolist() == [True, True, False]


def test_importances_are_the_spread_of_each_effect_and_coef_is_a_dict(tmp_path):
    X, y = draw()
    model = fixed(catopt.ClusterLearnRegressor).fit(X, y)
    coef = model.coef_
    assert isinstance(coef, dict) and list(coef) == list(X) and isinstance(coef["size"], float)
    effects = [X["shop"].map(coef["shop"]), X["size"] * coef["size"], X["day"].map(coef["day"])]
    model.save(tmp_path / "model.json")
    for copy in (catopt.load_model(tmp_path / "model.json"), pickle.loads(pickle.dumps(model))):
        np.testing.assert_allclose(copy.feature_importances_, np.std(effects, axis=1), atol=1e-12)
        with pytest.raises(TypeError):
            np.asarray(copy.coef_, float)


@pytest.mark.parametrize("selector", [SelectFromModel, RFE])
def test_a_selector_that_reads_coef_fails_rather_than_guess(selector):
    X, y = draw()
    X = X[["size"]].assign(day=pd.factorize(X["day"])[0])
    with pytest.raises(AttributeError, match="dict"):
        selector(fixed(catopt.ClusterLearnRegressor, categorical=[1])).fit(X, y).get_support()
