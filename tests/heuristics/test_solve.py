import json
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Ridge

import catopt
from catopt import L0Fusion, Scope, datasets
from catopt.heuristics.solve import refit_values
from catopt.model.objective import rescore
from tests.oracles import brute_force, tiny_problem

FIVE = ["yr", "mnth", "hr", "weekday", "weathersit"]
EIGHT = [*FIVE, "season", "holiday", "workingday"]


def simulated(n=300, q=4, seed=0):
    data = datasets.make_clusterlearn(n, q, 2, 2, 4, 1.0, 0.3, seed)
    X = data.X.assign(x=np.random.default_rng(seed + 1).normal(size=n))
    return X, data.y + 0.8 * X["x"].to_numpy()


@pytest.mark.parametrize(
    ("features", "lam", "lam0", "best"),
    [
        (FIVE, 0.005, 0.0005, 0.432940),
        (FIVE, 0.002, 0.0001, 0.379793),
        (EIGHT, 0.005, 0.0005, 0.443444),
        (EIGHT, 0.002, 0.0001, 0.382103),
    ],
)
def test_reaches_the_best_known_fits_of_the_bike_data(data_dir, features, lam, lam0, best):
    table = pd.read_csv(data_dir / "bike" / "hour.csv")
    problem = catopt.Problem(table[features], table.cnt / table.cnt.std(ddof=0), "all")
    assert catopt.solve(problem, L0Fusion(lam, lam0)).objective == pytest.approx(best, abs=5e-7)
    assert catopt.solve(problem, L0Fusion(lam, lam0), algorithm="paper").objective > best + 1e-3


def test_nearly_always_finds_the_optimum_of_tiny_problems():
    found = 0
    for seed in range(50):
        problem, penalty = tiny_problem(seed)
        optimum, objective = (
            brute_force(problem, penalty)[0],
            catopt.solve(problem, penalty).objective,
        )
        assert objective >= optimum * (1 - 1e-9)
        found += objective <= optimum * (1 + 1e-5)
    assert found >= 47


@pytest.mark.parametrize("n", [60, 3000])  # on the rows, and on the cross-tabulation
@pytest.mark.parametrize("penalty", [L0Fusion(0.03, 0.01, 0.002), Scope(0.03, 8, lasso=0.05)])
def test_the_objective_is_that_of_the_predictions(n, penalty):
    X, y = simulated(n)
    weights = np.random.default_rng(2).uniform(0.2, 3, n)
    solution = catopt.solve(catopt.Problem(X, y, sample_weight=weights), penalty)
    error = np.average((y - solution.predict(X)) ** 2, weights=weights)
    factors, slope = [solution.coef[c].to_numpy() for c in X.columns[:-1]], solution.coef["x"]
    if isinstance(penalty, L0Fusion):
        beta = np.append(np.concatenate(factors), slope)
        expected = error + 0.03 * sum(len(set(f)) for f in factors)
        expected += 0.01 * np.count_nonzero(beta) + 0.002 * beta @ beta
    else:
        expected = error / 2 + 0.05 * abs(slope)
        for name, values in zip(X.columns, factors, strict=False):
            start = 0.03 * len(values) ** 0.5
            gaps = np.diff(np.sort(values))
            expected += np.where(gaps < 8 * start, start * gaps - gaps**2 / 16, 4 * start**2).sum()
            assert weights @ values[X[name].cat.codes] == pytest.approx(0, abs=1e-9)
    assert solution.objective == pytest.approx(expected, rel=1e-11)


def test_refit_is_least_squares_on_the_partition():
    X, y = simulated()
    problem = catopt.Problem(X, y)
    beta = np.append(np.tile([1.0, 1, 0, 0, 0, 0, 2, 2], 4), 1)
    clusters = [X[c].cat.codes.isin(pair) for c in X.columns[:-1] for pair in ([0, 1], [6, 7])]
    design = np.column_stack([np.ones(len(y)), *clusters, X["x"]])
    expected = design @ np.linalg.lstsq(design, y, rcond=None)[0]
    assert refit_values(problem, L0Fusion(0.1, 0.1), beta).predict(X) == pytest.approx(
        expected, abs=1e-9
    )


