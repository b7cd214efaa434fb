"""Generated edits of the proof of a tree."""

import base64
import copy
import itertools
from dataclasses import replace

import numpy as np
import pytest

import catopt
from catopt import L0Fusion, Scope, datasets
from catopt.exact.fingerprint import shape_of
from catopt.model.objective import score
from tests.enumeration import Enumeration, awkward_problem
from tests.exact.soundness import SEEDS, ceiling
from tests.oracles import scope_brute_force, tiny_scope_problem

CASES = {
    "block": ((70, 3, 3, 2, 3), L0Fusion(0.004, 0.001, 0.001), {}),
    "box": ((100, 12, 2, 2, 6), L0Fusion(0.2, 0.2), {"big_m": 3.0}),
    "scope": ((25, 2, 2, 1, 2), Scope(0.1, 3), {}),
}


@pytest.fixture(scope="module", params=CASES)
def proved(request):
    sizes, penalty, options = CASES[request.param]
    problem = datasets.make_clusterlearn(*sizes, 1.0, 0.2, 0).problem()
    found = catopt.certify(problem, penalty, gap=1e-7, **options)
    assert found.big_m == options.get("big_m")
    assert len(found.proof["trees"][-1]["nodes"]) > 8
    assert catopt.verify(found, problem).complete
    return problem, found


def with_nodes(found, edit, rng, covers_tracks=True):
    proof = copy.deepcopy(found.proof)
    tree = proof["trees"][-1]
    edit(tree["nodes"], rng)
    if covers_tracks:
        tree["shape"] = shape_of(tree["nodes"])
    return replace(found, proof=proof)


def pick(nodes, rng, has):
    places = [place for place, node in enumerate(nodes) if has(node)]
    return places[rng.integers(len(places))]


def drop_a_leaf(nodes, rng):
    del nodes[pick(nodes, rng, lambda node: "ask" not in node)]


def drop_a_question(nodes, rng):
    del nodes[pick(nodes, rng, lambda node: "ask" in node)]["ask"]


def repeat_a_leaf(nodes, rng):
    place = pick(nodes, rng, lambda node: "ask" not in node)
    nodes.insert(place, nodes[place])


def change_a_branch(nodes, rng):
    ask = nodes[pick(nodes, rng, lambda node: "ask" in node)]["ask"]
    field = rng.integers(len(ask))
    kinds = [kind for kind in ("use", "zero", "merge", "side", "place", "gap") if kind != ask[0]]
    ask[field] = ask[field] + int(rng.choice([-1, 1, 2])) if field else str(rng.choice(kinds))


def change_a_dual(nodes, rng):
    node = nodes[rng.integers(len(nodes))]
    if "block" not in node or rng.random() < 0.2:
        node.update([("aliased", ""), ("block", ""), ("box", "")][rng.integers(3) :][:1])
        return
    numbers = base64.b64decode(node["block"])
    count = len(numbers) // 20
    names, values = np.frombuffer(numbers, "<i4", count), np.frombuffer(numbers[4 * count :])
    shares, point = values.reshape(2, -1)
    shares = shares * rng.choice([0, 1e-12, 1, 1, 1, 1.05, 3, 50, 1e12, 1e30], count)
    point = point + rng.normal(size=count) * rng.choice([0, 1e-3, 1, 1e8])
    kept = rng.random(count) < rng.choice([0.7, 1])
    parts = names[kept], shares[kept], point[kept]
    node["block"] = base64.b64encode(b"".join(part.tobytes() for part in parts)).decode()


@pytest.mark.parametrize("edit", [drop_a_leaf, drop_a_question, repeat_a_leaf])
def test_an_edited_tree_is_not_complete(proved, edit):
    (problem, found), rng = proved, np.random.default_rng(0)
    for _ in range(12):
        result = catopt.verify(with_nodes(found, edit, rng), problem)
        assert not (result.complete or result.ok)


def test_a_changed_branch_is_not_complete(proved):
    (problem, found), rng = proved, np.random.default_rng(0)
    for _ in range(12):
        assert not catopt.verify(with_nodes(found, change_a_branch, rng, False), problem).complete
    # With the digest made to fit, only another question that proves as much can pass.
    passed = [catopt.verify(with_nodes(found, change_a_branch, rng), problem).ok for _ in range(20)]
    assert sum(passed) <= 4


