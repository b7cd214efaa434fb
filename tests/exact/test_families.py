"""Certificates of every family but squared loss, against brute force with outside GLM solvers."""

import itertools
import math
import os
import time
from functools import cache

import numpy as np
import pytest

import catopt
from catopt.exact.bounds import box_bound
from catopt.exact.tracker import Tracker
from catopt.exact.tree import search
from catopt.exact.verify.moments import Moments
from catopt.exact.verify.objective import DesignMatrix, Prices
from catopt.exact.verify.tree import Walk
from catopt.model.objective import score
from tests.exact.soundness import FrozenTracker, tree_arguments
from tests.glm_oracles import glm_brute_force, tiny_glm_problem

FAMILIES = ["binomial", "poisson", "gamma", "tweedie"]
SEEDS = range(int(os.environ.get("CATOPT_TINY_PROBLEMS", 12)))
ONCE_FAILED = [("binomial", 175), ("binomial", 303), ("tweedie", 224), ("tweedie", 271)]
ONCE_FAILED += [("binomial", 86), ("tweedie", 449)]
SLOPES_OF_ROUNDING = [("binomial", 294), ("binomial", 312), ("poisson", 96), ("tweedie", 386)]
# These fit all but perfectly, so a share of what is left is beyond double precision.
BELOW_ROUNDING = [("tweedie", 281)]

pytestmark = pytest.mark.filterwarnings("ignore::catopt.CatoptWarning")


@cache
def case(family, seed):
    """The problem, its penalty, the infimum, a point that nearly has it, and their rounding."""
    problem, penalty = tiny_glm_problem(family, seed)
    optimum, beta = glm_brute_force(problem, penalty)
    return problem, penalty, optimum, beta, 1e-10 * optimum + 1e-13 * problem.null_deviance


@pytest.mark.parametrize(
    ("family", "seed"), dict.fromkeys([*itertools.product(FAMILIES, SEEDS), *ONCE_FAILED])
)
def test_the_tree_closes_at_the_optimum_and_verifies(family, seed, monkeypatch):
    problem, penalty, optimum, _, rounding = case(family, seed)
    found = catopt.certify(problem, penalty, gap=1e-7)
    if (family, seed) in BELOW_ROUNDING:
        assert optimum - penalty.floor(problem.layout) < 1e-12 * problem.null_deviance
        assert found.lower_bound <= optimum
        assert found.cluster_gap < 1e-8
        return
    assert (found.status, found.big_m) == ("optimal", None)
    assert all(point.lower_bound <= optimum + rounding for point in found.trace)
    assert found.upper_bound == pytest.approx(optimum, rel=2e-7, abs=rounding)
    result = catopt.verify(found, problem)
    assert result.complete, result.failures + result.unchecked
    assert result.verified_bound <= optimum + rounding

    # With the empty model as its incumbent for good, only a true bound can hold the search down.
    monkeypatch.setattr(Tracker, "keep", lambda self, solution: None)
    monkeypatch.setattr(Tracker, "offer", FrozenTracker.offer)
    frozen = catopt.certify(problem, penalty, gap=1e-7)
    assert frozen.unconditional_bound <= optimum + rounding
    assert frozen.unconditional_bound >= optimum - 2e-7 * frozen.upper_bound
    result = catopt.verify(frozen, problem)
    assert result.complete, result.failures + result.unchecked


@pytest.mark.parametrize(
    ("family", "seed"),
    dict.fromkeys([*itertools.product(FAMILIES, SEEDS[::2]), *SLOPES_OF_ROUNDING]),
)
@pytest.mark.parametrize("has_box", [False, True])
def test_a_nearly_optimal_incumbent_does_not_cut_the_optimum_off(
    family, seed, has_box, monkeypatch
):
    """Such an incumbent makes the radii as small as they can be."""
    problem, penalty, optimum, beta, rounding = case(family, seed)
    monkeypatch.setattr(box_bound, "ENOUGH_CURVATURE", 0)
    start = score(problem, penalty, 1.01 * beta)
    tracker = FrozenTracker(problem, start, 1e-7, 0.3, time.monotonic())
    largest = np.abs(beta[problem.layout.counted]).max(initial=0)
    big_m = (1.02 * largest or 1.0) if has_box else None
    search.TreeSearch(*tree_arguments(tracker, start.beta, big_m)).run(tracker.deadline)
    claim = tracker.conditional if has_box else tracker.unconditional
    assert claim <= optimum + rounding
    data = DesignMatrix(problem, start)
    for tree in (tracker.proof() or {"trees": []})["trees"]:
        walk = Walk(Moments(data), Prices(data, start), tree["big_m"])
        proved = walk.bound(tree, math.inf, rounding)
        assert min(claim, tracker.upper) - 100 * rounding <= proved <= optimum + rounding
