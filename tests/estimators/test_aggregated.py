"""Tables of counts, sums and means give about the model of the rows that went into them."""

import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import KFold

import catopt
from catopt import CatoptWarning, Problem, baselines
from catopt.datasets import Dataset
from catopt.heuristics.tuning.aggregation import find_aggregation
from catopt.model.families import as_family
from tests.estimators.samples import CLASSIFIERS, REGRESSORS, draw

pytestmark = pytest.mark.filterwarnings("ignore:.*looks like an identifier")
EFFECTS = np.repeat([-1.0, 0.0, 1.0], 10)


def cells(family, width=1, seed=0):
    """30 levels in three clusters, by `width` of no effect. Gives X, y, `fit`'s options and eta."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame([(f"g{g:02}", f"h{h}") for g in range(30) for h in range(width)])
    X = X.set_axis(["g", "h"], axis=1).iloc[:, : 1 + (width > 1)]
    eta, sizes = EFFECTS.repeat(width), rng.integers(400, 800, len(X)) // width
    if family == "poisson":
        return X, rng.poisson(0.3 * sizes * np.exp(eta)), {"offset": np.log(0.3 * sizes)}, eta
    if family == "gaussian":
        return X, rng.normal(eta, 2 / np.sqrt(sizes)), {"sample_weight": sizes}, eta
    wins = rng.binomial(sizes, 1 / (1 + np.exp(-eta)))
    options = {"sample_weight": np.r_[wins, sizes - wins]}
    return pd.concat([X, X]), np.repeat([1, 0], len(X)), options, np.r_[eta, eta]


@pytest.mark.parametrize("width", [1, 2])
@pytest.mark.parametrize(
    ("kind", "family"),
    [(kind, "binomial") for kind in CLASSIFIERS]
    + [(kind, family) for kind in REGRESSORS for family in ("gaussian", "poisson")],
)
def test_the_clusters_are_found_and_the_method_is_named(kind, family, width):
    X, y, options, _ = cells(family, width)
    model = kind() if family == "binomial" else kind(family=family)
    with pytest.warns(CatoptWarning, match="look aggregated.*split each row"):
        model.fit(X, y, **options)
    effects = model.coef_["g"]
    assert 3 <= effects.nunique() <= 6
    np.testing.assert_allclose(effects - effects.mean(), EFFECTS, atol=0.25)
    assert "on split" in model.tuning_measure_


@pytest.mark.filterwarnings("ignore:the rows look aggregated")
@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_cap_and_the_baselines_find_the_effects(family):
    X, y, options, eta = cells(family)
    rows = Dataset(X=X, y=y, family=family, **options)
    cap = catopt.CAPRegressor() if family == "gaussian" else catopt.CAPClassifier()
    fits = [cap.fit(X, y, **options).solution_, baselines.lasso(rows), baselines.dmr(rows)]
    for fit in [*fits, baselines.cart(rows)]:
        assert np.corrcoef(fit.predict(X), eta)[0, 1] > 0.8


def test_a_criterion_counts_the_noise_within_cell_means():
    X, y, options, _ = cells("gaussian")
    with pytest.warns(CatoptWarning, match="noise within them, which was guessed"):
        model = catopt.ClusterLearnRegressor(criterion="ebic").fit(X, y, **options)
    assert model.solution_.n_clusters == 3


def test_counts_by_a_column_that_was_then_dropped():
    X, y, options, _ = cells("binomial", width=3)
    assert find_aggregation(Problem(X[["g"]], y, family="binomial", **options)) is not None


def test_a_two_by_two_table():
    X, counts = pd.DataFrame({"arm": list("aabb")}), [300, 700, 600, 400]
    with pytest.warns(CatoptWarning, match="look aggregated"):
        model = catopt.ClusterLearnClassifier().fit(X, [1, 0, 1, 0], counts)
    np.testing.assert_allclose(model.predict_proba(X)[::2, 1], [0.3, 0.6], atol=0.01)


def test_given_folds_and_groups_are_kept():
    X, y, options, _ = cells("binomial")
    with pytest.warns(CatoptWarning, match="given folds hold out whole rows"):
        model = catopt.ScopeClassifier(cv=KFold(3, shuffle=True, random_state=0), n_lams=3)
        assert model.fit(X, y, **options).tuning_measure_ == "3-fold deviance"
    with warnings.catch_warnings():
        warnings.simplefilter("error", CatoptWarning)
        model = catopt.ScopeClassifier(n_lams=3).fit(X, y, groups=X["g"], **options)
    assert model.tuning_measure_ == "5-fold deviance"


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
@pytest.mark.parametrize("columns", [["shop"], ["shop", "day"], ["shop", "size", "day"]])
@pytest.mark.parametrize("n", [40, 400])
def test_survey_and_class_weights_are_not_counts(family, columns, n):
    for seed in range(5):
        X, y = draw(family, n, seed)
        survey = np.random.default_rng(seed).integers(1, 500, n)
        for weights in (None, survey, np.where(y == y[0], 10, 1)):
            assert find_aggregation(Problem(X[columns], y, None, family, weights)) is None


@pytest.mark.parametrize(("name", "dispersion"), [("gaussian", 4), ("poisson", 1), ("poisson", 4)])
def test_the_parts_of_a_total_are_independent_observations(name, dispersion):
    rng, weights = np.random.default_rng(0), np.full(20_000, 50.0)
    y = rng.normal(1, np.sqrt(dispersion / weights))
    if name == "poisson":
        y = dispersion * rng.poisson(weights / dispersion) / weights
    parts = as_family(name).split_totals(y, weights, dispersion, 5, rng)[0]
    np.testing.assert_allclose(parts.mean(axis=0), y, atol=1e-12)
    np.testing.assert_allclose(np.cov(parts) * 10 / dispersion, np.eye(5), atol=0.05)