def test_a_raised_bound_is_not_complete(proved):
    problem, found = proved
    early = catopt.certify(problem, found.solution.penalty, big_m=found.big_m, gap=0.02)
    poor = score(problem, found.solution.penalty, 0 * found.solution.beta)
    for honest, rise in [(early, 0.021), (found, 1e-6), (found, 1e-3)]:
        bound = honest.upper_bound * (1 + rise)
        forged = replace(honest, solution=poor, lower_bound=bound, status="gap_remains", trace=())
        forged = replace(forged, heuristic_objective=poor.objective)
        if honest.big_m is None:
            forged = replace(forged, unconditional_bound=bound)
        assert "is above" in " ".join(catopt.verify(forged, problem).failures)


def test_a_proof_under_one_m_is_none_under_another_or_without(proved):
    problem, found = proved
    for big_m in (None, 30.0):
        if found.big_m is not None:
            forged = replace(found, big_m=big_m, unconditional_bound=found.lower_bound)
            assert not catopt.verify(forged, problem).complete
            proof = {"trees": [found.proof["trees"][-1] | {"big_m": big_m}]}
            assert not catopt.verify(replace(forged, proof=proof), problem).complete
    assert not catopt.verify(replace(found, proof=None), problem).complete
    assert not catopt.verify(replace(found, proof={"trees": []}), problem).complete


@pytest.mark.parametrize("seed", SEEDS[::3])
def test_no_edit_of_a_tree_proves_a_bound_above_the_optimum(seed):
    problem, penalty = tiny_scope_problem(seed)
    if seed % 2 and problem.layout.size < 8 and np.diff(problem.layout.starts).max() < 5:
        optimum = scope_brute_force(problem, penalty)[0]
    else:
        problem, penalty = awkward_problem(seed)
        optimum = Enumeration(problem, penalty).optimum
    found, rng = catopt.certify(problem, penalty, gap=1e-7), np.random.default_rng(seed)
    if found.proof is None:
        found = replace(found, proof={"trees": [{"big_m": None, "is_whole": True, "nodes": [{}]}]})
    poor = score(problem, penalty, 0 * found.solution.beta)
    found = replace(found, solution=poor, lower_bound=poor.objective)
    has_branches = len(found.proof["trees"][-1]["nodes"]) > 1
    for edit in [change_a_dual] * 6 + [change_a_branch] * 6 * has_branches:
        result = catopt.verify(with_nodes(found, edit, rng), problem)
        assert result.verified_bound <= ceiling(problem, penalty, optimum)


def claimed_optimal(honest, solution, proof):
    names = ("lower_bound", "unconditional_bound", "heuristic_objective")
    claims = dict.fromkeys(names, solution.objective)
    return replace(honest, solution=solution, proof=proof, trace=(), **claims)


@pytest.mark.parametrize("penalty", [L0Fusion(0.05), L0Fusion(0.05, 0.01, 0.01), Scope(0.05)])
def test_huge_shares_or_coefficients_do_not_make_the_null_model_optimal(penalty):
    problem = catopt.Problem([["a"]] * 3 + [["b"]] * 2, [0.0, 0.1, -0.1, 5.0, 5.1])
    honest, null = catopt.certify(problem, penalty), score(problem, penalty, np.zeros(2))
    for shares in itertools.product([1.0, 1e12, 1e30], repeat=2):
        numbers = np.arange(2, dtype="<i4").tobytes() + np.array([*shares, 0, 0], "<f8").tobytes()
        nodes = [{"block": base64.b64encode(numbers).decode()}]
        proof = {"trees": [{"big_m": None, "is_whole": True, "nodes": nodes}]}
        result = catopt.verify(claimed_optimal(honest, null, proof), problem)
        assert not result.ok and result.verified_bound <= honest.upper_bound
    for shift in 2.0 ** np.arange(20, 60, 3):
        shifted = replace(null, beta=null.beta + shift, intercept=null.intercept - shift)
        assert not catopt.verify(claimed_optimal(honest, shifted, None), problem).complete


@pytest.mark.parametrize("seed", [248, *SEEDS[::6]])
def test_scope_on_awkward_data_is_proved_in_full(seed):
    problem = awkward_problem(seed)[0]
    result = catopt.verify(catopt.certify(problem, Scope(0.05, 3, 0.02), time_limit=1), problem)
    assert result.complete or (result.ok and "rounding" in " ".join(result.unchecked))
