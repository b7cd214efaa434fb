import copy
from dataclasses import replace

import numpy as np
import pytest

import catopt
from catopt import L0Fusion, Scope, datasets
from catopt.exact import path as module
from catopt.model.objective import repriced
from tests.exact.soundness import ceiling
from tests.glm_oracles import FAMILIES, glm_brute_force, tiny_glm_problem
from tests.oracles import brute_force, tiny_problem

PROBLEM = datasets.make_clusterlearn(100, 3, 2, 2, 3, 1.0, 0.2, 0).problem()
GRID = [L0Fusion(lam, lam / 5) for lam in np.geomspace(0.003, 3, 40).tolist()]


@pytest.fixture(scope="module")
def path():
    return catopt.certify_path(PROBLEM, GRID[::-1] + GRID[:1], gap=0)


def test_each_penalty_gets_its_own_optimum_in_order_and_most_need_no_search(path, tmp_path):
    assert [found.solution.penalty for found in path] == GRID[::-1] + GRID[:1]
    assert {(found.status, found.big_m) for found in path} == {("optimal", None)}
    assert sum(found.method == "path" for found in path) > 10
    for found in path[::3]:
        alone = catopt.certify(PROBLEM, found.solution.penalty, gap=0)
        assert found.upper_bound == pytest.approx(alone.upper_bound, rel=1e-8)
        found.save(tmp_path / "c.json")
        assert catopt.verify(tmp_path / "c.json", PROBLEM).complete


@pytest.mark.parametrize(
    "edit",
    [
        lambda parts: parts.pop(),
        lambda parts: parts[0].update(weight=1.001 * parts[0]["weight"]),
        lambda parts: parts[0].update(weight=-1),
        lambda parts: parts[0].update(penalty=[2 * cost for cost in parts[0]["penalty"]]),
        lambda parts: parts[0]["tree"]["nodes"].pop(),
    ],
)
def test_an_edited_combination_fails(path, edit):
    found = next(c for c in path if c.method == "path" and len(c.proof["parts"]) > 1)
    proof = copy.deepcopy(found.proof)
    edit(proof["parts"])
    assert not catopt.verify(replace(found, proof=proof), PROBLEM).ok


@pytest.mark.parametrize("seed", range(0, 40, 2))
def test_the_pieces_hold_the_brute_force_optimum_throughout(seed):
    problem, penalty = tiny_problem(seed)
    ends = [penalty.scaled(30), replace(penalty.scaled(0.1), lam0=penalty.lam0)]
    found = catopt.certify_path(problem, ends, gap=1e-7, breakpoints=True)
    pieces, rng = found.pieces, np.random.default_rng(seed)
    assert (pieces[0].start, pieces[-1].end) == tuple(ends)
    assert [piece.start for piece in pieces[1:]] == [c.solution.penalty for c in found.breakpoints]
    assert len({piece.solution.beta.tobytes() for piece in pieces}) == len(pieces)
    for piece in pieces:
        share = rng.random()
        costs = share * np.array(piece.start.costs) + (1 - share) * np.array(piece.end.costs)
        inside = L0Fusion(*costs.tolist())
        optimum = brute_force(problem, inside)[0]
        assert piece.is_optimal
        assert repriced(piece.solution, inside).objective == pytest.approx(optimum, rel=2e-7)
    assert all(catopt.verify(each, problem).complete for each in found.breakpoints)


@pytest.mark.parametrize("seed", range(1, 30, 2))
def test_shared_bounds_hold_on_any_grid(seed):
    (problem, penalty), rng = tiny_problem(seed), np.random.default_rng(seed)
    grid = [L0Fusion(*(penalty.costs * rng.choice([0, 1, 1.2, 2], 3)).tolist()) for _ in range(8)]
    for found in catopt.certify_path(problem, grid, gap=0.05):
        own = found.solution.penalty
        assert found.lower_bound <= ceiling(problem, own, brute_force(problem, own)[0])
        assert catopt.verify(found, problem).ok


def test_after_ctrl_c_the_other_penalties_get_no_search(monkeypatch):
    calls = []

    def interrupted(*arguments, **options):
        calls.append(options["time_limit"])
        found = catopt.certify(*arguments, **options)
        return replace(found, status="interrupted") if len(calls) == 3 else found

    monkeypatch.setattr(module, "certify", interrupted)
    path = catopt.certify_path(PROBLEM, GRID)
    assert (len(calls), len(path), path[10].status) == (3, 40, "interrupted")
    assert path[10].lower_bound > GRID[10].floor(PROBLEM.layout)
    assert catopt.verify(path[10], PROBLEM).complete


def test_scope_shares_solutions_only_and_has_no_breakpoints():
    penalties = [Scope(0.3), Scope(0.2)]
    path = catopt.certify_path(PROBLEM, penalties, method="bound")
    assert all(catopt.verify(found, PROBLEM).complete for found in path)
    for wrong in (penalties, [L0Fusion(0.1), L0Fusion(0.1, 0, 0.1)]):
        with pytest.raises(catopt.InputError, match="differ only in lam and lam0"):
            catopt.certify_path(PROBLEM, wrong, breakpoints=True)


@pytest.mark.filterwarnings("ignore:.*separated")
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("family", FAMILIES)
def test_the_pieces_hold_the_optimum_in_every_family(family, seed):
    problem, penalty = tiny_glm_problem(family, seed)
    ends = [penalty.scaled(10), penalty]
    found = catopt.certify_path(problem, ends, gap=1e-6, breakpoints=True)
    assert all(piece.is_optimal for piece in found.pieces)
    piece = found.pieces[len(found.pieces) // 2]
    inside = L0Fusion(*np.mean([piece.start.costs, piece.end.costs], axis=0).tolist())
    optimum = glm_brute_force(problem, inside)[0]
    assert repriced(piece.solution, inside).objective == pytest.approx(optimum, rel=2e-6)
    assert all(catopt.verify(each, problem).complete for each in [*found, *found.breakpoints])


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_a_shared_bound_holds_under_separation_and_says_so(family, tmp_path):
    shops, y = np.repeat(list("abc"), 8), [0] * 8 + [0, 1] * 4 + [1, 1, 1, 0] * 2
    problem = catopt.Problem({"shop": shops}, y, family=family)
    with pytest.warns(catopt.CatoptWarning, match="separated"):
        path = catopt.certify_path(problem, [L0Fusion(lam) for lam in (0.05, 0.06, 0.07)])
    assert (path[1].method, path[1].status) == ("path", "optimal")
    for found in path:
        assert found.lower_bound <= glm_brute_force(problem, found.solution.penalty)[0] * (1 + 1e-9)
        assert sum("separated" in note for note in found.notes) == 1
        found.save(tmp_path / "c.json")
        assert catopt.verify(tmp_path / "c.json", problem).complete
