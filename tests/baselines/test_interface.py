"""What every baseline promises."""

import inspect
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from catopt import CatoptWarning, InputError
from catopt.baselines import BASELINES, cart, cas_anova, dmr, iht, lasso, oracle, random_forest
from catopt.datasets import Dataset, make_clusterlearn

DATA = make_clusterlearn(900, q=3, q_s=2, r1=2, r2=2, sigma=1.0)
CHEAP = {"trees": 20, "folds": 2, "ridge": 0.01, "samples": 100, "burn_in": 100}
every_baseline = pytest.mark.parametrize("name", BASELINES)


def fit(name, train, validation=None):
    accepted = inspect.signature(BASELINES[name]).parameters
    cheap = {key: value for key, value in CHEAP.items() if key in accepted}
    return BASELINES[name](train, validation, 0, **cheap)


@every_baseline
def test_regression_finds_the_signal_and_its_coefficients_give_its_predictions(name):
    train, _, test = DATA.split(300)
    model = fit(name, train)
    predicted = model.predict(test.X)
    assert np.mean((predicted - test.signal) ** 2) < 0.1 * test.signal.var()
    assert (model.coef is None) == (name in ("cart", "random_forest"))
    if model.coef is not None:
        effects = sum(test.X[c].map(model.coef[c]).astype(float) for c in test.X)
        np.testing.assert_allclose(predicted, model.intercept + effects, atol=1e-12)


@every_baseline
def test_classification_gives_the_probability_of_the_second_class(name):
    labels = np.where(DATA.y + np.random.default_rng(0).normal(size=900) > 1, "yes", "no")
    train, validation, test = replace(DATA, y=labels, family="binomial").split(300, 200)
    probability = fit(name, train, validation).predict(test.X)
    assert probability.min() >= 0 and probability.max() <= 1
    assert np.mean((probability > 0.5) == (test.y == "yes")) > 0.8


@every_baseline
def test_constant_columns_a_constant_response_and_an_unseen_level(name):
    X = pd.DataFrame({"one": pd.Categorical(["a"] * 30), "two": pd.Categorical([0, 1, 2] * 10)})
    truth = {"one": pd.Series({"a": 0.0}), "two": pd.Series([0.0, 0.0, 0.0]), "z": 0.0}
    model = fit(name, Dataset(X.assign(z=2.0), np.full(30, 7.0), coef=truth))
    with pytest.warns(CatoptWarning, match="two"):
        predicted = model.predict(pd.DataFrame({"one": "a", "two": [1, 9], "z": 2.0}))
    np.testing.assert_allclose(predicted, 7.0)


def test_validation_rows_choose_the_best_point_of_the_path_without_joining_the_fit():
    train, validation, _ = DATA.split(60, 200)
    lams = np.geomspace(0.3, 0.003, 9)
    model = lasso(train, validation, lam=lams, path=True)
    errors = [np.mean((point.predict(validation.X) - validation.y) ** 2) for point in model.path]
    best = model.path[np.argmin(errors)]
    assert model.chosen == best.chosen
    np.testing.assert_array_equal(model.predict(train.X), best.predict(train.X))
    by_folds = lasso(train, validation, lam=lams, tune="cv")
    assert by_folds.chosen == lasso(train, lam=lams).chosen != model.chosen


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: lasso(DATA, tune="validation"), "needs validation rows"),
        (lambda: lasso(DATA, tune="gcv"), "unknown tune"),
        (lambda: cas_anova(DATA, lam=[1, -1]), "lam must be finite and non-negative"),
        (lambda: dmr(DATA, dimension=2.5), "whole numbers"),
        (lambda: oracle(replace(DATA, coef=None)), "true `coef`"),
        (lambda: cart(DATA, encoding="hash"), "unknown encoding"),
        (lambda: cart(DATA, tune="bic"), "degrees of freedom"),
        (lambda: cart(replace(DATA, offset=DATA.y)), "no offset"),
        (lambda: random_forest(DATA, trees=0), "trees"),
        (lambda: iht(replace(DATA, y=np.ones(900), family="poisson")), "bounded curvature"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
