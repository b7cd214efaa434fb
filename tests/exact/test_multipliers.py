"""Prices by column, against brute force. `make soundness` runs many more of these."""

import os
import time
from dataclasses import replace

import numpy as np
import pytest

import catopt
from catopt import L0Fusion, MipOptions
from catopt.exact.bounds import box_bound
from catopt.exact.tracker import Tracker
from catopt.exact.tree.search import TreeSearch
from catopt.model.objective import score
from tests.exact.soundness import FrozenTracker, assert_proved, ceiling, tree_arguments
from tests.glm_oracles import glm_brute_force, tiny_glm_problem
from tests.oracles import brute_force, tiny_problem
from tests.shaped_oracles import shaped_brute_force, tiny_shaped_problem

SEEDS = range(int(os.environ.get("CATOPT_TINY_PROBLEMS", 48)) // 4)

pytestmark = pytest.mark.filterwarnings("ignore::catopt.CatoptWarning")


def with_multipliers(problem, penalty, seed):
    rng = np.random.default_rng([seed, 7])
    multipliers = {
        price: {name: rng.choice([0, 0, 0.1, 0.5, 1, 3, 20]) for name in problem.schema.names}
        for price in ("lam", "lam0", "ridge")
    }
    return problem, replace(penalty, multipliers=multipliers)


def assert_closes(problem, penalty, optimum, rounding, monkeypatch):
    found = catopt.certify(problem, penalty, gap=1e-7)
    net = optimum - penalty.floor(problem.layout)
    assert found.big_m is None
    assert all(point.lower_bound <= optimum + rounding for point in found.trace)
    assert found.upper_bound == pytest.approx(optimum, rel=2e-7, abs=rounding)
    result = catopt.verify(found, problem)
    assert result.ok, result.failures
    assert result.verified_bound <= optimum + rounding
    if net > 1e4 * rounding:  # or the fit is all but perfect, and its gap is rounding error
        assert (found.status, result.complete) == ("optimal", True), result.unchecked

    # With the empty model as its incumbent for good, only a true bound can hold the search down.
    monkeypatch.setattr(Tracker, "keep", lambda self, solution: None)
    monkeypatch.setattr(Tracker, "offer", FrozenTracker.offer)
    frozen = catopt.certify(problem, penalty, gap=1e-7)
    assert optimum - 1e-6 * frozen.upper_bound <= frozen.unconditional_bound <= optimum + rounding
    assert catopt.verify(frozen, problem).ok


@pytest.mark.parametrize("seed", range(3 * len(SEEDS)))
def test_squared_loss(seed, monkeypatch):
    problem, penalty = with_multipliers(*tiny_problem(seed), seed)
    optimum = brute_force(problem, penalty)[0]
    rounding = ceiling(problem, penalty, optimum) - optimum + 1e-13 * problem.moments.total
    assert_closes(problem, penalty, optimum, rounding, monkeypatch)


@pytest.mark.parametrize("seed", range(2 * len(SEEDS)))
def test_ordered_factors_and_caps(seed, monkeypatch):
    problem, penalty = with_multipliers(*tiny_shaped_problem(seed), seed)
    optimum = shaped_brute_force(problem, penalty)
    rounding = 1e-9 * optimum + 1e-13 * problem.moments.total
    assert_closes(problem, penalty, optimum, rounding, monkeypatch)


@pytest.mark.parametrize("family", ["binomial", "poisson", "gamma", "tweedie"])
@pytest.mark.parametrize("seed", SEEDS[::2])
def test_other_families(family, seed, monkeypatch):
    problem, penalty = with_multipliers(*tiny_glm_problem(family, seed), seed)
    optimum = glm_brute_force(problem, penalty)[0]
    rounding = 1e-10 * optimum + 1e-13 * problem.null_deviance
    assert_closes(problem, penalty, optimum, rounding, monkeypatch)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_box_bound(seed, monkeypatch):
    problem, penalty = with_multipliers(*tiny_problem(seed), seed)
    optimum, beta = brute_force(problem, penalty)
    monkeypatch.setattr(box_bound, "ENOUGH_CURVATURE", 0)
    big_m = 1.003 * np.abs(beta[problem.layout.counted]).max(initial=0) or problem.y.std() or 1.0
    near = score(problem, penalty, 1.002 * beta)
    tracker = FrozenTracker(problem, near, 1e-7, 0.5, time.monotonic())
    TreeSearch(*tree_arguments(tracker, big_m=big_m)).run(tracker.deadline)
    assert tracker.conditional <= ceiling(problem, penalty, optimum)
    assert_proved(tracker, ceiling(problem, penalty, optimum))


def plain_problem(seed):
    rng = np.random.default_rng(seed)
    X = {"a": rng.integers(0, 3, 40), "b": rng.integers(0, 3, 40), "x": rng.normal(size=40)}
    y = rng.normal(size=3)[X["a"]] + 0.4 * X["b"] + 0.3 * X["x"] + 0.3 * rng.normal(size=40)
    penalty = L0Fusion(0.02, 0.01, 0.02 * (seed % 2))
    return with_multipliers(catopt.Problem(X, y, ["a", "b"]), penalty, seed)


@pytest.mark.parametrize("seed", SEEDS[::3])
@pytest.mark.parametrize("presolve", [False, True])
def test_the_mip(seed, presolve):
    problem, penalty = plain_problem(seed)
    optimum, options = (
        brute_force(problem, penalty)[0],
        MipOptions(presolve=presolve, warm_start=False),
    )
    found = catopt.certify(problem, penalty, "mip", {}, "highs", 6, 1e-5, mip=options)
    assert found.status == "optimal"
    assert found.lower_bound <= optimum * (1 + 1e-9)
    assert found.upper_bound == pytest.approx(optimum, rel=2e-5)


@pytest.mark.parametrize("seed", range(2))
def test_the_editable_model(seed):
    problem, penalty = plain_problem(seed)
    result = catopt.MipModel(problem, penalty, 6).solve("highs", presolve=False)
    assert result.upper_bound == pytest.approx(brute_force(problem, penalty)[0], rel=2e-4)


def test_a_path_lends_bounds_only_under_the_same_multipliers():
    problem, penalty = plain_problem(0)
    along = [replace(penalty, lam=lam) for lam in np.linspace(0.02, 0.021, 5)]
    free = replace(along[2], multipliers={"lam": {"a": 0, "b": 0}, "lam0": {"a": 0, "b": 0}})
    path = catopt.certify_path(problem, [*along, free], gap=1e-4)
    assert "path" in [found.method for found in path]
    for found in path:
        optimum = brute_force(problem, found.solution.penalty)[0]
        assert optimum * (1 - 2e-4) <= found.lower_bound <= optimum * (1 + 1e-9)
        assert catopt.verify(found, problem).complete


def test_a_proof_does_not_serve_cheaper_multipliers():
    problem = plain_problem(0)[0]
    dear, cheap = (L0Fusion(0.02, 0.01, multipliers={"lam0": {"x": m}}) for m in (50, 0))
    found = catopt.certify(problem, dear)
    # Its solution leaves x out, and so has the same objective under both.
    forged = replace(found, solution=replace(found.solution, penalty=cheap))
    assert catopt.score(problem, cheap, found.solution.coef).objective == found.upper_bound
    assert brute_force(problem, cheap)[0] < found.lower_bound
    assert not catopt.verify(forged, problem).ok


def test_a_term_with_no_ridge_leaves_the_others_their_bound_on_wide_data():
    rng = np.random.default_rng(0)
    X = {f"z{j}": rng.integers(0, 40, 250) for j in range(7)} | {"age": rng.integers(0, 10, 250)}
    y = 0.5 * rng.normal(size=40)[X["z0"]] + (X["age"] > 4) + rng.normal(size=250)
    problem = catopt.Problem(X, y, "all", ordered=["age"])
    penalty = L0Fusion(0.004, 0, 0.12, multipliers={"ridge": {"age": 0}, "lam": {"age": 4}})
    certificate = catopt.certify(problem, penalty, "bound")
    assert certificate.big_m is None and certificate.net_gap < 0.1
    assert catopt.verify(certificate, problem).complete


def test_a_certificate_that_names_another_column_fails():
    problem = catopt.Problem({"shop": list("abab")}, [1.0, 5, 1, 6])
    certificate = catopt.certify(problem, L0Fusion(0.1))
    penalty = L0Fusion(0.1, multipliers={"lam": {"town": 2}})
    forged = replace(certificate, solution=replace(certificate.solution, penalty=penalty))
    assert "multipliers" in catopt.verify(forged, problem).failures[0]