def test_a_baseline_constrains_the_fit_and_rebase_only_rewrites_it():
    X, y = simulated()
    penalty = L0Fusion(0.03, 0.02)
    free = catopt.solve(catopt.Problem(X, y), penalty)
    rewritten = free.rebase({"x1": 0})
    held = catopt.solve(catopt.Problem(X, y, baseline={"x1": 0}), penalty)
    assert free.coef["x1"][0] != 0 == rewritten.coef["x1"][0] == held.coef["x1"][0]
    assert rewritten.predict(X) == pytest.approx(free.predict(X))
    assert free.objective < held.objective <= rewritten.objective + 1e-12


def test_a_start_under_another_penalty_or_other_rows_is_used():
    X, y = simulated()
    problem, penalty = catopt.Problem(X, y), L0Fusion(0.02, 0.005)
    path = catopt.solve_path(problem, [Scope(lam) for lam in (0.2, 0.05, 0.01)])
    fewer_levels = catopt.solve(catopt.Problem(X[X.x1 != 3], y[X.x1 != 3]), penalty)
    for start in (path, [fewer_levels]):
        best = min(rescore(problem, penalty, solution).objective for solution in start)
        assert catopt.solve(problem, penalty, start, algorithm="descent").objective <= best


def test_a_path_keeps_its_order_and_with_search_matches_single_fits():
    problem = catopt.Problem(*simulated())
    penalties = [L0Fusion(lam, lam0) for lam in (0.01, 1.0, 0.1) for lam0 in (0.1, 0.003)]
    path = catopt.solve_path(problem, iter(penalties))
    assert [solution.penalty for solution in path] == penalties
    searched = catopt.solve_path(problem, penalties, algorithm="search")
    for solution, better in zip(path, searched, strict=True):
        assert better.objective == pytest.approx(catopt.solve(problem, better.penalty).objective)
        again = rescore(problem, solution.penalty, solution).objective
        assert better.objective - 1e-12 <= solution.objective == pytest.approx(again)
    assert len(catopt.solve_path(problem, penalties, stop=lambda so_far: len(so_far) == 2)) == 2


@pytest.mark.parametrize("seed", range(3))
def test_no_fit_of_a_grid_is_beaten_by_that_of_a_stronger_neighbour(seed):
    problem = datasets.make_clusterlearn(150, 12, 4, 2, 4, 1.0, 0.7, seed).problem()
    lams, lam0s = np.geomspace(1, 1e-3, 6), np.geomspace(0.1, 1e-3, 7)
    # A path that may stop is swept once, so its neighbours stay as they were when it used them.
    grid = [L0Fusion(lam, lam0) for lam in lams for lam0 in lam0s]
    fits = catopt.solve_path(problem, grid, stop=lambda _: False)
    for place, fit in enumerate(fits):
        for step in [1] * (place % 7 > 0) + [7] * (place >= 7):
            rival = catopt.score(problem, fit.penalty, fits[place - step].coef)
            assert fit.objective <= rival.objective * (1 + 1e-12)


def test_descent_on_several_large_factors_reaches_the_ridge_fit():
    rng = np.random.default_rng(0)
    codes, weights = rng.integers(0, 600, (4000, 3)), rng.lognormal(size=4000)
    X = pd.DataFrame(codes, columns=list("abc")).assign(x=rng.normal(size=4000))
    y = rng.normal(size=600)[codes].sum(axis=1) + X["x"] + rng.normal(size=4000)
    problem = catopt.Problem(X, y, list("abc"), sample_weight=weights)
    found = catopt.solve(problem, L0Fusion(0, 0, 1e-3), algorithm="descent")
    dummies = pd.get_dummies(X, columns=list("abc"), dtype=float)
    ridge = Ridge(1e-3).fit(dummies, y, sample_weight=weights / weights.sum())
    assert found.predict(X) == pytest.approx(ridge.predict(dummies), abs=1e-6)


