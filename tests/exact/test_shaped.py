"""Certificates for ordered, monotone and capped factors, against brute force."""

import base64
import itertools
import os
from dataclasses import replace

import numpy as np
import pytest

import catopt
from catopt import datasets
from catopt.exact.tracker import Tracker
from tests.shaped_oracles import shaped_brute_force, tiny_shaped_problem

SEEDS = range(int(os.environ.get("CATOPT_TINY_PROBLEMS", 30)))


def rounding(problem, optimum):
    return 1e-9 * optimum + 1e-13 * problem.moments.total


@pytest.mark.parametrize("seed", sorted({*SEEDS, 99, 310, 318, 420}))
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
    closed = "optimal" if found.big_m is None else "optimal_given_m"
    assert found.status == closed or np.isclose(optimum, penalty.floor(problem.layout), 1e-4)


def proofs_with(key):
    """Certificates, each with a node of its tree that has this key."""
    for seed in itertools.count():
        problem, penalty = tiny_shaped_problem(seed)
        found = catopt.certify(problem, penalty, gap=1e-7)
        nodes = found.proof["trees"][0]["nodes"] if found.proof else []
        if node := next((node for node in nodes if key in node), None):
            yield problem, found, node


def test_an_inverted_leaf_needs_its_own_least_squares_fit():
    for problem, found, leaf in itertools.islice(proofs_with("inverted"), 3):
        beta = np.frombuffer(base64.b64decode(leaf["inverted"]))
        assert catopt.verify(found, problem).complete
        for forged in (beta + 50 * np.sign(beta - beta[0]), beta + np.arange(len(beta)), beta[1:]):
            leaf["inverted"] = base64.b64encode(forged.tobytes()).decode()
            assert "keeps its order" in catopt.verify(found, problem).failures[0]


@pytest.mark.parametrize("seed", SEEDS)
def test_a_poor_solution_cannot_be_passed_off_as_optimal(seed):
    problem, penalty = tiny_shaped_problem(seed)
    found, poor = catopt.certify(problem, penalty, gap=1e-7), catopt.score(problem, penalty, {})
    claim = {"lower_bound": poor.objective, "unconditional_bound": poor.objective, "trace": ()}
    result = catopt.verify(replace(found, solution=poor, **claim), problem)
    assert result.verified_bound <= found.upper_bound * (1 + 1e-9)
    assert not result.ok or poor.objective <= found.upper_bound * (1 + 1e-6)


def test_a_certificate_is_for_its_own_constraints():
    X, y = {"f": [1, 2, 3] * 4}, [0.0, 2, 1] * 4
    rising = catopt.Problem(X, y, monotone={"f": "increasing"})
    found, banded = (
        catopt.certify(rising, catopt.L0Fusion(0.01)),
        catopt.Problem(X, y, ordered=["f"]),
    )
    assert "bands or caps differ" in catopt.verify(found, banded).failures[0]
    free = replace(catopt.solve(banded, catopt.L0Fusion(0.01)), layout=rising.layout)
    assert "constraints fail" in catopt.verify(replace(found, solution=free), rising).failures[0]


@pytest.mark.parametrize("seed", range(8))
def test_a_whole_model_and_a_path_keep_to_the_shapes(seed):
    problem, penalty = tiny_shaped_problem(seed)
    optimum = shaped_brute_force(problem, penalty)
    result = catopt.MipModel(problem, penalty, start={}).solve("highs", presolve=False)
    assert result.solution.objective == pytest.approx(optimum, rel=2e-4)
    path = catopt.certify_path(problem, [penalty.scaled(k) for k in (0.9, 1, 1.1)], gap=1e-7)
    assert path[1].lower_bound == pytest.approx(optimum, rel=1e-6)
    assert catopt.verify(path[1], problem).complete


@pytest.mark.skipif("CATOPT_DATA" not in os.environ, reason="needs the bike sharing data")
@pytest.mark.parametrize(
    ("options", "optimum"),
    [({"monotone": {"weathersit": "decreasing"}}, 14_913), ({"max_clusters": {"hr": 3}}, 15_488)],
)
def test_the_bike_model(options, optimum):
    problem = datasets.load_bike(["hr", "weekday", "weathersit", "temp"]).problem(**options)
    found = catopt.certify(problem, catopt.L0Fusion(150, 15), gap=0)
    assert (found.status, round(found.lower_bound)) == ("optimal", optimum)
    assert catopt.verify(found, problem).complete


def test_an_inverted_leaf_is_refused_if_it_is_huge_or_may_leave_the_box():
    problem, found, leaf = next(proofs_with("inverted"))
    honest = leaf["inverted"]
    leaf["inverted"] = base64.b64encode(np.full(problem.layout.size, 2.0**70).tobytes()).decode()
    assert not catopt.verify(found, problem).ok
    leaf["inverted"] = honest
    problem, found, _ = next(own for own in proofs_with("inverted") if own[1].cluster_gap is None)
    found.proof["trees"][0]["big_m"] = 1e3
    boxed = replace(found, big_m=1e3, unconditional_bound=0.0, trace=())
    assert any("keeps its order" in failure for failure in catopt.verify(boxed, problem).failures)
