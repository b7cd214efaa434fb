"""`certify(method="mip")` against brute force, with real solvers."""

import itertools
import subprocess
import sys
import time
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import catopt
from catopt import L0Fusion, MipOptions
from catopt.exact.bounds.root import Presolve
from catopt.exact.mip import limits
from catopt.exact.mip.loss import describe_loss
from catopt.exact.mip.rounds import run_mip
from catopt.exact.tracker import Tracker
from catopt.model.objective import mean_squared_error, score
from tests.exact.mip.helpers import (
    ALONE,
    EVERY_SOLVER,
    PENALTY,
    SOLVERS,
    by_mip,
    closed_status,
    empty,
    small_problem,
    table,
)
from tests.oracles import brute_force, tiny_problem


def assert_proves_optimum(certificate, problem, penalty=PENALTY, is_m_given=False):
    optimum = brute_force(problem, penalty)[0]
    net = optimum - penalty.floor(problem.layout)
    assert certificate.status == ("optimal" if is_m_given else closed_status(certificate))
    assert certificate.rounds >= 1
    assert certificate.lower_bound <= optimum + 1e-9 * net
    assert certificate.upper_bound <= optimum + 1e-4 * net
    assert not any("warm start" in note for note in certificate.notes)


def without_block_bound(problem, penalty, solver, options, fixed=None):
    tracker = Tracker(problem, empty(problem, penalty), 1e-4, 120, time.monotonic())
    mask = np.zeros(problem.layout.size, dtype=bool) if fixed is None else fixed
    run_mip(tracker, solver, None, options, lambda: Presolve(mask))
    return tracker


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("strengthened", [True, False])
@pytest.mark.parametrize("row_generation", [True, False])
def test_every_form_reaches_the_optimum_from_nothing(solver, strengthened, row_generation):
    problem = small_problem()
    options = replace(ALONE, strengthened=strengthened, row_generation=row_generation)
    certificate = by_mip(problem, solver=solver, mip=options, start=empty(problem))
    assert_proves_optimum(certificate, problem)
    assert certificate.solver == solver
    assert certificate.big_m >= np.abs(certificate.solution.beta).max()


def small_seeds(count):
    seeds = (s for s in itertools.count() if tiny_problem(s)[0].layout.size <= 6)
    return list(itertools.islice(seeds, count))


@pytest.mark.parametrize("solver", EVERY_SOLVER)
@pytest.mark.parametrize("seed", small_seeds(4))
def test_no_bound_exceeds_brute_force(seed, solver):
    problem, penalty = tiny_problem(seed)
    optimum, beta = brute_force(problem, penalty)
    tracker = without_block_bound(problem, penalty, solver, MipOptions())
    rounding = 1e-9 * (optimum - tracker.floor) + 1e-13 * (optimum + problem.moments.total)
    assert tracker.unconditional <= optimum + rounding
    if np.abs(beta).max() <= tracker.assumed_m:
        assert tracker.conditional <= optimum + rounding
    if tracker.big_m is None and tracker.closed:
        assert tracker.upper <= optimum + 1e-4 * (optimum - tracker.floor) + rounding


