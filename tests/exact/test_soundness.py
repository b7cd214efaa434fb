"""No bound may exceed the brute-force optimum. `make soundness` runs many more of these."""

import time

import numpy as np
import pytest

import catopt
from catopt.exact.bounds import box_bound
from catopt.exact.bounds.block_bound import BlockBound
from catopt.exact.bounds.root import presolve
from catopt.exact.tree.search import TreeSearch
from catopt.model.objective import score
from tests.exact.soundness import SEEDS, FrozenTracker, assert_proved, ceiling, tree_arguments
from tests.oracles import (
    brute_force,
    can_list_orders,
    scope_brute_force,
    tiny_problem,
    tiny_scope_problem,
)


def blind_tracker(problem, penalty, beta):
    # Nearly all of these searches end within the second. The bound must hold for those that do not.
    return FrozenTracker(problem, score(problem, penalty, beta), 1e-7, 1.0, time.monotonic())


@pytest.mark.parametrize("seed", SEEDS)
def test_bounds_hold_and_auto_closes_the_gap(seed):
    problem, penalty = tiny_problem(seed)
    optimum, beta = brute_force(problem, penalty)
    most = ceiling(problem, penalty, optimum)

    certificate = catopt.certify(problem, penalty, gap=1e-6, time_limit=300)
    assert (certificate.status, certificate.big_m) == ("optimal", None)
    assert certificate.lower_bound <= most
    assert all(point.lower_bound <= most for point in certificate.trace)
    assert catopt.verify(certificate, problem).complete

    root = catopt.certify(problem, penalty, "bound", certificate.solution)
    recheck = catopt.verify(root, problem)
    assert recheck.ok
    assert not recheck.unchecked
    assert max(root.lower_bound, recheck.verified_bound) <= most

    # From a solution a little worse than the optimum, the search must not prune the optimum.
    near = beta * 1.002
    tracker = blind_tracker(problem, penalty, near)
    TreeSearch(*tree_arguments(tracker, near)).run(tracker.deadline)
    assert tracker.unconditional <= most
    assert_proved(tracker, most)

    if penalty.lam0 and tracker.upper > optimum * (1 + 1e-8):
        tracker = blind_tracker(problem, penalty, near)
        assert not beta[presolve(BlockBound(tracker)).fixed].any()


@pytest.mark.parametrize("seed", SEEDS[::2])
def test_the_box_bound_holds_when_m_covers_the_optimum(seed, monkeypatch):
    problem, penalty = tiny_problem(seed)
    optimum, beta = brute_force(problem, penalty)
    monkeypatch.setattr(box_bound, "ENOUGH_CURVATURE", 0)  # stay in the box for as long as possible
    big_m = 1.003 * np.abs(beta[problem.layout.counted]).max(initial=0) or problem.y.std() or 1.0
    tracker = blind_tracker(problem, penalty, beta * 1.002)
    TreeSearch(*tree_arguments(tracker, big_m=big_m)).run(tracker.deadline)
    assert tracker.assumed_m == big_m
    assert tracker.conditional <= ceiling(problem, penalty, optimum)
    assert_proved(tracker, ceiling(problem, penalty, optimum))


@pytest.mark.parametrize("seed", SEEDS[: len(SEEDS) // 2])
def test_the_tree_closes_scope(seed):
    problem, penalty = tiny_scope_problem(seed)
    found = catopt.certify(problem, penalty, gap=1e-6, time_limit=300)
    recheck = catopt.verify(found, problem)
    assert (found.status, found.big_m, found.cluster_gap) == ("optimal", None, None)
    assert recheck.complete
    if not can_list_orders(problem):
        return
    optimum, beta = scope_brute_force(problem, penalty)
    most = ceiling(problem, penalty, optimum)
    assert max(found.lower_bound, recheck.verified_bound) <= most
    assert found.upper_bound == pytest.approx(optimum, rel=2e-6, abs=most - optimum)
    for poor in (1.01 * beta, 0 * beta):
        tracker = blind_tracker(problem, penalty, poor)
        TreeSearch(*tree_arguments(tracker, poor)).run(time.monotonic() + 0.2)
        assert tracker.unconditional <= most
        assert_proved(tracker, most)
