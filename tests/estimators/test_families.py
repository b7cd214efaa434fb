"""Every family in every estimator, with tuning and saving."""

import numpy as np
import pytest
from sklearn.base import clone

import catopt
from catopt import cap
from tests.family_cases import CLUSTERS, NEW, THEIRS, draw, problem_of

REGRESSORS = [catopt.ClusterLearnRegressor, catopt.ScopeRegressor, catopt.CAPRegressor]


@pytest.mark.parametrize("family", [*NEW, "poisson"])
@pytest.mark.parametrize("kind", REGRESSORS)
def test_a_tuned_model_predicts_well_and_can_be_saved(kind, family, tmp_path):
    X, y, weights, offset = draw(family, 1200)
    given = catopt.Tweedie(1.1) if family == "tweedie(1.1)" else family
    model = clone(kind(family=given, cv=3)).fit(X, y, weights, offset=offset)
    effects = model.solution_.coef["shop"]
    np.testing.assert_allclose(effects - effects.mean(), [-1, -1, 0, 0, 1, 1], atol=0.25)
    model.save(tmp_path / "model.json")
    loaded = catopt.load_model(tmp_path / "model.json")
    assert loaded.family == loaded.solution_.family == family
    np.testing.assert_array_equal(loaded.predict(X, offset), model.predict(X, offset))


@pytest.mark.parametrize("family", NEW)
@pytest.mark.parametrize("kind", REGRESSORS[:2])
def test_a_criterion_finds_the_clusters(kind, family):
    X, y, weights, offset = draw(family, 2000, seed=1)  # at seed 0, a and b differ by 3.9 σ
    model = kind(family=family, criterion="ebic").fit(X, y, weights, offset=offset)
    assert model.table().query("column == 'shop'")["levels"].tolist() == CLUSTERS


@pytest.mark.parametrize("family", ["gamma", "tweedie"])
@pytest.mark.parametrize("kind", REGRESSORS)
def test_the_currency_does_not_matter(kind, family):
    X, y, weights, _ = draw(family, 300)
    found = [
        kind(family=family, cv=2, n_lams=8).fit(X, unit * y, weights).predict(X) / unit
        for unit in (1, 1e-6, 1e6)
    ]
    np.testing.assert_allclose(found, [found[0]] * 3, rtol=2e-3)


@pytest.mark.parametrize("family", ["binomial", "gamma", "tweedie"])
def test_one_row_for_each_level(family):
    rng, effects = np.random.default_rng(0), np.repeat([-1.0, 0, 1], 10)
    sizes, X = rng.integers(400, 800, 30), [[f"g{g:02}"] for g in range(30)]
    y = np.exp(effects) * rng.gamma(sizes) / sizes
    if family == "binomial":
        y = rng.binomial(sizes, 1 / (1 + np.exp(-effects))) / sizes
    with pytest.warns(catopt.CatoptWarning, match="look aggregated"):
        found = catopt.ClusterLearnRegressor(family=family).fit(X, y, sizes).coef_[0]
    assert found.nunique() <= 6
    np.testing.assert_allclose(found - found.mean(), effects, atol=0.25)


@pytest.mark.parametrize("n", [40, 1000])
@pytest.mark.parametrize("family", THEIRS)
def test_cap_is_stationary_and_its_duality_gap_is_true(family, n):
    problem = problem_of(family, n=n)
    penalty = cap.CAP(1, [["shop"], ["day"]])
    penalty = penalty.at(0.2 * cap.lam_max(problem, penalty))
    fit, rough = cap.solve(problem, penalty, tol=1e-12), cap.solve(problem, penalty, tol=0.1)
    assert fit.converged and rough.objective - rough.duality_gap <= fit.objective * (1 + 1e-12)

    X, y, weights, offset = draw(family, n)
    theirs, mean = THEIRS[family], fit.predict(X, offset)
    scores = weights * (y - mean) / (theirs.variance(mean) * theirs.link.deriv(mean))
    slopes = X.assign(score=scores / weights.sum()).groupby("shop")["score"].sum()
    effects = fit.coef["shop"].to_numpy()
    np.testing.assert_allclose(slopes / penalty.lam, effects / np.linalg.norm(effects), atol=1e-4)