@pytest.mark.parametrize("seed", range(30))
def test_the_loss_is_exact_and_proved_ranges_hold_the_optimum(seed):
    problem, penalty = tiny_problem(seed)
    loss, total = describe_loss(problem), problem.moments.total
    best = catopt.solve(problem, penalty)
    modelled = np.sum(loss.residual(best.beta)[0] ** 2) + loss.constant
    assert modelled == pytest.approx(mean_squared_error(problem, best.beta), abs=1e-9 * total)
    if problem.layout.size <= 9:
        optimum, beta = brute_force(problem, penalty)
        anchored = limits.shiftable(problem, penalty)
        net = optimum - penalty.floor(problem.layout) + 1e-12 * total
        ranges = limits.around_optimum(problem, penalty, loss, net, None, anchored, prove=True)
        beta = limits.normalised(problem, penalty, beta, anchored)
        margin = 1e-9 * np.sqrt(total)
        assert np.all((ranges.lower - margin <= beta) & (beta <= ranges.upper + margin))


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_factor_that_the_start_lacks_needs_a_second_round(solver):
    problem = small_problem()
    optimum, beta = brute_force(problem, PENALTY)
    partial = score(problem, PENALTY, beta * (problem.layout.term_of == 0))
    generated = by_mip(problem, solver=solver, mip=MipOptions.paper(), start=partial)
    whole = MipOptions.paper(row_generation=False)
    at_once = by_mip(problem, solver=solver, mip=whole, start=partial)
    assert (generated.rounds, at_once.rounds) == (2, 1)
    assert generated.status == at_once.status == "optimal_given_m"
    assert generated.upper_bound == pytest.approx(optimum) == at_once.upper_bound


@pytest.mark.parametrize(
    "penalty",
    [L0Fusion(0.05, 0), L0Fusion(0, 0.02), L0Fusion(0, 0), L0Fusion(0.05, 1e-3, 0.1)],
    ids=str,
)
@pytest.mark.parametrize("options", [{}, {"baseline": {"f0": 1}}, {"unpenalized": ["f1"]}], ids=str)
def test_penalties_with_and_without_a_zero_cluster(penalty, options):
    problem = small_problem((3, 2), **options)
    certificate = by_mip(problem, penalty, start=empty(problem, penalty), big_m=4)
    assert_proves_optimum(certificate, problem, penalty, is_m_given=True)


def test_a_ridge_optimum_with_no_zero_is_not_cut_off():
    X = pd.DataFrame({"f": list("aabb")})
    problem, penalty = catopt.Problem(X, [-1.0, -1.1, 1.0, 1.1]), L0Fusion(0.05, 1e-3, 0.2)
    certificate = by_mip(problem, penalty, start=empty(problem, penalty))
    assert certificate.solution.beta.all()
    assert_proves_optimum(certificate, problem, penalty)


@pytest.mark.parametrize("solver", ["highs", "gurobi"])
@pytest.mark.parametrize(("scale", "shift"), [(1e-6, 0), (1e9, 0), (1, 1e9)])
def test_the_scale_of_y_does_not_matter(solver, scale, shift):
    X, y = table((3, 2))
    problem = catopt.Problem(X, scale * y + shift, categorical="all")
    penalty = PENALTY.scaled(scale**2)
    certificate = by_mip(problem, penalty, solver, start=empty(problem, penalty))
    assert_proves_optimum(certificate, problem, penalty)


@pytest.mark.parametrize("factors", [[], ["f0"], ["f0", "copy", "lone"]])
def test_numeric_columns_weights_offset_and_aliases(factors):
    X, y = table((3,))
    x, weights, offset = np.random.default_rng(1).random((3, len(y)))
    X = X.assign(copy=X.f0, lone=0, large=1e6 * x, constant=2.0)[[*factors, "large", "constant"]]
    problem = catopt.Problem(X, y + 3 * x, factors, sample_weight=weights, offset=offset)
    assert_proves_optimum(by_mip(problem), problem)


@pytest.mark.parametrize("solver", SOLVERS)
def test_many_more_columns_than_rows(solver):
    X = pd.DataFrame(np.random.default_rng(0).normal(size=(3, 6))).assign(f=list("aab"))
    problem = catopt.Problem(X, [0.0, 1.0, 3.0])
    assert describe_loss(problem).intercept is not None
    assert_proves_optimum(by_mip(problem, solver=solver, big_m=20), problem, is_m_given=True)


def test_full_rank_or_a_ridge_proves_m_and_aliasing_does_not():
    X, y = table((3,))
    full = catopt.Problem(X, y, categorical="all")
    aliased = catopt.Problem(X.assign(copy=X.f0), y, categorical="all")
    for problem, ridge, proved in [(full, 0, True), (aliased, 0.1, True), (aliased, 0, False)]:
        tracker = without_block_bound(problem, replace(PENALTY, ridge=ridge), "scip", MipOptions())
        assert tracker.closed
        assert (tracker.big_m is None) == proved


