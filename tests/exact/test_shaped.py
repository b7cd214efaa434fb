"""Certificates for ordered, monotone and capped factors, against brute force."""

import os

import numpy as np
import pytest

import catopt
from catopt.exact.tracker import Tracker
from tests.shaped_oracles import shaped_brute_force, tiny_shaped_problem

SEEDS = range(int(os.environ.get("CATOPT_TINY_PROBLEMS", 120)))


def rounding(problem, optimum):
    return 1e-9 * optimum + 1e-13 * problem.moments.total


@pytest.mark.parametrize("seed", SEEDS)
def test_the_tree_closes_at_the_optimum_and_verifies(seed, monkeypatch):
    problem, penalty = tiny_shaped_problem(seed)
    optimum = shaped_brute_force(problem, penalty)
    found = catopt.certify(problem, penalty, gap=1e-7)
    assert (found.status, found.big_m) == ("optimal", None)
    assert found.lower_bound <= optimum + rounding(problem, optimum)
    assert found.upper_bound == pytest.approx(optimum, rel=2e-7, abs=rounding(problem, optimum))
    result = catopt.verify(found, problem)
    assert result.complete or (result.ok and optimum < 1e-9), result.failures

    # With a poor incumbent that never improves, only a true bound can hold the search down.
    monkeypatch.setattr(Tracker, "keep", lambda self, solution: None)
    frozen = catopt.certify(problem, penalty, gap=1e-7)
    assert frozen.unconditional_bound <= optimum + rounding(problem, optimum)
    assert frozen.unconditional_bound >= optimum * (1 - 1e-6) - rounding(problem, optimum)
    assert catopt.verify(frozen, problem).ok


@pytest.mark.parametrize("seed", SEEDS[::3])
def test_the_mip_agrees(seed):
    problem, penalty = tiny_shaped_problem(seed)
    optimum, empty = shaped_brute_force(problem, penalty), {}
    options = catopt.MipOptions(presolve=seed % 2 == 0)
    found = catopt.certify(problem, penalty, "mip", empty, "highs", mip=options)
    assert found.lower_bound <= optimum + rounding(problem, optimum)
    assert found.upper_bound == pytest.approx(optimum, rel=2e-4, abs=rounding(problem, optimum))
    assert found.status == "optimal" or np.isclose(optimum, penalty.floor(problem.layout), 1e-4)
