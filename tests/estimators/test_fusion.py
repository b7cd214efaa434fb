import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression, LogisticRegression, PoissonRegressor
from sklearn.metrics import log_loss, mean_poisson_deviance, mean_squared_error
from sklearn.model_selection import KFold

import catopt
from catopt import CatoptWarning, InputError, L0Fusion, Problem, Scope
from tests.estimators.samples import (
    CLASSIFIERS,
    CLUSTERS,
    ESTIMATORS,
    REGRESSORS,
    draw,
    draw_for,
    fixed,
)

CASES = [(kind, "binomial") for kind in CLASSIFIERS] + [
    (kind, family) for kind in REGRESSORS for family in ("gaussian", "poisson")
]
LOSSES = {"gaussian": mean_squared_error, "poisson": mean_poisson_deviance, "binomial": log_loss}


def make(kind, family, **options):
    return kind(**options) if family == "binomial" else kind(family=family, **options)


def expected_response(model, X):
    return model.predict_proba(X)[:, 1] if hasattr(model, "predict_proba") else model.predict(X)


def glm(family):
    options = {"solver": "newton-cholesky", "tol": 1e-12}
    return {
        "gaussian": LinearRegression(),
        "binomial": LogisticRegression(C=np.inf, **options),
        "poisson": PoissonRegressor(alpha=0, **options),
    }[family]


def clusters(model, column):
    return model.table().query("column == @column")["levels"].tolist()


@pytest.mark.parametrize(("kind", "family"), CASES)
def test_zero_penalty_is_the_glm(kind, family):
    X, y = draw(family)
    weights = np.random.default_rng(1).uniform(0.5, 2, len(y))
    zero = {"lam": 0, "lam0": 0} if "lam0" in kind().get_params() else {"lam": 0}
    model = make(kind, family, algorithm="descent", **zero).fit(X, y, weights)
    dummies = pd.get_dummies(X, drop_first=True, dtype=float)
    expected = expected_response(glm(family).fit(dummies, y, weights), dummies)
    np.testing.assert_allclose(expected_response(model, X), expected, rtol=1e-5, atol=1e-6)


def test_poisson_with_an_offset_is_a_weighted_model_of_rates():
    X, y = draw("poisson")
    exposure = np.random.default_rng(1).uniform(0.5, 3, len(y))
    model = catopt.ScopeRegressor(0, family="poisson").fit(X, y, offset=np.log(exposure))
    dummies = pd.get_dummies(X, drop_first=True, dtype=float)
    rates = glm("poisson").fit(dummies, y / exposure, exposure).predict(dummies)
    np.testing.assert_allclose(model.predict(X, np.log(exposure)), rates * exposure, rtol=1e-5)
    np.testing.assert_allclose(model.predict(X, offset=0), rates, rtol=1e-5)


@pytest.mark.parametrize(("kind", "family"), CASES)
def test_defaults_predict_nearly_as_well_as_the_oracle(kind, family):
    (X, y), (X_new, y_new) = draw(family, n=500), draw(family, n=3000, seed=1)
    truth = {level: str(place) for place, levels in enumerate(CLUSTERS) for level in levels}
    known, known_new = (
        pd.get_dummies(x.assign(shop=x["shop"].map(truth))[["shop", "size"]], drop_first=True)
        for x in (X, X_new)
    )
    oracle = LOSSES[family](y_new, expected_response(glm(family).fit(known, y), known_new))
    model = make(kind, family).fit(X, y)
    assert LOSSES[family](y_new, expected_response(model, X_new)) < 1.04 * oracle
    assert model.tuning_results_["chosen"].sum() == 1


@pytest.mark.parametrize("kind", REGRESSORS)
@pytest.mark.parametrize(
    "options", [{"one_se": True}, {"criterion": "ebic", "algorithm": "search"}]
)
def test_parsimonious_rules_recover_the_clusters(kind, options):
    model = kind(**options).fit(*draw(n=600))
    assert clusters(model, "shop") == CLUSTERS
    assert len(clusters(model, "day")) == 1