def test_fixed_coefficients_reach_the_model():
    problem = small_problem((3,))
    everything = np.ones(problem.layout.size, dtype=bool)
    tracker = without_block_bound(problem, PENALTY, "highs", MipOptions(), everything)
    assert tracker.closed
    assert not tracker.best.beta.any()


def test_the_default_presolve_agrees_with_brute_force():
    problem = small_problem((4, 3), n=12)
    certificate = catopt.certify(problem, PENALTY, "mip", start=empty(problem))
    assert (certificate.status, certificate.big_m) == ("optimal", None)
    assert certificate.upper_bound == pytest.approx(brute_force(problem, PENALTY)[0])


def test_m_grows_when_a_solution_reaches_it():
    problem = small_problem()
    shrunk = score(problem, PENALTY, 0.3 * brute_force(problem, PENALTY)[1])
    certificate = by_mip(problem, start=shrunk)
    assert_proves_optimum(certificate, problem)
    assert certificate.big_m > np.abs(certificate.solution.beta).max()
    assert any("enlarged" in note for note in certificate.notes)


def test_a_given_m_is_kept_if_it_holds_the_solution():
    assert by_mip(small_problem(), big_m=4).big_m == 4


@pytest.mark.parametrize("from_nothing", [False, True])
def test_a_given_m_is_enlarged_if_a_solution_exceeds_it(from_nothing):
    problem = small_problem()
    certificate = by_mip(problem, big_m=0.5, start=empty(problem) if from_nothing else None)
    assert_proves_optimum(certificate, problem)
    assert certificate.big_m >= np.abs(certificate.solution.beta).max() > 0.5
    assert any("exceeds the given big_m" in note for note in certificate.notes)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_huge_m_gives_no_false_optimum(solver):
    X, y = table((3, 2))
    full = catopt.Problem(X, y, categorical="all")
    assert_proves_optimum(
        by_mip(full, solver=solver, big_m=1e7, start=empty(full)), full, is_m_given=True
    )
    aliased = catopt.Problem(X.assign(copy=X.f0), y, categorical="all")
    certificate = by_mip(aliased, solver=solver, big_m=1e7, start=empty(aliased))
    assert certificate.status == "gap_remains"
    assert (
        certificate.lower_bound
        <= brute_force(aliased, PENALTY)[0]
        <= certificate.upper_bound + 1e-12
    )
    assert any("too large" in note for note in certificate.notes)


def test_nearly_collinear_free_columns_give_no_false_bound():
    X, y = table((3,))
    x, hidden = np.random.default_rng(2).normal(size=(2, len(y)))
    X = X.assign(a=x, b=x + 1e-7 * hidden)
    problem = catopt.Problem(X, y + hidden, ["f0"], unpenalized=["a", "b"])
    assert by_mip(problem).lower_bound <= brute_force(problem, PENALTY)[0]


def test_a_cold_trace_starts_from_the_empty_model():
    problem = small_problem()
    best = catopt.solve(problem, PENALTY)
    cold = by_mip(problem, mip=replace(ALONE, warm_start=False), start=best)
    assert_proves_optimum(cold, problem)
    assert cold.trace[0].upper_bound == pytest.approx(empty(problem).objective)
    assert cold.upper_bound <= best.objective


@pytest.mark.parametrize("bad", [{"presolve": "no"}, {"threads": 0}, {"threads": 1.5}])
def test_bad_options_are_named(bad):
    with pytest.raises(catopt.InputError, match=next(iter(bad))):
        MipOptions(**bad)


def test_pyomo_is_not_imported_until_it_is_needed():
    code = "import catopt.exact.mip.rounds, sys"
    subprocess.run([sys.executable, "-c", code + "; sys.exit('pyomo' in sys.modules)"], check=True)
