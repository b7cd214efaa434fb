"""The cuts from the dynamic program: they spare every solution, and they reach the solvers."""

import time

import numpy as np
import pytest

import catopt
from catopt import L0Fusion, MipOptions
from catopt.exact.bounds.block_bound import BlockBound
from catopt.exact.bounds.block_relaxation import Tangent
from catopt.exact.bounds.root import Presolve, best_at_root
from catopt.exact.mip import rounds
from catopt.exact.mip.assembly import Assembly
from catopt.exact.mip.cuts import split_loss
from catopt.exact.mip.formulations import Pairs
from catopt.exact.mip.limits import box
from catopt.exact.mip.loss import describe_loss
from catopt.exact.mip.solvers.program import Job
from catopt.exact.mip.translation import Translation
from catopt.exact.tracker import Tracker
from catopt.model.objective import mean_squared_error
from tests.exact.mip.helpers import ALONE, PENALTY, SOLVERS, empty, events_of, small_problem, table
from tests.oracles import brute_force, tiny_problem


def guide(problem, penalty):
    """The block bound's point and shares."""
    tracker = Tracker(problem, empty(problem, penalty), 0, 120, time.monotonic())
    return best_at_root(BlockBound(tracker), tracker.deadline, thorough=True).tangent


def solve_with(tangent, problem, penalty, solver, options):
    """The solver's own work: the tracker gets the block bound's tangent, but not its value."""
    tracker = Tracker(problem, empty(problem, penalty), 1e-4, 120, time.monotonic())
    presolve = Presolve(np.zeros(problem.layout.size, dtype=bool), tangent)
    rounds.run_mip(tracker, solver, None, options, lambda: presolve)
    return tracker


@pytest.fixture
def made(monkeypatch):
    """The cuts of each round."""
    found = []

    def spy(*arguments):
        found.append(split_loss(*arguments))
        return found[-1]

    monkeypatch.setattr(rounds, "split_loss", spy)
    return found


def test_cuts_and_the_split_loss_hold_at_the_optimum():
    checked = 0
    for seed in range(50):
        problem, penalty = tiny_problem(seed)
        layout, total = problem.layout, problem.moments.total
        if layout.size > 7 or (tangent := guide(problem, penalty)) is None:
            continue
        beta = brute_force(problem, penalty)[1]
        points = [beta, -3 * beta]
        loss, cuts = split_loss(problem, penalty, describe_loss(problem), tangent, points)
        squares = loss.residual(beta)[0] ** 2
        excess = squares.sum() + loss.constant - mean_squared_error(problem, beta)
        assert -2e-7 * total <= excess <= 1e-12 * total
        for own in cuts:
            values = beta[layout.span(own.term)]
            paid = penalty.lam0 * np.count_nonzero(values) + penalty.ridge * values @ values
            paid += penalty.lam * len(set(values)) * (own.term < layout.n_factors)
            assert np.all(squares[own.residuals].sum() + paid + own.slopes @ values >= own.least)
            checked += 1
    assert checked >= 15


def test_shares_that_are_too_large_give_no_cuts():
    problem = small_problem()
    loss = describe_loss(problem)
    tangent = Tangent(empty(problem).beta, 1.5 * problem.layout.level_weights)
    assert split_loss(problem, PENALTY, loss, tangent, []) == (loss, [])


@pytest.mark.parametrize("solver", SOLVERS)
def test_cuts_lift_a_model_without_pairs_to_the_block_bound(solver):
    problem, penalty = small_problem((8, 4)), L0Fusion(0.02, 0.002)
    root = catopt.certify(problem, penalty, "bound")
    plain, net = describe_loss(problem), root.upper_bound - penalty.floor(problem.layout)
    split = split_loss(problem, penalty, plain, guide(problem, penalty), [])
    gaps = []
    for loss, cuts in [(plain, []), split]:
        limits = box(problem, plain, 4)
        model = Assembly(Pairs(), problem.layout, penalty, loss, limits, net, [], False, cuts=cuts)
        translation = Translation(model.model, np.inf, model.objective)
        events = events_of(Job(translation.program, None, 0.01, 60), solver)
        bound = translation.bound(max(value for kind, value in events if kind == "bound"))
        assert bound <= root.upper_bound
        gaps.append((root.lower_bound - bound) / net)
    assert gaps[0] > 0.1
    assert gaps[1] < 0.002


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    ("penalty", "options"),
    [
        (PENALTY, {"baseline": {"f0": 1}}),
        (L0Fusion(0.05, 1e-3, 0.1), {}),
        (L0Fusion(0.05, 0), {"unpenalized": ["f1"]}),
    ],
    ids=str,
)
def test_solvers_reach_the_optimum_through_cuts(solver, penalty, options, made):
    X, y = table((3, 2), n=25)
    X["x"] = 1e3 * (y + np.random.default_rng(1).normal(size=len(y)))
    problem = catopt.Problem(X, y, categorical=["f0", "f1"], **options)
    optimum = brute_force(problem, penalty)[0]
    tracker = solve_with(guide(problem, penalty), problem, penalty, solver, MipOptions())
    assert made
    expected = [0, 1, 2] if penalty.lam0 else [0]  # the terms whose use costs anything
    assert all([own.term for own in cuts] == expected for _, cuts in made)
    assert tracker.closed
    assert tracker.unconditional <= optimum * (1 + 1e-9)
    assert tracker.upper == pytest.approx(optimum, rel=1e-4)


def test_without_presolve_there_are_no_cuts(made):
    problem = small_problem((3, 2))
    assert solve_with(guide(problem, PENALTY), problem, PENALTY, "highs", ALONE).rounds
    assert not made
