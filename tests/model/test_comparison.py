"""`compare`, against scikit-learn's index and a search over all matchings."""

import itertools

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from sklearn.metrics import adjusted_rand_score

import catopt
from catopt import InputError, L0Fusion, Problem, Scope, baselines, datasets, plots
from catopt.model.partitions import adjusted_rand, moved


@pytest.mark.parametrize("seed", range(40))
def test_the_index_and_the_fewest_moves(seed):
    rng = np.random.default_rng(seed)
    count = rng.integers(1, 12)
    first, second = (rng.integers(0, rng.integers(1, 6), count) for _ in range(2))
    weights = rng.exponential(size=count)
    assert adjusted_rand(first, second) == pytest.approx(adjusted_rand_score(first, second))
    ways = (np.array(order)[first] != second for order in itertools.permutations(range(5)))
    found = moved(first, second, weights)
    assert (found.sum(), weights @ found) == pytest.approx(
        min((w.sum(), weights @ w) for w in ways)
    )


def shops(names, effects, seed=0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(
        {"shop": np.repeat(list(names), 30), "price": rng.normal(size=30 * len(names))}
    )
    return X, np.repeat(effects, 30) + X["price"] + 0.1 * rng.normal(size=len(X))


def test_a_baseline_changes_nothing():
    X, y = shops("abcd", [0, 0, 1, 2])
    fit = catopt.solve(Problem(X, y), L0Fusion(0.01))
    found = catopt.compare(fit, fit.rebase({"shop": "d"}), X)
    assert found.moved == {"shop": []} and found.table().loc["shop", "adjusted_rand"] == 1
    assert found.table().loc["shop", "largest_change"] < 1e-12 > found.predictions["largest"]


def test_last_years_levels_against_this_years():
    (X, y), (X2, y2) = shops("abcde", [0, 0, 0, 2, 2]), shops("bcdefg", [0, 2, 2, 2, 0, 0], 1)
    old = catopt.solve(Problem(X, y), L0Fusion(0.01))
    new = catopt.certify(Problem(X2.assign(rain=y2 * 0 + 1), y2), L0Fusion(0.01))
    found = catopt.compare(old, new, X2.assign(rain=1))
    row = found.table().loc["shop"]
    assert row[["levels", "dropped", "added", "moved"]].tolist() == [4, 1, 2, 1]
    assert (found.moved, found.unmatched, found.repriced_change) == (
        {"shop": ["c"]},
        ["rain"],
        None,
    )
    assert found.levels("shop")["change"].tolist() == pytest.approx(
        [-0.5, 1.5, -0.5, -0.5], abs=0.1
    )
    assert found.objective_change == new.upper_bound - old.objective
    with pytest.warns(catopt.CatoptWarning, match="unseen"):
        change = new.solution.predict(X2.assign(rain=1)) - old.predict(X2)
    sizes = change.mean(), (change**2).mean() ** 0.5, abs(change).max()
    assert found.predictions.tolist() == pytest.approx(sizes)
    on_problem = catopt.compare(old, new, Problem(X2.assign(rain=1), y2))
    assert on_problem.predictions.tolist() == pytest.approx(sizes)
    assert "shop: c moved" in repr(found) and "different rows" in found._repr_html_()
    ax = plots.changes(found, ax=Figure().subplots())
    assert [text.get_text() for text in ax.texts] == ["c"] and "1 of 4 levels" in ax.get_title()


def test_fits_of_other_kinds_are_priced_alike():
    X, y = shops("abcd", [0, 0.1, 1, 2])
    problem, penalty = Problem(X, y), L0Fusion(0.02, 0.001)
    rows = datasets.Dataset(X.astype({"shop": "category"}), y.to_numpy())
    model = catopt.ClusterLearnRegressor(lam=0.02, lam0=0.001).fit(X, y)
    for other in (catopt.solve(problem, Scope(0.01)), baselines.least_squares(rows).solution):
        found = catopt.compare(model, other)
        priced = catopt.score(problem, penalty, other.coef).objective
        assert found.repriced_change == pytest.approx(priced - model.solution_.objective)
        change = other.predict(X) - model.predict(X)
        assert found.predictions["largest"] == pytest.approx(abs(change).max())
        assert found.slopes.loc["price", "second"] == other.coef["price"]
    assert catopt.compare(model.solution_, other).predictions is None


def test_bands_are_compared_where_their_values_differ():
    ages = np.repeat(np.arange(20, 40), 5)
    first, second = (
        catopt.solve(Problem({"age": own}, 1.0 * (own >= cut), ordered=["age"]), L0Fusion(0.01))
        for own, cut in ((ages, 30), (ages + 0.25, 32))
    )
    assert catopt.compare(first, second).moved == {"age": [30, 31]}


def test_what_cannot_be_compared_is_named():
    X, y = shops("abcd", [0, 0, 1, 2])
    fit = catopt.solve(Problem(X, y), L0Fusion(0.01))
    with pytest.raises(InputError, match="second must be a Solution"):
        catopt.compare(fit, catopt.ClusterLearnRegressor())
    with pytest.raises(InputError, match="lacks a factor"):
        catopt.compare(fit, fit, Problem(X[["shop"]], y))
    with pytest.raises(InputError, match="did you mean 'shop'"):
        catopt.compare(fit, fit).levels("shops")
    counts = catopt.solve(Problem(X, y.abs().round(), family="poisson"), L0Fusion(0.01))
    with pytest.warns(catopt.CatoptWarning, match="different scales"):
        catopt.compare(fit, counts)
    strangers = catopt.compare(fit, catopt.solve(Problem(*shops("wxyz", [0] * 4)), L0Fusion()))
    assert strangers.table().loc["shop", "levels"] == 0
    with pytest.raises(InputError, match="in common"):
        plots.changes(strangers)
