"""What the estimators choose before they tune: pairs, their bands, and directions."""

import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

import catopt
from catopt import CatoptWarning, ClusterLearnClassifier, ClusterLearnRegressor, InputError
from catopt.harness import run_study


def table(seed, n=3000):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({name: rng.choice(list("abcdef"), n) for name in ("shop", "day", "till")})
    X["member"], X["age"] = rng.integers(0, 2, n), rng.integers(18, 70, n)
    return X, 0.5 * (X["shop"] < "c") - 0.4 * (X["day"] == "a") + 0.6 * (X["age"] >= 40), rng


def response(family, eta, rng):
    return {
        "gaussian": lambda: eta + 0.7 * rng.normal(size=len(eta)),
        "poisson": lambda: rng.poisson(np.exp(eta)),
        "gamma": lambda: np.exp(eta) * rng.gamma(2, size=len(eta)),
        "tweedie": lambda: rng.gamma(2 * rng.poisson(np.exp(eta))),
        "binomial": lambda: 1.0 * (rng.logistic(size=len(eta)) < 2 * eta - 1),
    }[family]()


FAMILIES = ["gaussian", "poisson", "gamma", "tweedie", "binomial"]


@pytest.mark.parametrize("family", FAMILIES)
def test_auto_finds_the_pairs_that_there_are(family):
    X, eta, rng = table(0, 5000)
    model = ClusterLearnRegressor(family=family, ordered=["age"], interactions="auto")
    assert model.fit(X, response(family, eta, rng)).best_params_["interactions"] == []
    eta = eta + 0.9 * (X["till"] < "d") * X["member"] - 0.9 * (X["age"] >= 40) * (X["shop"] > "d")
    pairs = model.fit(X, response(family, eta, rng)).best_params_["interactions"]
    assert sorted(map(sorted, pairs)) == [["age", "shop"], ["member", "till"]]
    assert np.abs(catopt.model.families.as_family(family).link(model.predict(X)) - eta).std() < 0.5


def test_additive_tables_get_none():
    for seed in range(12):
        X, eta, rng = table(seed, 200 * (1 + seed))
        model = ClusterLearnRegressor(0.01, 0, ordered=["age"], interactions="auto")
        assert not model.fit(X, response("gaussian", eta, rng)).best_params_["interactions"]


def test_an_ordered_column_enters_by_its_fitted_bands_and_the_model_is_whole(tmp_path):
    X, eta, rng = table(1)
    y = response("gaussian", eta + (X["age"] >= 40) * X["member"], rng)
    model = ClusterLearnRegressor(ordered=["age"], interactions=[("age", "member")]).fit(X, y)
    assert model.best_params_["interactions"] == [{"age": [40], "member": True}]
    assert model.coef_["age:member"].idxmax() == ("40 to 69", 1)
    assert model.transform(X).shape[1] == len(model.get_feature_names_out()) == 6
    again = clone(model).set_params(**model.best_params_).fit(X, y)
    assert again.solution_.schema == model.solution_.schema
    model.save(tmp_path / "model.json")
    loaded = catopt.load_model(tmp_path / "model.json")
    found = loaded.certify(X, y, time_limit=1)
    assert found.big_m is None and catopt.verify(found, model._problem).complete


def test_roles_and_comparisons_follow_the_derived_factors():
    X, eta, rng = table(1)
    y = response("gaussian", eta + (X["age"] >= 40) * X["member"], rng)
    model = ClusterLearnRegressor(0.003, 0, 1e-4, ordered=["age"], max_clusters={"age:member": 2})
    first = clone(model).set_params(interactions=np.array([["age", "member"]])).fit(X, y)
    other = model.set_params(interactions=[{"age": [30, 40], "member": True}]).fit(X, y)
    assert first.coef_["age:member"].nunique() == 2
    assert catopt.compare(first, other).predictions is None
    assert catopt.compare(first, other, X).predictions["rms"] < 0.1
    model.set_params(interactions="auto", numeric=["member"], max_clusters=None)
    assert model.fit(X, y).best_params_["interactions"] == []


