import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import catopt
from catopt import L0Fusion, Scope
from catopt.model.objective import rescore
from tests.glm_oracles import tiny_glm_problem
from tests.oracles import partitions


def simulated(family, n, seed=0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(
        {"a": rng.integers(0, 4, n), "b": rng.integers(0, 3, n), "x": rng.normal(size=n)}
    )
    offset = rng.normal(size=n) / 2
    eta = np.array([0, 0, 1.0, -1.0])[X.a] + 0.5 * X.x.to_numpy() + offset
    y = rng.poisson(np.exp(eta)) if family == "poisson" else rng.random(n) < special.expit(eta)
    return X, y * 1, offset


def best_loss(family, design, y, offset):
    def loss(values):
        eta = design @ values + offset
        mean = np.exp(eta) if family == "poisson" else special.expit(eta)
        law = stats.poisson if family == "poisson" else stats.bernoulli
        return -law.logpmf(y, mean).mean(), design.T @ (mean - y) / len(y)

    return optimize.minimize(loss, np.zeros(design.shape[1]), jac=True, tol=1e-10).fun


@pytest.mark.parametrize("family", ["binomial", "poisson"])
@pytest.mark.parametrize("penalty", [L0Fusion(0), Scope(0)])
@pytest.mark.parametrize("tall", [False, True])
def test_with_no_penalty_it_is_the_glm(family, penalty, tall, monkeypatch):
    monkeypatch.setattr(catopt.Problem, "is_tall", tall)
    X, y, offset = simulated(family, 300)
    solution = catopt.solve(catopt.Problem(X, y, ["a", "b"], family, offset=offset), penalty)
    design = np.column_stack([np.eye(4)[X.a], np.eye(3)[X.b][:, 1:], X.x])
    assert solution.objective == pytest.approx(best_loss(family, design, y, offset), abs=1e-9)
    assert design.T @ (solution.predict(X, offset) - y) == pytest.approx(0, abs=1e-3)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_finds_the_best_partition_of_one_factor(family):
    X, y, offset = simulated(family, 400)
    optimum = min(
        best_loss(family, np.eye(labels.max() + 1)[labels[X.a]], y, offset)
        + 0.005 * (labels.max() + 1)
        for labels in partitions(4)
    )
    problem = catopt.Problem(X[["a"]], y, "all", family, offset=offset)
    assert catopt.solve(problem, L0Fusion(0.005)).objective == pytest.approx(optimum, abs=1e-8)


@pytest.mark.filterwarnings("ignore::catopt.CatoptWarning")
@pytest.mark.parametrize("family", ["binomial", "poisson"])
@pytest.mark.parametrize("seed", range(6))
def test_the_objective_never_rises_from_a_start(family, seed):
    X, y, offset = simulated(family, 25, seed)
    problem = catopt.Problem(X, y, ["a", "b"], family, offset=offset)
    start = catopt.solve(problem, L0Fusion(0), algorithm="descent")
    for penalty in (L0Fusion(0.02, 0.01), Scope(0.05, 3)):
        solution = catopt.solve(problem, penalty, start, algorithm="descent")
        assert solution.objective <= rescore(problem, penalty, start).objective + 1e-12


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_a_pure_level_is_capped_with_a_warning(family):
    X, y, _ = simulated(family, 400)
    problem = catopt.Problem(X, np.where(X.a == 3, 0, y), ["a", "b"], family)
    with pytest.warns(catopt.CatoptWarning, match="1 levels of 'a' are perfectly separated"):
        solution = catopt.solve(problem, L0Fusion(0.002))
    assert -17 < solution.coef["a"][3] < -8
    assert catopt.solve(problem, L0Fusion(0.002, ridge=0.01)).coef["a"][3] > -4


def test_separation_by_a_numeric_column_ends_with_a_warning():
    x = np.linspace(-1, 1, 20)
    with pytest.warns(catopt.CatoptWarning, match="classes are perfectly separated"):
        solution = catopt.solve(catopt.Problem(x[:, None], x > 0, family="binomial"), Scope(0.1))
    assert np.isfinite(solution.beta).all()
    assert solution.converged


def test_the_papers_logistic_descent_reaches_the_same_easy_fit():
    X, y, _ = simulated("binomial", 2000)
    problem, penalty = catopt.Problem(X, y, ["a", "b"], "binomial"), L0Fusion(0.003)
    theirs = catopt.solve(problem, penalty, algorithm="paper")
    assert theirs.objective == pytest.approx(catopt.solve(problem, penalty).objective, rel=1e-5)


@pytest.mark.filterwarnings("ignore::catopt.CatoptWarning")
def test_the_cap_does_not_grow_with_the_largest_count():
    X = pd.DataFrame({"f": np.repeat(list("abc"), 10)})
    y = np.repeat([0, 2, 10**7], 10)
    fitted = catopt.solve(catopt.Problem(X, y, family="poisson"), L0Fusion(0.01)).predict(X)
    assert fitted == pytest.approx(y, rel=1e-4, abs=1e-3)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_collapsing_repeated_rows_changes_no_fit(family, monkeypatch):
    X, y, offset = simulated(family, 500)
    problem = catopt.Problem(X[["a", "b"]], y, "all", family, sample_weight=np.exp(offset))
    assert problem.pooled().n_rows == 12
    collapsed = catopt.solve(problem, Scope(0.01))
    monkeypatch.setattr(catopt.Problem, "pooled", lambda self: self)
    assert collapsed.beta == pytest.approx(catopt.solve(problem, Scope(0.01)).beta, abs=1e-5)


@pytest.mark.parametrize("seed", [35, 63, 102])
def test_a_separated_effect_does_not_overshoot_its_cap_by_far(seed):
    with pytest.warns(catopt.CatoptWarning, match="capped"):
        assert np.abs(catopt.solve(*tiny_glm_problem("binomial", seed)).beta).max() < 100


@pytest.mark.parametrize("ridge", [1e-5, 1e-4])
def test_a_parabola_that_falls_below_zero_does_not_end_the_fit(ridge):
    rng = np.random.default_rng(0)
    codes = rng.integers(0, 60, 3000)
    y = np.exp(rng.normal(0, 2.5, 60))[codes] * rng.gamma(2, 0.5, 3000)
    problem = catopt.Problem({"z": codes.astype(str)}, y, family="gamma")
    penalty = L0Fusion(0, 0, ridge)
    means = np.log(pd.Series(y).groupby(codes.astype(str)).mean())
    plain = catopt.score(problem, penalty, {"z": means - means.mean()})
    assert catopt.solve(problem, penalty).objective <= plain.objective