@pytest.mark.parametrize(
    ("model", "penalty", "family"),
    [
        (catopt.ClusterLearnRegressor(0.01, 0.002), L0Fusion(0.01, 0.002), "gaussian"),
        (catopt.ClusterLearnClassifier(0.01, 0.0, 0.1), L0Fusion(0.01, 0.0, 0.1), "binomial"),
        (catopt.ScopeRegressor(0.02, lasso=0.1), Scope(0.02, 8, lasso=0.1), "gaussian"),
        (catopt.ScopeRegressor(0.02, family="poisson", grid=5), Scope(0.02, grid=5), "poisson"),
        (catopt.ScopeClassifier(0.01), Scope(0.01, 100), "binomial"),
    ],
)
def test_fixed_parameters_give_what_solve_gives(model, penalty, family):
    X, y = draw(family)
    solution = catopt.solve(Problem(X, y, family=family), penalty)
    model.fit(X, y)
    assert model.penalty_ == penalty and model.tuning_results_ is None
    np.testing.assert_array_equal(model.solution_.beta, solution.beta)
    np.testing.assert_allclose(expected_response(model, X), solution.predict(X))


def test_a_sequence_is_tuned_and_a_number_is_kept():
    model = catopt.ClusterLearnRegressor([0.01, 5.0], 0.001, [0.0, 1.0]).fit(*draw())
    assert model.best_params_ == {"lam": 0.01, "lam0": 0.001, "ridge": 0.0}
    assert len(model.tuning_results_) == 4
    model = catopt.ScopeRegressor(0.05, gamma=None).fit(*draw())
    assert set(model.tuning_results_["lam"]) == {0.05}
    assert model.tuning_results_["gamma"].nunique() == 5


def test_rows_of_a_level_that_a_fold_loses_are_still_scored():
    X, y = draw(n=60)
    X.loc[0, "shop"], y[0] = "lone", 30.0
    model = catopt.ScopeRegressor([100.0, 50.0], cv=KFold(3)).fit(X[["shop"]], y)
    errors = np.concatenate([(y[test] - y[train].mean()) ** 2 for train, test in KFold(3).split(y)])
    np.testing.assert_allclose(model.tuning_results_["score"], errors.mean())


def test_a_validation_set_with_an_offset_and_weights():
    (X, y), (X_val, y_val) = draw("poisson"), draw("poisson", seed=1)
    offset, weights = np.linspace(-0.3, 0.3, len(y)), np.linspace(1, 2, len(y))
    held = {"X_val": X_val, "y_val": y_val, "offset_val": offset, "sample_weight_val": weights}
    model = catopt.ScopeRegressor(family="poisson").fit(X, y, offset=offset, **held)
    deviance = mean_poisson_deviance(y_val, model.predict(X_val, offset), sample_weight=weights)
    assert model.tuning_results_["score"].min() == pytest.approx(deviance, rel=1e-4)
    with pytest.raises(InputError, match="offset for both"):
        model.fit(X, y, offset=offset, X_val=X_val, y_val=y_val)


@pytest.mark.parametrize("kind", REGRESSORS)
def test_tuning_ignores_the_scale_of_y_and_rows_of_weight_zero(kind):
    X, y = draw(n=120)
    expected = kind(cv=3, n_lams=10).fit(X[20:], y[20:]).predict(X)
    for scale, shift in [(1e-6, 0), (1e9, 0), (1, 1e6)]:
        model = kind(cv=3, n_lams=10).fit(X, scale * y + shift, np.arange(120) >= 20)
        np.testing.assert_allclose((model.predict(X) - shift) / scale, expected, atol=1e-5)


@pytest.mark.parametrize("kind", REGRESSORS)
def test_degenerate_tables(kind):
    X, y = draw(n=40)
    np.testing.assert_allclose(kind().fit(X, np.full(40, 0.1)).predict(X), 0.1)
    flat = pd.DataFrame({"one": ["a"] * 40, "constant": 2.0})
    np.testing.assert_allclose(kind().fit(flat, y).predict(flat), y.mean())
    assert kind().fit(X[["size"]], 3 * X["size"]).coef_["size"] == pytest.approx(3, rel=0.01)
    assert np.isfinite(kind().fit(X[:3], y[:3]).predict(X[:3])).all()


@pytest.mark.filterwarnings("ignore::catopt.CatoptWarning")
@pytest.mark.parametrize("kind", CLASSIFIERS)
def test_a_class_with_one_row(kind):
    X, _ = draw(n=30)
    model = kind(n_lams=4, algorithm="descent")
    assert np.isfinite(model.fit(X, np.arange(30) == 0).decision_function(X)).all()


