"""A function's own kind of fit is scored from its `coef`."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import catopt
from catopt.datasets import Dataset
from catopt.harness import run_study
from tests.harness.studies import DATA, SOLVE, describe, metrics_of, record_of, rows_of

TEST = {"test": 40}


def plain(problem, penalty):
    return catopt.solve(problem, penalty, restarts=2)


def returning(form):
    """A method that gives the library's fit as an object of its own, with `form(fit)` as coef."""

    def own(problem, penalty):
        fit = plain(problem, penalty)
        return SimpleNamespace(predict=fit.predict, coef=form(fit))

    return {"function": own}


def backwards(fit):
    return {name: values[::-1] for name, values in reversed(fit.coef.items())}


@pytest.mark.parametrize(
    "form",
    [
        backwards,
        lambda fit: {name: values.to_dict() for name, values in fit.coef.items()},
        lambda fit: {name: values.rename(str) for name, values in fit.coef.items()},
        lambda fit: {name: values for name, values in fit.coef.items() if values.any()},
        lambda fit: {name: {**values, "unused": np.nan} for name, values in fit.coef.items()},
        lambda fit: fit.beta,
    ],
    ids=["reordered", "dicts", "text levels", "sparse", "extra level", "flat"],
)
def test_coef_is_scored_like_the_solution_that_it_came_from(form):
    expected = record_of(TEST, None, {"function": plain})
    found = record_of(TEST, None, returning(form))
    for record in (expected, found):
        del record["metrics"]["seconds"], record["metrics"]["cpu_seconds"]
    assert found["metrics"] == pytest.approx(expected["metrics"])
    assert (found["chosen"], found["warnings"]) == (expected["chosen"], [])


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
@pytest.mark.parametrize("penalty", [None, {"lam": {"values": [0.1, 0.01]}, "tune": "bic"}])
def test_coef_needs_no_predict_under_any_family_or_a_tuned_penalty(family, penalty):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": 5 + rng.normal(size=200), "g": rng.choice(list("abc"), 200)})
    y = rng.random(200) < 0.3 + 0.4 * (X.g == "a") + 0.1 * (X.x - 5)
    data = dict.fromkeys(DATA) | TEST | {"source": Dataset(X, y.to_numpy(float), family)}

    def bare(problem, penalty):
        return SimpleNamespace(coef=plain(problem, penalty).coef, objective=0.0)

    expected, found = (metrics_of(data, penalty, {"function": f}) for f in (plain, bare))
    assert found["objective"] == pytest.approx(expected["objective"])
    assert found["test_mse"] == pytest.approx(expected["test_mse"], rel=1e-4)


def test_a_fitted_estimator_is_scored():
    def estimator(train, penalty):
        model = catopt.ClusterLearnRegressor(lam=penalty.lam, lam0=penalty.lam0, ridge=0.0)
        return model.fit(train.X[train.X.columns[::-1]], train.y)

    found = metrics_of(TEST, None, {"function": estimator})
    assert found["objective"] == pytest.approx(metrics_of(TEST)["objective"])


def test_a_level_that_is_left_out_gets_the_mean_effect_with_a_warning():
    train = rows_of().train
    known = dict(zip(train.X.x1.cat.categories[1:], [0.0, 1.0, 3.0], strict=True))
    record = record_of(
        None, None, {"function": lambda penalty: SimpleNamespace(coef={"x1": known})}
    )
    effects = train.X.x1.astype(object).map(known).astype(float)
    error = np.var(train.y - effects.fillna(effects.mean()))
    assert record["metrics"]["objective"] == pytest.approx(error + 0.03 * (4 + 1 + 1) + 0.01 * 3)
    assert "mean effect" in record["warnings"][0]


@pytest.mark.parametrize(
    ("form", "message"),
    [
        (lambda fit: {"x11": 1.0}, "coef does not match the problem: unknown column 'x11'"),
        (lambda fit: {"x1": fit.coef["x1"].to_numpy()}, "must be a Series or dict by level"),
        (lambda fit: {"x1": {"other": 1.0}}, "has none of the levels"),
        (lambda fit: {"x1": pd.concat([fit.coef["x1"]] * 2)}, "repeats the level"),
        (lambda fit: {"x1": fit.coef["x1"] * np.nan}, "coef['x1'] has a missing value"),
    ],
)
def test_coef_that_does_not_suit_the_problem_is_a_recorded_failure(form, message):
    record = record_of(None, None, returning(form))
    assert record["outcome"] == "failed"
    assert message in record["error"]


def test_a_fit_that_cannot_be_scored_but_predicts_says_why_it_has_no_objective():
    def own_features():
        return SimpleNamespace(predict=lambda X: np.zeros(len(X)), coef={"made": 1.0})

    train = rows_of().train
    data = dict.fromkeys(DATA) | TEST | {"source": Dataset(train.X, train.y)}
    for method in ({"function": own_features}, returning(lambda fit: None)):
        record = record_of(data, None, method)
        assert "test_r2" in record["metrics"] and "objective" not in record["metrics"]
        assert "the run has no objective" in record["warnings"][0]


def test_it_stands_in_the_table_of_gaps(tmp_path):
    results = run_study(describe(methods=[SOLVE, returning(backwards)]), tmp_path)
    assert results.table["gap_to_best"].tolist() == pytest.approx([0, 0])
    assert "| own | 1 |" in results.to_markdown().partition("Means\n")[0]
    assert results.solution(results.table["run"][1]).penalty == catopt.L0Fusion(0.03, 0.01)
