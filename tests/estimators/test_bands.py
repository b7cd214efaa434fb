"""Orders and caps in the estimators and their tuning, and where they are refused."""

import itertools
import math
import pickle
import warnings
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.isotonic import IsotonicRegression

import catopt
from catopt import ClusterLearnRegressor, InputError, L0Fusion, Problem, baselines, cap
from catopt.datasets import Dataset
from catopt.heuristics.tuning.scoring import criterion_score

RNG = np.random.default_rng(0)
AGE = np.where(RNG.random(1500) < 0.1, np.nan, RNG.integers(0, 8, 1500))
X = pd.DataFrame({"age": AGE, "size": RNG.choice(["S", "M", "L"], 1500)})
EFFECT = 1.5 * ~(AGE < 4) + 1.5 * (X["size"] == "L").to_numpy()
Y = EFFECT + 0.3 * RNG.normal(size=1500)
SHAPES = {
    "ordered": {"size": ["S", "M", "L", "XL"]},
    "monotone": {"age": "increasing"},
    "max_clusters": 2,
    "min_share": {"age": 0.2},
}


@pytest.mark.parametrize("family", ["gaussian", "classes", "poisson", "gamma", "tweedie"])
def test_every_family_tunes_to_the_true_bands_and_saves_them(family, tmp_path):
    rng, mean = np.random.default_rng(1), np.exp(EFFECT - 1.5)
    draws = {"gaussian": Y, "gamma": rng.gamma(5, mean / 5)}
    y = (draws | {"classes": rng.random(1500) < mean / (1 + mean)}).get(family, rng.poisson(mean))
    model = catopt.ClusterLearnClassifier()
    model = model if family == "classes" else ClusterLearnRegressor(family=family)
    model = clone(model.set_params(cv=3, n_lams=6, **SHAPES)).fit(X, y)
    assert (model.transform(X) == np.column_stack([~(AGE < 4), X["size"] == "L"])).all()
    assert model.feature_importances_ == pytest.approx([0.75, 0.71], abs=0.2)
    model.save(tmp_path / "model.json")
    loaded = catopt.load_model(tmp_path / "model.json")
    assert loaded.get_params() == model.get_params()
    new = pd.DataFrame({"age": [-1, 3.4, 99, None], "size": ["S", "M", "XL", "L"]})
    assert loaded.transform(new).tolist() == [[0, 0], [0, 0], [1, 1], [1, 1]]


def test_a_direction_alone_is_isotonic_regression_and_is_certified():
    x = np.arange(200) % 25
    y = np.sin(x / 5) + np.random.default_rng(2).normal(size=200)
    model = ClusterLearnRegressor(0, 0, monotone={0: "decreasing"}).fit(x[:, None], y)
    expected = IsotonicRegression(increasing=False).fit_transform(x, y)
    assert model.predict(x[:, None]) == pytest.approx(expected)
    certificate = pickle.loads(pickle.dumps(model)).certify(x[:, None], y)
    assert certificate.lower_bound == pytest.approx(np.mean((y - expected) ** 2), rel=1e-4)
    assert model.adopt(certificate) is model


@pytest.mark.parametrize("selection", [{}, {"criterion": "ebic"}])
def test_the_other_penalties_are_tuned_beside_a_cap(selection):
    model = ClusterLearnRegressor(0, ordered=["age"], max_clusters=2, n_lams=5, **selection)
    assert model.fit(X, Y).predict(X) == pytest.approx(EFFECT, abs=0.1)


def messages(fit):
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit()
    return [str(warning.message) for warning in caught]


def test_hints_come_once_and_only_where_they_apply():
    frame = pd.DataFrame({"size": pd.Categorical(X["size"], list("SML"), ordered=True)})
    (hint,) = messages(lambda: ClusterLearnRegressor(n_lams=3).fit(frame, Y))
    assert "is not used" in hint
    for kind in (catopt.ScopeRegressor, catopt.CAPRegressor):
        assert not messages(lambda kind=kind: kind(0.01).fit(frame, Y))
    assert not messages(lambda: baselines.least_squares(Dataset(frame, Y)))
    model = ClusterLearnRegressor(n_lams=2, ordered=[0], cv=2)
    (warning,) = messages(lambda: model.fit(np.arange(1500.0)[:, None], Y))
    assert "cut at quantiles" in warning


def test_counts_along_a_measurement_are_not_taken_for_a_table():
    x = np.linspace(0, 1, 80)[:, None]
    y = np.random.default_rng(3).poisson(np.where(x[:, 0] < 0.5, 2, 9))
    model = ClusterLearnRegressor(family="poisson", ordered=[0], n_lams=4, cv=3)
    assert not messages(lambda: model.fit(x, y))
    assert model.tuning_measure_ == "3-fold deviance"


@pytest.mark.parametrize("values", [[0] * 6, [0, 1, 1, 0, 0, 0], [0, 1, 1, 1, 2, 3], range(6)])
@pytest.mark.parametrize("last", [5, None])
def test_ebic_counts_the_bandings(values, last):
    levels = [0, 1, 2, 3, 4, last]
    problem = Problem({"x": levels * 3}, np.arange(18.0), ordered=["x"])
    fit = catopt.score(problem, L0Fusion(), {"x": dict(zip(levels, values, strict=True))})
    sizes = []
    for cuts in itertools.product([0, 1], repeat=4 if last is None else 5):
        bands = sum(cuts) + 1
        sizes += [bands] * bands + [bands + 1] if last is None else [bands]
    ebic, bic = (criterion_score(problem, name, fit).value for name in ("ebic", "bic"))
    assert ebic - bic == pytest.approx(math.log(sizes.count(fit.n_clusters)))


def test_cap_and_the_baselines_refuse_shapes():
    problem = Problem(X, Y, **SHAPES)
    with pytest.raises(InputError, match="L0Fusion only, not for CAP"):
        cap.solve(problem, cap.CAP(0.1))
    rows = SimpleNamespace(X=X, y=Y, coef={}, problem=lambda: problem)
    for method in baselines.BASELINES.values():
        with pytest.raises(InputError, match="L0Fusion only, not for the baselines"):
            method(rows)
