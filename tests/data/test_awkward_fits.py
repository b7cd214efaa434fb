"""Awkward tables, from the frame through to the fit, its predictions and its bound."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import catopt
from catopt import CatoptWarning, L0Fusion, Problem, Scope, solve

PENALTY = L0Fusion(0.05, 0.01)
both_penalties = pytest.mark.parametrize("penalty", [PENALTY, Scope(0.08)], ids=["l0", "scope"])

_random = np.random.default_rng(3)
X = pd.DataFrame(
    {
        "a": _random.choice(list("pqrstu"), 150),
        "x": _random.normal(size=150),
        "b": _random.choice(list("klm"), 150),
        "z": _random.normal(size=150),
    }
)
Y = (3 * X.a.isin(["p", "t"]) - 2 * (X.b == "m") + X.x + _random.normal(size=150) / 2).to_numpy()


def partition(solution):
    return {(row.column, frozenset(row.levels)) for row in solution.table().itertuples()}


@both_penalties
def test_presentation_does_not_change_the_fit(penalty):
    expected = solve(Problem(X, Y), penalty).predict(X)
    renamed = X.assign(a=X.a.map(dict(zip("pqrstu", [9, None, "01", 1, "z", 2.5], strict=True))))
    shuffled_y = pd.Series(Y, index=np.arange(150)[::-1])
    for other in (renamed, X[["z", "x", "b", "a"]], pl.from_pandas(X), X.to_numpy()):
        solution = solve(Problem(other, shuffled_y, ["a"] if other is renamed else None), penalty)
        assert solution.predict(other) == pytest.approx(expected, abs=1e-5)


def test_an_unseen_level_gets_the_weighted_mean_effect():
    weights = 1 + np.arange(150) % 4
    solution = solve(Problem(X, Y, sample_weight=weights), PENALTY)
    each_level = solution.predict(X.iloc[[0] * 150].assign(a=X.a.to_numpy()))
    with pytest.warns(CatoptWarning, match="'a' has 1 unseen"):
        (unseen,) = solution.predict(X[:1].assign(a="new"))
    assert unseen == pytest.approx(np.average(each_level, weights=weights))


def test_one_row_predicts_as_in_a_batch():
    solution = solve(Problem(X, Y), PENALTY)
    row = X.iloc[[7], ::-1].assign(extra="?")
    assert solution.predict(row) == pytest.approx(solution.predict(X)[[7]], rel=1e-14)


def test_a_fold_that_loses_a_level_keeps_its_rows():
    problem, lost = Problem(X, Y), np.flatnonzero(X.a == "p")
    part, outside = problem.split(np.flatnonzero(X.a != "p"), lost)
    solution = solve(part, PENALTY)
    with pytest.warns(CatoptWarning, match="unseen"):
        assert solution.linear_predictor(outside) == pytest.approx(solution.predict(X.iloc[lost]))


@both_penalties
def test_integer_weights_repeat_rows(penalty):
    weights = np.where(X.a == "q", 0, 1 + np.arange(150) % 3)
    rows = np.repeat(np.arange(150), weights)
    weighted = solve(Problem(X, Y, sample_weight=weights), penalty)
    repeated = solve(Problem(X.iloc[rows], Y[rows]), penalty)
    assert weighted.objective == pytest.approx(repeated.objective)
    assert partition(weighted) == partition(repeated)


def test_a_row_of_weight_zero_may_hold_anything():
    holed, weights = X.assign(x=X.x.mask(X.index == 0)), np.arange(150) > 0
    weighted = solve(Problem(holed, np.where(weights, Y, np.nan), sample_weight=weights), PENALTY)
    assert weighted.objective == pytest.approx(solve(Problem(X[1:], Y[1:]), PENALTY).objective)


@both_penalties
@pytest.mark.parametrize(("scale", "shift"), [(1e-6, 0), (1e9, 0), (1, 1e9)])
def test_the_scale_of_y_does_not_matter(penalty, scale, shift):
    plain = catopt.certify(Problem(X, Y), penalty, "bound")
    moved = catopt.certify(Problem(X, scale * Y + shift), penalty.scaled(scale**2), "bound")
    assert partition(moved.solution) == partition(plain.solution)
    assert moved.upper_bound == pytest.approx(plain.upper_bound * scale**2, rel=1e-5)
    assert moved.net_gap == pytest.approx(plain.net_gap, abs=1e-4)


@both_penalties
def test_constants_and_no_factor(penalty):
    flat = solve(Problem(X, np.full(150, 7.1)), penalty)
    assert not flat.beta.any()
    assert flat.intercept == pytest.approx(7.1)
    padded = X.assign(one="only", constant=0.1)
    solution = solve(Problem(padded, Y), penalty)
    assert solution.coef["constant"] == solution.coef["one"]["only"] == 0
    assert solution.predict(padded) == pytest.approx(solve(Problem(X, Y), penalty).predict(X))
    numeric = solve(Problem(X[["x"]], Y), penalty)
    assert [numeric.coef["x"], numeric.intercept] == pytest.approx(np.polyfit(X.x, Y, 1))


def test_aliased_factors_and_tied_means():
    from tests.oracles import brute_force

    a = np.tile([0, 1, 2], 8)
    frame = pd.DataFrame({"a": a, "copy": 5 - a, "coarse": a // 2})
    problem = Problem(frame, (a == 1) + np.repeat([0.5, -0.5], 12), "all")
    assert np.array_equal(solve(problem, PENALTY).beta, solve(problem, PENALTY).beta)
    certificate, (optimum, _) = catopt.certify(problem, PENALTY), brute_force(problem, PENALTY)
    assert certificate.lower_bound <= optimum * (1 + 1e-9)
    assert certificate.upper_bound == pytest.approx(optimum)


@both_penalties
def test_a_level_of_one_class_has_a_finite_coefficient(penalty):
    y = (X.a == "p") | (np.arange(150) % 3 == 0)
    with pytest.warns(CatoptWarning):
        solution = solve(Problem(X[["a"]], y, family="binomial"), penalty.scaled(0.01))
    assert np.abs(solution.beta).max() < 100
    assert solution.predict(X[X.a == "p"]).min() > 0.99


@pytest.mark.parametrize(
    "classes", [("no", "yes"), (False, True), tuple(pd.to_datetime(["2020", "2021"]))]
)
def test_labels_survive_saving(classes, tmp_path):
    y = pd.Series([classes[row % 2] for row in range(150)])
    solve(Problem(X, y, family="binomial"), PENALTY).save(tmp_path / "fit.json")
    assert catopt.Solution.load(tmp_path / "fit.json").classes == classes
