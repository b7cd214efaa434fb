"""A tuned fit does not depend on the units of a numeric column."""

import json
from dataclasses import replace

import numpy as np
import pytest

import catopt
from catopt import InputError, L0Fusion, Problem, baselines
from catopt.datasets import Dataset
from tests.estimators.samples import draw


def in_other_units(X, unit):
    return X.assign(size=(X["size"] + 3) * unit)


@pytest.mark.parametrize("validate", [False, True])
@pytest.mark.parametrize(
    ("model", "family"),
    [
        (catopt.ClusterLearnRegressor(), "gaussian"),
        (catopt.ClusterLearnRegressor(family="poisson"), "poisson"),
        (catopt.ClusterLearnClassifier(), "binomial"),
        (catopt.ScopeRegressor(), "gaussian"),
        (catopt.ScopeClassifier(lasso=None), "binomial"),
        (catopt.CAPRegressor(), "gaussian"),
        (catopt.CAPClassifier(groups=[["shop"], ["size", "day"]]), "binomial"),
    ],
)
def test_estimators(model, family, validate):
    (X, y), (X_val, y_val), found = draw(family), draw(family, seed=1), []
    for unit in (1, 1e-6, 1e5):
        rows = in_other_units(X, unit)
        held = {"X_val": in_other_units(X_val, unit), "y_val": y_val} if validate else {}
        model.set_params(cv=3, n_lams=6).fit(rows, y, **held)
        found.append(model.solution_.predict(rows))
    np.testing.assert_allclose(found, [found[0]] * 3, atol=1e-6)


@pytest.mark.parametrize("method", [baselines.lasso, baselines.elastic_net, baselines.cart])
def test_baselines(method):
    X, y = draw()
    tables = [in_other_units(X, unit) for unit in (1, 1e-9)]
    np.testing.assert_allclose(*(method(Dataset(X=t, y=y), folds=2).predict(t) for t in tables))


def test_given_values_keep_their_objective():
    X, y = draw()
    X = in_other_units(X, 0.01)
    for model in (
        catopt.ClusterLearnRegressor(0.01, 0.001, 0.01),
        catopt.ClusterLearnRegressor(ridge=[0.01, 0.02], n_lams=5),
    ):
        fit = model.fit(X, y).solution_
        assert fit.objective == pytest.approx(fit.loss + fit.penalty.value(fit.layout, fit.beta))
        assert catopt.verify(model.certify(time_limit=10), Problem(X, y)).ok


def test_certificates_and_files_speak_of_the_fitted_objective(tmp_path):
    X, y = draw(n=100)
    X = in_other_units(X, 0.01)
    model = catopt.ClusterLearnRegressor(0.02, 0.02, None)
    # Noise enough for a ridge to win.
    y = y + 2 * np.random.default_rng(0).normal(size=len(y))
    model.fit(X, y)
    assert model.penalty_.ridge > 0 and model.coef_["size"] != 0
    scaled = X.assign(size=X["size"] / (2 * X["size"].std(ddof=0)))
    expected = catopt.certify(Problem(scaled, y), replace(model.penalty_, standardize=False))

    model.save(tmp_path / "model.json")
    loaded = catopt.load_model(tmp_path / "model.json")
    for found in (model.certify(), loaded.certify(X, y)):
        assert found.heuristic_objective == pytest.approx(model.solution_.objective)
        assert found.upper_bound == pytest.approx(expected.upper_bound)
        np.testing.assert_allclose(found.solution.predict(X), expected.solution.predict(scaled))
        found.save(tmp_path / "certificate.json")
        assert catopt.verify(tmp_path / "certificate.json", Problem(X, y)).ok
    with pytest.raises(InputError, match="not the rows"):
        loaded.certify(scaled, y)

    stored = json.loads((tmp_path / "model.json").read_text())
    del stored["model"]["layout"]["deviations"]
    (tmp_path / "model.json").write_text(json.dumps(stored))
    with pytest.raises(InputError, match="standard deviations"):
        catopt.load_model(tmp_path / "model.json")


@pytest.mark.parametrize(
    "model",
    [catopt.ClusterLearnRegressor(), catopt.ScopeRegressor(lasso=None), catopt.CAPRegressor()],
)
def test_the_chosen_parameters_repeat_the_objective(model):
    X, y = draw()
    X = in_other_units(X, 0.01)
    model.set_params(cv=3, n_lams=8).fit(X, y)
    again = type(model)(**model.best_params_).fit(X, y)
    assert again.penalty_ == model.penalty_ and again.penalty_.standardize
    assert again.solution_.objective == pytest.approx(model.solution_.objective, rel=0.02)


@pytest.mark.parametrize("penalty", [L0Fusion(0.02, 0.01, 0.3), catopt.Scope(0.05, lasso=0.1)])
def test_a_standardising_penalty_is_the_plain_one_on_scaled_columns(penalty):
    X, y = draw(n=100)
    X = in_other_units(X, 1e-3)
    scaled = Problem(X.assign(size=X["size"] / (2 * X["size"].std(ddof=0))), y)
    problem, standardizing = Problem(X, y), replace(penalty, standardize=True)
    best = catopt.certify(scaled, penalty, gap=1e-9).upper_bound
    assert catopt.solve(problem, penalty).objective > best * 1.01
    assert catopt.solve(problem, standardizing).objective == pytest.approx(best)
    assert catopt.solve_path(problem, [standardizing])[0].objective == pytest.approx(best, rel=0.01)
    found = catopt.certify(problem, standardizing, gap=1e-9)
    assert found.upper_bound == pytest.approx(best) and catopt.verify(found, problem).ok
    if isinstance(penalty, L0Fusion):
        result = catopt.MipModel(problem, standardizing).solve("highs")
        assert result.upper_bound == pytest.approx(best, rel=1e-4)
        assert result.solution.objective == pytest.approx(result.upper_bound, rel=1e-6)