@pytest.mark.parametrize("labels", [("no", "yes"), (False, True), (0, 1), (-1, 1)])
def test_predict_returns_the_users_labels(labels):
    X, y = draw("binomial")
    y = np.where(y == "yes", labels[1], labels[0])
    predicted = fixed(catopt.ClusterLearnClassifier).fit(X, y).predict(X)
    assert predicted.dtype.kind == y.dtype.kind
    assert (predicted == y).mean() > 0.6


def test_structure_reaches_the_problem():
    X, y = draw()
    model = fixed(catopt.ClusterLearnRegressor, baseline={"shop": "a"}, unpenalized=["day"])
    model.fit(X, y)
    assert model.coef_["shop"]["a"] == 0 and model.coef_["day"].nunique() == 4

    model = fixed(catopt.ScopeRegressor, crossed=[("shop", "day")]).fit(X, y)
    assert len(model.coef_["shop:day"]) == 32
    assert sorted(model.get_feature_names_out()) == ["shop:day", "size"]
    assert model.transform(X).shape == (len(X), 2)

    X["town"] = np.where(X["shop"] < "e", "north", "south")
    model = catopt.ScopeRegressor(nested={"shop": "town"}).fit(X, y)
    effects = X["shop"].map(model.coef_["shop"])
    np.testing.assert_allclose(effects.groupby(X["town"]).mean(), 0, atol=1e-9)
    assert model.score(X, y) > 0.75


def test_transform_and_unseen_levels():
    X, y = draw()
    model = fixed(catopt.ClusterLearnRegressor).fit(X, y)
    new = pd.DataFrame({"day": "mon", "extra": 0, "size": 0.25, "shop": ["h", "a", "c", "new"]})
    with pytest.warns(CatoptWarning, match="shop"):
        labels = model.transform(new)
    assert labels.tolist() == [[2, 0.25, 0], [0, 0.25, 0], [1, 0.25, 0], [1, 0.25, 0]]
    with pytest.raises(InputError, match="shop"):
        model.set_params(unseen="error").predict(new)


def test_summary_escapes_names():
    X, y = draw()
    X["shop"] = X["shop"].replace({"a": "<script>$x$", "b": "two\nlines"})
    model = fixed(catopt.ClusterLearnRegressor).fit(X.rename(columns={"day": "<b>"}), y)
    page, text = model.summary()._repr_html_(), repr(model.summary(max_levels=3))
    assert "&lt;script&gt;" in page and "<script" not in page
    assert "<b>" not in page and "$x$" not in page
    assert "c, d, e and 1 more" in text and "two\\nlines" in text


@pytest.mark.parametrize("kind", REGRESSORS)
def test_certify_bounds_the_fit(kind, tmp_path):
    X, y = draw()
    model = fixed(kind).fit(X, y)
    certificate = model.certify(time_limit=10)
    assert certificate.lower_bound <= certificate.upper_bound <= model.solution_.objective + 1e-12
    assert certificate.net_gap < 0.01

    model.save(tmp_path / "model.json")
    loaded = catopt.load_model(tmp_path / "model.json")
    assert loaded.certify(X, y).upper_bound == pytest.approx(certificate.upper_bound)
    with pytest.raises(InputError, match="holds no rows"):
        loaded.certify()
    with pytest.raises(InputError, match="not the rows"):
        loaded.certify(X, y[::-1])


@pytest.mark.parametrize("kind", ESTIMATORS)
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lam": -1}, "lam must be"),
        ({"lam": "big"}, "lam must be"),
        ({"lam": []}, "lam must be"),
        ({"lam": None, "n_lams": 1}, "n_lams"),
        ({"unseen": "drop"}, "unseen"),
        ({"criterion": "dic"}, "criterion"),
        ({"algorithm": "best"}, "algorithm"),
        ({"categorical": ["shoe"]}, "shoe"),
        ({"random_state": "x"}, "random_state"),
    ],
)
def test_bad_parameters_are_named(kind, options, message):
    with pytest.raises(InputError, match=message):
        fixed(kind, **options).fit(*draw_for(kind, n=30))
