"""What the compiled steps report along a path, and the coarse search of a large factor."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import catopt
from catopt import L0Fusion, Scope
from catopt.heuristics.descent import PATH, QUICK, Point
from catopt.heuristics.fitters import fitter_for
from catopt.kernels.losses import CallbackLoss
from catopt.model.families import Family, as_family
from tests.family_cases import draw, problem_of
from tests.glm_oracles import FAMILIES, mean_loss

pytestmark = pytest.mark.filterwarnings("ignore::catopt.CatoptWarning")

STRENGTHS = np.geomspace(0.3, 1e-4, 6)
PATHS = {
    "l0": [L0Fusion(lam, lam / 10) for lam in STRENGTHS],
    "ridge": [L0Fusion(lam, 0, 1e-3, standardize=True) for lam in STRENGTHS],
    "scope": [Scope(lam, 8, lam / 10) for lam in STRENGTHS],
}


def price(penalty, effects, slopes, spreads):
    if isinstance(penalty, Scope):
        total = penalty.lasso * np.abs(slopes).sum()
        for values in effects:
            start = penalty.lam * np.sqrt(len(values))
            gaps = np.diff(np.sort(values)).clip(max=penalty.gamma * start)
            total += gaps @ (start - gaps / (2 * penalty.gamma))
        return total
    beta = np.concatenate([*effects, slopes * 2 * spreads if penalty.standardize else slopes])
    clusters = sum(len(np.unique(values)) for values in effects)
    return (
        penalty.lam * clusters + penalty.lam0 * np.count_nonzero(beta) + penalty.ridge * beta @ beta
    )


def assert_reports_its_own_objective(problem, solution):
    layout, data = problem.layout, problem.data
    effects = [solution.beta[layout.span(factor)] for factor in range(layout.n_factors)]
    slopes = solution.beta[layout.n_levels :]
    eta = solution.intercept + slopes @ data.numeric
    eta += sum(values[codes] for values, codes in zip(effects, data.codes, strict=True))
    loss = mean_loss(problem, eta if problem.offset is None else eta + problem.offset)
    centred = data.numeric - (data.numeric @ problem.weights)[:, None]
    paid = price(solution.penalty, effects, slopes, np.sqrt(centred**2 @ problem.weights))
    assert solution.loss == pytest.approx(loss, rel=1e-11, abs=1e-14)
    assert solution.objective == pytest.approx(loss + paid, rel=1e-11, abs=1e-14)


@pytest.mark.parametrize("family", [*FAMILIES, "tweedie(1.1)", "tweedie(1.999)"])
@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize("rows", ["tall", "wide", "repeated"])
def test_every_solution_of_a_path_reports_its_own_objective(family, path, rows):
    X, y, weights, offset = draw(family, n=120 if rows == "wide" else 700)
    if rows == "wide":  # levels of a row or two, whose steps overshoot
        X["till"] = np.random.default_rng(1).integers(0, 90, len(X)).astype(str)
    if rows == "repeated":
        X["size"] = X["size"].round()
    problem = catopt.Problem(X, y, None, family, weights, offset)
    assert problem.is_tall == (rows != "wide")
    assert (problem.pooled().n_rows < len(X)) == (rows == "repeated" and family != "binomial")
    solutions = catopt.solve_path(problem, PATHS[path])
    assert len({solution.loss for solution in solutions}) > 2
    for solution in solutions:
        assert_reports_its_own_objective(problem, solution)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(
    "columns", [["shop", "day"], ["size"], ["same"], ["same", "one"]], ids="+".join
)
def test_so_does_a_path_with_one_kind_of_column_or_nothing_to_fit(family, columns):
    X, y, weights, _ = draw(family, n=100)
    problem = catopt.Problem(X.assign(same="a", one=1.0)[columns], y, None, family, weights)
    for solution in catopt.solve_path(problem, PATHS["l0"]):
        assert_reports_its_own_objective(problem, solution)


def test_a_loss_far_below_the_kernels_constant_keeps_its_digits():
    X, rng = draw("gamma")[0], np.random.default_rng(0)
    y = 1e9 * np.exp((X.shop > "c") + 1e-3 * rng.normal(size=len(X)))
    problem = catopt.Problem(X, y, family="gamma")
    solution = catopt.solve_path(problem, [L0Fusion(1e-3)])[0]
    excess = np.log(solution.predict(X) / y.to_numpy())
    assert solution.loss == pytest.approx(np.mean(np.expm1(-excess) + excess), rel=1e-10, abs=0)


def test_a_problem_and_its_pooled_rows_each_report_their_own_loss():
    X, y, weights, _ = draw("poisson")
    problem = catopt.Problem(X[["shop", "day"]], y, None, "poisson", weights)
    for rows in (problem.pooled(), problem):
        assert_reports_its_own_objective(rows, catopt.solve_path(rows, PATHS["l0"])[-1])


def test_a_start_whose_factors_cancel_is_scored_as_it_is_returned():
    problem, penalty = problem_of("poisson"), L0Fusion(1e-3)
    fit, spans = catopt.solve(problem, penalty), map(problem.layout.span, (0, 1))
    beta = fit.beta.copy()
    for span, shift in zip(spans, (1e12, -1e12), strict=True):
        beta[span] += shift
    [found] = catopt.solve_path(problem, [penalty], replace(fit, beta=beta))
    assert_reports_its_own_objective(problem, found)


@pytest.mark.parametrize("penalty", [L0Fusion(1e-3), Scope(0.01)], ids=repr)
def test_coefficients_may_have_any_type_but_not_any_length(penalty):
    X, y, *_ = draw("poisson")
    fit = catopt.solve(catopt.Problem(X := X[["shop", "day"]], y), penalty)
    narrow, short = replace(fit, beta=fit.beta.astype("f4")), replace(fit, beta=fit.beta[:3])
    assert narrow.predict(X) == pytest.approx(fit.predict(X), abs=1e-5)
    assert narrow.dimension == fit.dimension
    with pytest.raises(catopt.InputError, match="coefficients"):
        short.predict(X)
    with pytest.raises(catopt.InputError, match="coefficients"):
        penalty.value(fit.layout, short.beta)


def without_kernel(name):
    class Plain(type(as_family(name))):
        kernel = Family.kernel

    return Plain()


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("tall", [False, True])
def test_a_family_without_a_kernel_fits_as_the_built_in_one_does(family, tall, monkeypatch):
    monkeypatch.setattr(catopt.Problem, "is_tall", tall)
    X, y, weights, offset = draw(family)
    custom = catopt.Problem(X, y, None, without_kernel(family), weights, offset)
    assert isinstance(custom.family.kernel(), CallbackLoss)
    paths = (catopt.solve_path(problem, PATHS["l0"]) for problem in (custom, problem_of(family)))
    for ours, theirs in zip(*paths, strict=True):
        assert ours.objective == pytest.approx(theirs.objective, rel=1e-10)
        assert ours.beta == pytest.approx(theirs.beta, abs=1e-7)


def large_factor(seed, n_levels=600):
    """One row for each level. Its means are in clumps, spread evenly, or have heavy tails."""
    rng = np.random.default_rng(seed)
    clumps = rng.choice([-2.0, 0, 0, 1], n_levels) + rng.normal(0, 0.2, n_levels)
    means = [clumps, rng.uniform(-2, 2, n_levels), rng.standard_t(3, n_levels)][seed % 3]
    X = pd.DataFrame({"level": np.arange(n_levels)})
    return catopt.Problem(X, means, "all", sample_weight=rng.lognormal(0, 1, n_levels))


def squared_objective(problem, penalty, beta):
    loss = np.cov(problem.y - beta, aweights=problem.weights, ddof=0)
    return loss + price(penalty, [beta], np.zeros(0), np.zeros(0))


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("lam", [0.1, 1e-2, 1e-3, 1e-5])
def test_the_coarse_search_ends_close_to_the_exact_one(seed, lam):
    problem, penalty = large_factor(seed), L0Fusion(lam)
    exact = squared_objective(problem, penalty, catopt.fuse(problem.y, problem.weights, penalty))
    fitter = fitter_for(problem)
    found = squared_objective(problem, penalty, fitter.descend(penalty, fitter.origin(), PATH).beta)
    assert exact * (1 - 1e-12) <= found <= exact * 1.005
    assert catopt.solve(problem, penalty).objective == pytest.approx(exact, rel=1e-9)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("penalty", [L0Fusion(1e-3), L0Fusion(1e-2, 1e-4), L0Fusion(1e-3, 0, 1e-4)])
def test_the_coarse_search_never_raises_the_objective(seed, penalty):
    problem = large_factor(seed)
    means = problem.y - problem.y @ problem.weights
    for own in (penalty, replace(penalty, lam=3 * penalty.lam)):
        start = catopt.fuse(means, problem.weights, own)
        point = fitter_for(problem).descend(penalty, Point(start), QUICK)
        after = squared_objective(problem, penalty, point.beta)
        assert after <= squared_objective(problem, penalty, start) * (1 + 1e-12)
        assert point.estimate == pytest.approx(after, rel=1e-10)
