"""Offsets: what they must be, where they are needed, and rows with no exposure."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn.metrics import accuracy_score, r2_score
from sklearn.model_selection import GridSearchCV

import catopt
from catopt import InputError, L0Fusion, Problem, baselines, cap
from catopt.datasets import Dataset

FAMILIES = ["poisson", "gamma", "tweedie", "binomial"]


def draw(family, exposure, seed=0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"zone": rng.choice(list("abc"), len(exposure))})
    means = np.where(X["zone"] == "a", 2.0, 0.7) * exposure / exposure.mean()
    counts = rng.poisson(means)
    if family == "binomial":
        return X, (rng.random(len(X)) < means / (1 + means)).astype(int)
    amounts = {"gamma": rng.gamma(2, means), "tweedie": rng.gamma(2 * counts, 1)}
    return X, amounts.get(family, counts)


def years(n=300):
    return np.random.default_rng(1).uniform(0.02, 1, n)


EXPOSURES = {
    "days": 365 * years(),
    "days with an error": np.append(365 * years(), -1),
    "whole months": np.ceil(12 * years()),
    "months": 12 * years(2000),
    "days of a month": 28 + np.floor(3.99 * years()),
    "years in force": (1.5 * years()).clip(max=1),
    "years": years(20_000),
    "people": np.random.default_rng(1).lognormal(10, 2, 300),
}


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("name", EXPOSURES)
def test_an_exposure_is_not_its_logarithm(family, name):
    given = EXPOSURES[name]
    X, y = draw(family, np.abs(given))
    with pytest.raises(InputError, match="give its logarithm"):
        Problem(X, y, family=family, offset=given)
    Problem(X, y, family=family, offset=given - given.mean())
    Problem(X, y.astype(float), offset=given)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("power", [0, 0.4, 1])
def test_a_logarithm_passes_in_any_unit_whether_or_not_the_responses_follow_it(family, power):
    for seed, exposure in enumerate(map(np.abs, EXPOSURES.values())):
        exposure = exposure[:2000]
        X, y = draw(family, exposure**power, seed)
        for unit in (1, 1.01 / exposure.min(), 3e7):
            Problem(X, y, family=family, offset=np.log(unit * exposure))


@pytest.mark.parametrize("family", FAMILIES)
def test_constants_and_a_prior_models_predictor_pass(family):
    points = np.arange(300.0) % 5
    X, y = draw(family, np.exp(points))
    Problem(X, y, family=family, offset=points)
    plain, shifted = (
        catopt.solve(Problem(X, y, family=family, offset=constant), L0Fusion(0.0)).predict(
            X, constant
        )
        for constant in (None, 365)
    )
    np.testing.assert_allclose(shifted, plain, rtol=1e-4)


def test_new_rows_and_validation_rows_need_a_logarithm_too():
    days = EXPOSURES["days"]
    X, y = draw("poisson", days)
    model = catopt.ScopeRegressor(0.01, family="poisson").fit(X, y, offset=np.log(days))
    with pytest.raises(InputError, match="give its logarithm"):
        model.predict(X, days)
    with pytest.raises(InputError, match=r"validation offset.*give its logarithm"):
        model.fit(X, y, offset=np.log(days), X_val=X, y_val=y, offset_val=days)


FITTERS = {
    "solve": lambda data: catopt.solve(data.problem(), L0Fusion(0.001)),
    "path": lambda data: catopt.solve_path(data.problem(), [catopt.Scope(0.01)])[0],
    "certify": lambda data: catopt.certify(data.problem(), L0Fusion(0.001)).solution,
    "cap": lambda data: cap.solve(data.problem(), cap.CAP(0.001)),
    "least squares": baselines.least_squares,
    "lasso": baselines.lasso,
}


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("name", FITTERS)
def test_no_fit_predicts_without_its_offset(name, family, tmp_path):
    X, y = draw("poisson", years())
    offset = np.log(years())
    fit = FITTERS[name](Dataset(X.astype("category"), y.astype(float), family, offset=offset))
    solution = getattr(fit, "solution", fit)
    solution.save(tmp_path / "fit.json")
    for own in (fit, solution.rebase({"zone": "b"}), catopt.Solution.load(tmp_path / "fit.json")):
        with pytest.raises(InputError, match="offset=0"):
            own.predict(X)
        rate = own.predict(X, offset=0)
        whole = rate + offset if family == "gaussian" else rate * years()
        np.testing.assert_allclose(own.predict(X, offset), whole)


def test_sql_needs_the_offset_named():
    X, y = draw("poisson", years())
    fit = catopt.solve(Problem(X, y, family="poisson", offset=np.log(years())), L0Fusion(0.001))
    with pytest.raises(InputError, match="fitted with an offset"):
        fit.sql()
    assert fit.sql(offset=0) == replace(fit, has_offset=False).sql()
    assert "years" in fit.sql(exposure="years")


@pytest.mark.parametrize("kind", [catopt.ScopeClassifier, catopt.CAPClassifier])
def test_no_method_of_a_classifier_works_without_its_offset(kind, tmp_path):
    X, y = draw("binomial", years())
    offset = np.log(years())
    kind(0.001).fit(X, y, offset=offset).save(tmp_path / "model.json")
    model = catopt.load_model(tmp_path / "model.json")
    for method in (model.predict, model.predict_proba, model.decision_function):
        with pytest.raises(InputError, match="offset=0"):
            method(X)
        np.testing.assert_array_equal(method(X, 0), method(X, 0 * offset))
    with pytest.raises(InputError, match="offset=0"):
        model.score(X, y)
    assert model.score(X, y, offset=offset) == accuracy_score(y, model.predict(X, offset))


def test_a_named_scorer_fails_and_score_finds_the_better_model():
    X, y = draw("poisson", years())
    model, grid = catopt.ScopeRegressor(family="poisson"), {"lam": [10.0, 0.01]}
    named = GridSearchCV(model, grid, scoring="neg_mean_poisson_deviance", error_score="raise")
    with pytest.raises(InputError, match="named scorers"):
        named.fit(X, y, offset=np.log(years()))
    with sklearn.config_context(enable_metadata_routing=True):
        model.set_fit_request(offset=True).set_score_request(offset=True)
        search = GridSearchCV(model, grid).fit(X, y, offset=np.log(years()))
    assert search.best_params_ == {"lam": 0.01}


@pytest.mark.parametrize("family", FAMILIES)
def test_rows_with_no_exposure_count_for_nothing(family):
    X, y = draw(family, years())
    offset, has_any = np.log(years()), np.arange(300) % 7 > 0
    y[~has_any], offset[~has_any] = 0, -np.inf

    def fit(rows, validate=False):
        given = {"X_val": X[rows], "y_val": y[rows], "offset_val": offset[rows]}
        model = catopt.ScopeRegressor([0.1, 0.01], family=family)
        return model.fit(X[rows], y[rows], offset=offset[rows], **(given if validate else {}))

    for validate in (False, True):
        model, fewer = fit(slice(None), validate), fit(has_any, validate)
        pd.testing.assert_frame_equal(model.tuning_results_, fewer.tuning_results_)
        pd.testing.assert_frame_equal(model.table(), fewer.table())
    for predictor in (model, model.solution_):
        means = predictor.predict(X, offset)
        np.testing.assert_array_equal(means > 0, has_any)
    assert model.score(X, y, offset=offset) == pytest.approx(r2_score(y[has_any], means[has_any]))

    y[7] = 1
    with pytest.raises(InputError, match=r"no exposure, in row 7 .* events"):
        fit(slice(None))
    with pytest.raises(InputError, match=r"validation offset .* row 7"):
        model.fit(X[has_any], y[has_any], offset=0, X_val=X, y_val=y, offset_val=offset)


def test_with_no_exposure_a_classifier_is_sure_of_the_first_class():
    X, y = draw("binomial", years())
    labels, offset = np.where(y, "yes", "no"), np.log(years())
    offset[idle := y.argmin()] = -np.inf
    model = catopt.ScopeClassifier(0.01).fit(X, labels, offset=offset)
    assert model.predict_proba(X, offset)[idle].tolist() == [1, 0]
    offset[y.argmax()] = -np.inf
    with pytest.raises(InputError, match="events"):
        model.fit(X, labels, offset=offset)


def test_a_rate_with_no_exposure_may_be_undefined():
    exposure = years()
    X, cost = draw("tweedie", exposure)
    rate = cost / exposure
    exposure[0], rate[0] = 0, np.nan
    model = catopt.ScopeRegressor([0.1, 0.01], family="tweedie")
    model.fit(X, rate, exposure, X_val=X, y_val=rate, sample_weight_val=exposure)
    expected = r2_score(rate[1:], model.predict(X[1:]), sample_weight=exposure[1:])
    assert model.score(X, rate, exposure) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("family", "value"), [("gaussian", -np.inf), ("poisson", np.inf), ("poisson", np.nan)]
)
def test_no_other_offset_may_be_infinite_or_missing(family, value):
    with pytest.raises(InputError, match=r"offset has .* in row 1"):
        Problem([["a"], ["b"]], [1, 0], family=family, offset=[0, value])
