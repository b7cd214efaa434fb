"""Each method against an independent account of it."""

from dataclasses import replace
from itertools import combinations, product

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

from catopt.baselines import cart, dmr, elastic_net, iht, least_squares, oracle, random_forest
from catopt.datasets import Dataset, make_cap_grouping, make_clusterlearn, make_scope
from tests.baselines.cases import against_cvxpy, awkward, dummies, shares


def projection(columns, y):
    design = np.column_stack([np.ones(len(y)), *columns])
    return design @ np.linalg.lstsq(design, y, rcond=1e-10)[0]


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_least_squares_is_the_maximum_likelihood_fit(family):
    data = awkward(1, family, n=400, sizes=(4, 3))
    ours, best, _ = against_cvxpy(data, least_squares(data), lambda coef: 0)
    assert ours == pytest.approx(best, rel=1e-6)


def test_the_oracle_regresses_on_the_true_clusters():
    data = make_clusterlearn(60, q=5, q_s=2)
    clusters = [data.X[c].map(data.coef[c]) == value for c in ("x1", "x2") for value in (-2, 2)]
    np.testing.assert_allclose(
        oracle(data).predict(data.X), projection(clusters, data.y), atol=1e-6
    )
    data = make_cap_grouping(50, 2)
    expected = projection([data.X.iloc[:, :15]], data.y)
    np.testing.assert_allclose(oracle(data).predict(data.X), expected, atol=1e-5)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
@pytest.mark.parametrize(("ridge", "standardize"), [(0.0, False), (0.0, True), (0.05, True)])
def test_the_elastic_net_matches_cvxpy(family, ridge, standardize):
    data = awkward(0, family)
    weights, blocks = shares(data), dummies(data)
    variances = {name: weights @ (x - weights @ x) ** 2 for name, x in blocks.items()}
    scales = {name: v**0.5 if standardize else np.ones_like(v) for name, v in variances.items()}

    def penalty(coef):
        scaled = cp.hstack([cp.multiply(scales[name], coef[name]) for name in coef])
        return 0.01 * cp.norm1(scaled) + ridge / 2 * cp.sum_squares(scaled)

    fit = elastic_net(data, lam=0.01, ridge=ridge, standardize=standardize)
    ours, best, _ = against_cvxpy(data, fit, penalty)
    assert ours == pytest.approx(best, rel=1e-6)


def test_iht_finds_the_best_subset_of_orthogonal_columns():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(product([-1.0, 1.0], repeat=6), columns=list("abcdef")) * [1, 10, 0.1, 1, 5, 1]
    data = Dataset(X, (X / X.std()) @ [2, 1, 0.5, 0.25, 0, 0] + rng.normal(0, 0.3, 64))
    subsets = [list(s) for size in range(7) for s in combinations(range(6), size)]
    for point in iht(data, lam=[1, 0.2, 0.05, 0.01], tune="bic", path=True).path:
        objectives = [
            np.mean((data.y - projection([X.to_numpy()[:, s]], data.y)) ** 2) / 2
            + point.chosen["lam"] * len(s)
            for s in subsets
        ]
        assert np.flatnonzero(point.solution.beta).tolist() == subsets[np.argmin(objectives)]


def test_iht_ends_at_a_fixed_point_of_plain_thresholding():
    data, lam = make_clusterlearn(80, q=6, r1=2, r2=4, sigma=1.0), 0.01
    design = pd.DataFrame(np.hstack(list(dummies(data).values())))
    deviations = design.std(ddof=0).to_numpy()
    fit = iht(data, lam=lam)
    curvature = 1.001 * np.linalg.eigvalsh(design.corr())[-1]
    beta = fit.solution.beta * deviations
    trial = beta + (data.y - fit.predict(data.X)) @ design / deviations / 80 / curvature
    assert 5 < np.count_nonzero(beta) < 40
    np.testing.assert_allclose(trial * (trial**2 > 2 * lam / curvature), beta, atol=1e-6)


def test_dmr_accepts_hypotheses_in_the_order_of_their_f_statistics():
    data = make_clusterlearn(70, q=2, q_s=1, r1=1, r2=3, sigma=3.0, seed=2)
    data.X["z"] = np.random.default_rng(0).normal(size=70)
    columns = {(c, k): (data.X[c] == k).to_numpy() for c in ("x1", "x2") for k in range(5)}
    columns["z"] = data.X["z"].to_numpy()

    def error(clusters):
        merged = [sum(columns[key] for key in cluster) for cluster in clusters]
        return np.sum((data.y - projection(merged, data.y)) ** 2)

    # With one constraint, the rise in the error is proportional to the squared t-statistic.
    def merging(a, b):
        return error([[a, b], *([key] for key in columns if key not in (a, b))])

    clusters = [[key] for key in columns]
    deleting = error(clusters[:-1])
    for point in dmr(data, tune="bic", path=True).path[::-1]:
        assert 70 * point.solution.loss == pytest.approx(error(clusters))
        moves = [
            (max(merging(a, b) for a in one for b in other), one, other)
            for one, other in combinations(clusters, 2)
            if one[0][0] == other[0][0]
        ] + [(deleting, ["z"], [])] * (["z"] in clusters)
        if moves:
            _, one, other = min(moves)
            clusters = [c for c in clusters if c not in (one, other)] + [one + other] * bool(other)
    assert len(clusters) == 2


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_dmr_screens_when_levels_outnumber_rows(family):
    data = make_clusterlearn(300, q=70, q_s=2, r1=2, r2=2, sigma=1.0)
    if family == "binomial":
        noisy = data.signal + np.random.default_rng(0).logistic(size=300)
        data = replace(data, y=1.0 * (noisy > 0), family=family)
    fit = dmr(data, dimension=5)
    assert [name for name, values in fit.coef.items() if values.nunique() > 1] == ["x1", "x2"]
    if family == "gaussian":
        np.testing.assert_allclose(fit.predict(data.X), oracle(data).predict(data.X), atol=1e-6)


def test_screening_keeps_noise_factors_from_blurring_the_statistics():
    data = make_scope(500, setting=2, sigma2=6.25)
    plain, screened = (dmr(data, dimension=7, screen=screen) for screen in (False, True))
    assert screened.solution.loss < plain.solution.loss


def test_an_ordered_tree_parts_many_levels_in_one_split():
    levels = np.arange(600) % 30
    data = Dataset(pd.DataFrame({"f": pd.Categorical(levels)}), 1.0 * (levels % 2))
    ordered, dummy = (cart(data, cp=0.01, encoding=e) for e in ("ordered", "onehot"))
    assert (ordered.dimension, dummy.dimension) == (2, 16)
    for tree in (ordered, dummy):
        np.testing.assert_allclose(tree.predict(data.X), data.y)


def test_a_forest_depends_only_on_its_seed():
    data = make_clusterlearn(100, q=4)
    first, again, other = (random_forest(data, seed=s, trees=5).predict(data.X) for s in (1, 1, 2))
    assert np.array_equal(first, again) and not np.array_equal(first, other)
