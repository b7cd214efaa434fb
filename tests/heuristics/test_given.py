"""A user's own coefficients, partitions and starts."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import catopt
import catopt.cap
from catopt import L0Fusion, Scope, baselines, datasets
from catopt.model.objective import score
from tests.oracles import brute_force, tiny_problem

RNG = np.random.default_rng(0)
X = pd.DataFrame({"town": RNG.choice(list("abcd"), 200), "hr": RNG.integers(0, 3, 200)})
X["temp"] = 20 + RNG.normal(size=200)
ETA = (X.town == "a") - 0.5 * (X.hr == 2) + 0.3 * (X.temp - 20)
Y = ETA + RNG.normal(size=200)
PROBLEM, PENALTY = catopt.Problem(X, Y, ["hr"]), L0Fusion(0.02, 0.01, 0.001)
COEF = {"temp": 0.3, "town": {"d": 0, "c": 0, "b": 0.25, "a": 1}}
FITTED = X.town.map(COEF["town"]) + 0.3 * X.temp


@pytest.mark.parametrize("intercept", [None, 0, -5.5])
def test_score_takes_the_coefficients_as_they_are(intercept):
    found = catopt.score(PROBLEM, PENALTY, COEF, intercept)
    shift = (Y - FITTED).mean() if intercept is None else intercept
    paid = 0.02 * 4 + 0.01 * 3 + 0.001 * (0.09 + 0.0625 + 1)
    assert found.objective == pytest.approx(((Y - FITTED - shift) ** 2).mean() + paid)
    assert found.predict(X) == pytest.approx(FITTED + shift)


def test_score_in_another_family():
    counts = RNG.poisson(np.exp(ETA))
    problem = catopt.Problem(X, counts, ["hr"], "poisson")
    best, given = (catopt.score(problem, PENALTY, COEF, value) for value in (None, -7.0))
    assert best.predict(X).sum() == pytest.approx(counts.sum())
    assert given.predict(X) == pytest.approx(np.exp(FITTED - 7))
    assert given.objective > best.objective


def test_a_tolerance_makes_near_ties_and_near_zeros_exact():
    rough = {"town": {"a": 1 + 1e-9, "b": 1, "c": -1e-9, "d": 2e-9}, "temp": 1e-10}
    assert catopt.score(PROBLEM, PENALTY, rough).n_clusters == 5
    found = catopt.score(PROBLEM, PENALTY, rough, tolerance=1e-6)
    assert (found.n_clusters, np.count_nonzero(found.beta)) == (3, 2)


@pytest.mark.parametrize(
    ("function", "given", "message"),
    [
        (catopt.score, {"town": {"a": 1, "b": 0, "c": 0}}, "lacks 'd'"),
        (catopt.score, {"town": dict.fromkeys("abcde", 0)}, "unknown level 'e'"),
        (catopt.score, {"twon": {}}, "did you mean 'town'"),
        (catopt.score, {"temp": np.nan}, "temp"),
        (catopt.score, {"hr": [0, 1, 2]}, "by level"),
        (catopt.score, np.zeros(8), "mapping by column"),
        (catopt.refit, {"hr": [[0], [1]]}, "lacks 2"),
        (catopt.refit, {"hr": [[0, 1], [1, 2]]}, "repeats the level 1"),
        (catopt.refit, {"hr": [[0, 1], [2, 7]]}, "unknown level 7"),
        (catopt.refit, {"hr": [0, 1, 2]}, "list of lists"),
        (catopt.refit, {"temp": 0.5}, "True or False"),
        (catopt.solve, catopt.ClusterLearnRegressor(), "has not been fitted"),
        (catopt.solve, "fit.json", "start must be"),
    ],
)
def test_bad_input_is_named(function, given, message):
    with pytest.raises(catopt.InputError, match=message):
        function(PROBLEM, PENALTY, given)


def test_score_refuses_what_the_problem_rules_out():
    with pytest.raises(catopt.InputError, match="zero at its baseline 'a'"):
        catopt.score(catopt.Problem(X, Y, ["hr"], baseline={"town": "a"}), PENALTY, COEF)


def clusters_of(solution):
    table = solution.table()
    numeric = {row.column: row.coef != 0 for row in table.itertuples() if not row.levels}
    return {name: list(rows["levels"]) for name, rows in table.groupby("column")} | numeric


@pytest.mark.parametrize("seed", range(60))
def test_the_optimal_partition_refits_to_the_optimum(seed):
    problem, penalty = tiny_problem(seed)
    optimum, beta = brute_force(problem, penalty)
    clusters = clusters_of(score(problem, penalty, beta))
    found = catopt.refit(problem, penalty, clusters)
    assert found.objective == pytest.approx(optimum, rel=1e-7, abs=1e-12 * problem.y.var())


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
@pytest.mark.parametrize("penalty", [L0Fusion(5, 5), Scope(1e-3, 1)])
def test_refit_keeps_the_clusters_and_matches_statsmodels(family, penalty):
    y = {"gaussian": Y, "binomial": 1 * (Y > 0), "poisson": np.floor(np.exp(Y))}[family]
    clusters = {"town": [["d", "a"], ["b"], ["c"]], "temp": True}
    found = catopt.refit(catopt.Problem(X, y, ["hr"], family), penalty, clusters)
    design = np.column_stack([np.ones(200), X.town == "b", X.town == "c", X.temp])
    expected = sm.GLM(y, design, getattr(sm.families, family.title())()).fit().predict()
    assert found.predict(X) == pytest.approx(expected, rel=1e-6, abs=1e-7)


def test_with_many_factors_each_zero_cluster_is_best_given_the_others():
    problem = datasets.make_clusterlearn(300, 6, 3, 1, 1, 1.0, 0.2, 0).problem()
    best = catopt.certify(problem, L0Fusion(1e-6, 1e-5, 0.02), gap=0).solution
    assert best.n_clusters > 15
    found = catopt.refit(problem, best.penalty, clusters_of(best))
    assert found.objective == pytest.approx(best.objective, rel=1e-9)


def test_every_kind_of_fit_is_a_start():
    rows = datasets.make_clusterlearn(90, 3, 2, 1, 2, 0.5, 0.2, 0)
    problem, fit = rows.problem(), catopt.solve(rows.problem(), PENALTY)
    estimator = catopt.ScopeRegressor(lam=0.05).fit(rows.X, rows.y)
    certificate, lasso = catopt.certify(problem, PENALTY), baselines.lasso(rows)
    pairs = [(fit, fit), (fit.coef, fit), (estimator, estimator.solution_)]
    pairs += [(certificate, certificate.solution), (lasso, lasso), ([lasso, fit.coef], fit)]
    for start, source in pairs:
        expected = pytest.approx(catopt.score(problem, PENALTY, source.coef).objective)
        assert catopt.certify(problem, PENALTY, start=start, time_limit=0).upper_bound == expected
        assert catopt.MipModel(problem, PENALTY, start=start).start.objective == expected
        assert catopt.solve(problem, PENALTY, start).objective <= expected.expected + 1e-12
        assert len(catopt.solve_path(problem, [PENALTY], start)) == 1
    convex = [catopt.cap.solve(problem, catopt.cap.CAP(0.01), own) for own in (None, fit.coef)]
    assert convex[0].objective == pytest.approx(convex[1].objective)