def test_the_scope_path_is_no_worse_than_the_reference(reference_dir):
    reference = json.loads((reference_dir / "scope_path.json").read_text())
    table = pd.read_csv(reference_dir / "scope_path.csv")
    problem = catopt.Problem(table.drop(columns="y"), table.y)
    path = catopt.solve_path(problem, [Scope(lam, reference["gamma"]) for lam in reference["lam"]])
    assert np.mean([solution.objective for solution in path]) <= np.mean(reference["objective"])


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_nested_levels_fuse_within_their_parent_and_sum_to_zero_there(family):
    rng = np.random.default_rng(0)
    town = rng.integers(0, 12, 3000)
    X = pd.DataFrame({"region": town // 4, "town": town})
    eta = np.array([0.0, 1, 1])[town // 4] + np.where(town < 4, town % 2 - 0.5, 0)
    y = eta + 0.3 * rng.normal(size=3000) if family == "gaussian" else rng.poisson(np.exp(eta))
    problem = catopt.Problem(X, y, "all", family, nested={"town": "region"})
    solution = catopt.solve(problem, Scope(0.02))
    towns = solution.coef["town"].to_numpy()
    assert towns[0] == towns[2] < towns[1] == towns[3]
    assert not towns[4:].any()
    assert towns[town].sum() == pytest.approx(0, abs=1e-8)
    assert solution.coef["region"][1] == solution.coef["region"][2]


def test_the_grid_is_close_to_the_exact_solver():
    problem = datasets.make_clusterlearn(4000, 1, 1, 100, 200, 1.0, 0.0, 0).problem()
    exact, rough = (catopt.solve(problem, Scope(0.002, grid=grid)).objective for grid in (None, 60))
    assert exact <= rough <= exact * 1.01


def test_fits_in_threads_equal_fits_in_turn():
    problem = catopt.Problem(*simulated())
    penalties = [L0Fusion(0.02, 0.01), Scope(0.03), L0Fusion(0.004), Scope(0.01, 30)] * 2
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(lambda penalty: catopt.solve(problem, penalty), penalties))
    copy = pickle.loads(pickle.dumps(problem))
    for penalty, solution in zip(penalties, together, strict=True):
        assert np.array_equal(solution.beta, catopt.solve(copy, penalty).beta)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda X, y: L0Fusion(-1), "lam must be"),
        (lambda X, y: L0Fusion(1, np.nan), "lam0 must be"),
        (lambda X, y: Scope(1, 0), "gamma must be positive"),
        (lambda X, y: catopt.Problem(X, y, family="cauchy"), "unknown family"),
        (lambda X, y: catopt.Problem(X, y, family="poisson"), "y >= 0"),
        (lambda X, y: catopt.Problem(X, y * 1e200), "rescale"),
        (lambda X, y: catopt.Problem(X, y, baseline={"x": 0}), "numeric"),
        (lambda X, y: catopt.Problem(X, y, baseline="x1"), "must be a dict"),
        (lambda X, y: catopt.Problem(X, y, nested={"x1": "x2"}), "not nested"),
        (lambda X, y: catopt.Problem(X, y, nested={"x1": "x1"}), "cycle"),
        (lambda X, y: catopt.solve(X, L0Fusion(1)), "catopt.Problem"),
        (lambda X, y: catopt.solve(catopt.Problem(X, y), 0.1), "L0Fusion or Scope"),
        (lambda X, y: catopt.solve(catopt.Problem(X, y), Scope(1), algorithm="paper"), "L0Fusion"),
        (lambda X, y: catopt.solve(catopt.Problem(X, y), Scope(1), algorithm="x"), "unknown"),
        (lambda X, y: catopt.solve(catopt.Problem(X, y), Scope(1), start=[0.0]), "Solution"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(catopt.InputError, match=message):
        call(*simulated())