def test_a_study_leaves_special_values_unscaled(tmp_path):
    X = pd.DataFrame({"n": [-9, 1, 2, np.nan] * 20, "flag": [0, 1, 1, 0, 1] * 16})
    rows = catopt.datasets.Dataset(X, 5.0 * (X["n"] == -9).to_numpy() + np.arange(80) % 3 / 10)
    derived = {"special": {"n": [-9]}, "interactions": [["n", "flag"]]}
    study = {
        "seeds": 1,
        "data": [{"source": rows, "n": 60, "standardize": "X", **derived}],
        "penalties": [{"type": "l0", "lam": 0.01, "multipliers": {"lam": {"n:flag": 2}}}],
        "methods": [{"type": "solve"}, {"type": "ClusterLearnRegressor"}],
    }
    assert run_study(study, tmp_path).table["test_r2"].tolist() == pytest.approx([1, 1], abs=0.01)


def test_scope_a_classifier_and_a_validation_set_take_auto():
    X, eta, rng = table(2)
    X, y = X.drop(columns="age"), response("gaussian", eta + (X["till"] < "d") * X["member"], rng)
    for model, own in ((catopt.ScopeRegressor(), y), (ClusterLearnClassifier(), y > 0.7)):
        model.set_params(interactions="auto")
        model.fit(X[:2000], own[:2000], X_val=X[2000:], y_val=own[2000:])
        assert model.best_params_["interactions"] == [("till", "member")]


def test_an_unseen_postcode_gets_its_districts_effect():
    rng = np.random.default_rng(0)
    codes = rng.choice(np.arange(1000, 5000, 7), 4000)
    model = ClusterLearnRegressor(prefixes={"zip": [1]})
    model.fit({"zip": codes}, codes // 1000 + rng.normal(size=4000))
    with pytest.warns(CatoptWarning, match="'zip' has 2 unseen"):
        assert model.predict({"zip": [1001, 4001]}) == pytest.approx([1, 4], abs=0.15)


def test_special_values_have_their_own_effects_under_a_direction():
    rng = np.random.default_rng(0)
    months = rng.choice([-9, -8, *range(10)], 4000)
    y = np.select([months == -9, months == -8], [3.0, -2.0], 1.0 * (months > 4)) + rng.normal(
        size=4000
    )
    model = ClusterLearnRegressor(special={"months": [-9, -8]}, monotone="auto")
    model.fit({"months": months}, y)
    assert model.best_params_["monotone"] == {"months": "increasing"}
    assert model.predict({"months": [-9, -8, 0, 9]}) == pytest.approx([3, -2, 0, 1], abs=0.2)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_direction_is_chosen_with_the_other_columns_held_still(family):
    rng = np.random.default_rng(0)
    rank = rng.integers(0, 8, 4000)
    X = pd.DataFrame({"rank": rank, "score": rank + rng.integers(0, 5, 4000)})
    y = response(family, 0.3 * X["rank"] - 0.15 * X["score"], rng)
    assert np.corrcoef(X["score"], y)[0, 1] > 0
    given = {"rank": "increasing", "score": "auto"}
    model = ClusterLearnRegressor(family=family, monotone=given)
    with warnings.catch_warnings():
        warnings.simplefilter("error", CatoptWarning)
        assert model.fit(X, y).best_params_["monotone"] == given | {"score": "decreasing"}
    with pytest.warns(CatoptWarning, match="'rank' decreasing.*mostly increasing"):
        model.set_params(monotone=given | {"rank": "decreasing"}).fit(X, y)


def test_auto_needs_an_ordered_column():
    with pytest.raises(InputError, match="there are none"):
        ClusterLearnRegressor(monotone="auto").fit([["a"], ["b"]] * 9, [1, 2] * 9)


def test_a_study_derives_factors_for_its_methods(tmp_path):
    data = {"source": "clusterlearn", "n": 200, "test": 100, "q": 2, "q_s": 2, "r1": 1, "r2": 1}
    study = {
        "seeds": 1,
        "data": [data | {"interactions": [["x1", "x2"]]}, data | {"name": "plain"}],
        "penalties": [{"type": "l0", "lam": 0.05, "ridge": 0.01}, {"type": "scope", "lam": 0.1}],
        "methods": [{"type": "solve"}, {"type": "ScopeRegressor", "interactions": "auto"}],
    }
    results = run_study(study, tmp_path)
    runs = results.table
    assert runs["outcome"].eq("ok").all() and runs["test_r2"].min() > 0.5
    assert runs["n_clusters"].iloc[0] > runs["n_clusters"].iloc[3]
