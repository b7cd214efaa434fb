"""Each family against statsmodels, and against its own definition."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize_scalar
from statsmodels.genmod.generalized_linear_model import GLM

import catopt
from catopt import InputError, L0Fusion, Problem, Scope, baselines, cap
from catopt.datasets import Dataset
from catopt.model.families import as_family
from tests.family_cases import THEIRS, draw, problem_of

FITS = {
    "l0": lambda rows: catopt.solve(rows.problem(), L0Fusion(0.0)),
    "scope": lambda rows: catopt.solve(rows.problem(), Scope(0.0)),
    "cap": lambda rows: cap.solve(rows.problem(), cap.CAP(0.0), tol=1e-12),
    "least_squares": baselines.least_squares,
    "cas_anova": lambda rows: baselines.cas_anova(rows, lam=0),
}


@pytest.mark.parametrize("n", [60, 1500], ids=["rows", "gram"])
@pytest.mark.parametrize("method", FITS)
@pytest.mark.parametrize("family", THEIRS)
def test_an_unpenalised_fit_is_that_of_statsmodels(family, method, n):
    X, y, weights, offset = draw(family, n)
    design = pd.get_dummies(X, drop_first=True, dtype=float).assign(one=1.0)
    theirs = GLM(y, design, THEIRS[family], offset, var_weights=weights).fit(tol=1e-13)
    ours = FITS[method](Dataset(X, y, family, sample_weight=weights, offset=offset))
    np.testing.assert_allclose(ours.predict(X, offset), theirs.mu, rtol=2e-5, atol=1e-6)


@pytest.mark.parametrize("family", THEIRS)
def test_the_deviance_and_the_null_fit_are_those_of_statsmodels(family):
    _, y, weights, offset = draw(family)
    theirs = GLM(y, np.ones(len(y)), THEIRS[family], offset, var_weights=weights).fit(tol=1e-13)
    problem = problem_of(family)
    assert problem.best_intercept() == pytest.approx(theirs.params[0], abs=1e-7)
    assert problem.null_deviance * weights.sum() == pytest.approx(theirs.deviance)


@pytest.mark.parametrize("family", ["gamma", "tweedie", "tweedie(1.1)"])
def test_the_loss_is_half_the_mean_deviance(family):
    X, y, weights, offset = draw(family)
    fit = catopt.solve(problem_of(family), L0Fusion(0.01))
    deviance = THEIRS[family].deviance(y, fit.predict(X, offset), weights)
    assert fit.loss == pytest.approx(deviance / weights.sum() / 2)


@pytest.mark.parametrize("name", [*THEIRS, "tweedie(1)", "tweedie(1.001)", "tweedie(1.999)"])
def test_derivatives_and_conjugate_follow_from_the_loss(name):
    family, rng = as_family(name), np.random.default_rng(0)
    y = draw(name, 40)[1]
    eta = family.link(y.mean()) + rng.uniform(-4, 4, len(y))
    below, at, above = (family.losses(y, eta + step) for step in (-1e-3, 0, 1e-3))
    gradient, curvature = (f(y, family.mean(eta)) for f in (family.gradient, family.curvature))
    np.testing.assert_allclose(gradient, (above - below) / 2e-3, 1e-5, 1e-7)
    np.testing.assert_allclose(curvature, (above - 2 * at + below) / 1e-6, 1e-4, 1e-6)
    np.testing.assert_allclose(family.conjugate(y, gradient), gradient * eta - at, 1e-9, 1e-9)
    low, high = family.gradient_range(y)
    assert np.all((low <= gradient) & (gradient <= high)) and at.min() >= 0
    assert curvature.max() <= family.max_curvature


@pytest.mark.parametrize("family", ["binomial", "poisson", "gamma", "tweedie"])
def test_the_null_fit_copes_with_offsets_far_apart(family):
    _, y, weights, offset = draw(family, 30)
    kind = as_family(family)

    def loss(intercept):
        return kind.losses(y, intercept + 60 * offset) @ weights

    best = minimize_scalar(loss, bounds=(-100, 100), options={"xatol": 1e-10}).fun
    assert loss(kind.null_intercept(y, weights, 60 * offset)) <= best * (1 + 1e-12)


@pytest.mark.parametrize(
    ("family", "value"),
    [("poisson", -1), ("gamma", 0), ("tweedie", -0.5), ("binomial", 1.5), ("binomial", -0.1)],
)
def test_a_response_outside_the_range_names_its_row(family, value):
    X, y, weights, _ = draw(family)
    y[7] = value
    with pytest.raises(InputError, match=f"{family} family needs .* is {value} in row 7"):
        Problem(X, y, family=family, sample_weight=weights)
    weights[7] = 0
    assert Problem(X, y, family=family, sample_weight=weights).n_rows == len(y) - 1


@pytest.mark.parametrize("family", ["tweedie(3)", "tweedie(0.5)", "gamma(2)", "tweedie()", None])
def test_a_bad_family_is_refused(family):
    with pytest.raises(InputError, match=r"family|power"):
        as_family(family)


@pytest.mark.parametrize("penalty", [L0Fusion(0.005, 0.001, 0.001), Scope(0.01, 50)])
def test_proportions_are_their_trials_one_by_one(penalty):
    X, y, trials, offset = draw("binomial")
    rows = np.repeat(np.arange(len(y)), trials.astype(int))
    is_success = pd.Series(rows).groupby(rows).cumcount() < np.round(y * trials)[rows]
    separate = Problem(X.iloc[rows], is_success, None, "binomial", None, offset[rows])
    fits = [catopt.solve(problem, penalty) for problem in (problem_of("binomial"), separate)]
    assert fits[0].classes is None and fits[0].objective == pytest.approx(fits[1].objective)


def test_two_numbers_are_classes_unless_they_have_trials():
    X, y = [["a"], ["b"]], [0.25, 0.75]
    assert Problem(X, y, family="binomial").classes == (0.25, 0.75)
    assert Problem(X, y, family="binomial", sample_weight=[4, 8]).classes is None
    assert Problem(X, [1.5, 2.5], family="binomial", sample_weight=[4, 8]).classes == (1.5, 2.5)
    assert catopt.ScopeClassifier(10.0).fit(X, y, [4, 8]).classes_.tolist() == y


def test_a_tweedie_level_with_no_claims_is_capped_with_a_warning():
    X, y = [["a"]] * 3 + [["b"]] * 3, [0, 0, 0, 900, 0, 300]
    with pytest.warns(catopt.CatoptWarning, match="perfectly separated"):
        fit = catopt.solve(Problem(X, y, family="tweedie"), L0Fusion(0.01))
    np.testing.assert_allclose(fit.predict([["a"], ["b"]]), [0, 400], atol=0.01)
