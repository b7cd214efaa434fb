"""The sparse bound at every node of tiny problems, against brute force. The incumbent is poor."""

import base64
import contextlib
import itertools
import math
import time
from dataclasses import replace

import numpy as np
import pytest

import catopt
from catopt.exact.bounds import sparse_root
from catopt.exact.bounds.elimination import IllConditionedError
from catopt.exact.bounds.root import block_bound_for, sparse_root_for
from catopt.exact.bounds.sparse_bound import SparseBound
from catopt.exact.bounds.sparse_shares import SparseShares
from catopt.exact.proof import Dual
from catopt.exact.tracker import Tracker
from catopt.exact.tree.choice import FREE, Ask, Question
from catopt.exact.tree.plugins import Branching, Division, Stage
from catopt.exact.tree.search import TreeSearch
from catopt.model.objective import score
from tests.enumeration import Enumeration, awkward_problem
from tests.exact.soundness import SEEDS, FrozenTracker, assert_proved, ceiling
from tests.exact.test_forgeries import verified_under
from tests.exact.test_multipliers import with_multipliers
from tests.exact.test_nodes import CheckedSearch, poor_tracker
from tests.glm_oracles import glm_brute_force, tiny_glm_problem
from tests.oracles import (
    brute_force,
    can_list_orders,
    scope_brute_force,
    tiny_problem,
    tiny_scope_problem,
)
from tests.shaped_oracles import shaped_brute_force, tiny_shaped_problem

pytestmark = pytest.mark.filterwarnings("ignore::catopt.CatoptWarning")
SOME, FEW = SEEDS[: len(SEEDS) // 4], SEEDS[: len(SEEDS) // 24]


class InOrder(Branching):
    """Asks every question, whatever the relaxation says."""

    def __init__(self, blocks):
        self.blocks = blocks

    def divide(self, node, relaxation):
        return Division(list(itertools.islice(self.questions(node), 1)))

    def questions(self, node):
        for block in self.blocks.undecided(node):
            choice, rivals = node[block], node[block].rivals()
            if not choice.is_on:
                yield Question(Ask.USE, block)
            pairs = itertools.combinations(range(len(rivals)), 2)
            for a, b in choice.banding.open_pairs if choice.banding else pairs:
                if b not in rivals[a]:
                    yield Question(Ask.MERGE, block, a, b)
            for group in np.flatnonzero(choice.states == FREE).tolist():
                if choice.term.zero_matters:
                    yield Question(Ask.ZERO, block, group)


def sparse_bound(tracker, has_shares):
    block = block_bound_for(tracker)
    blocks, shares = block.blocks, None
    if has_shares:
        importance = np.random.default_rng(0).lognormal(size=len(blocks.weights))
        with contextlib.suppress(IllConditionedError):
            shares = SparseShares(blocks).find(importance, lambda: False)
    return SparseBound(tracker, blocks, sparse_root_for(block).loss, shares)


def arguments(tracker, has_shares):
    bound = sparse_bound(tracker, has_shares)
    return tracker, bound.blocks.root(), [Stage(bound, InOrder(bound.blocks))]


def frozen(problem, penalty, seconds=0.5):
    empty = score(problem, penalty, np.zeros(problem.layout.size))
    return FrozenTracker(problem, empty, 1e-7, seconds, time.monotonic())


def assert_sound(problem, penalty, most, has_shares=False):
    tracker = frozen(problem, penalty)
    TreeSearch(*arguments(tracker, has_shares)).run(tracker.deadline)
    assert tracker.unconditional <= most
    assert_proved(tracker, most)
    return tracker.unconditional


def varied(problem, penalty, seed):
    """Most get a ridge, since that is what the bound lives on, and some multipliers."""
    if seed % 4:
        penalty = replace(penalty, ridge=penalty.ridge or 10.0 ** -(seed % 5))
    return with_multipliers(problem, penalty, seed) if seed % 3 == 0 else (problem, penalty)


@pytest.mark.parametrize("has_shares", [False, True])
@pytest.mark.parametrize("seed", SOME)
def test_each_node_of_awkward_problems(seed, has_shares):
    problem, penalty = awkward_problem(seed)
    penalty = replace(penalty, ridge=penalty.ridge or 0.02 * (seed % 2))
    every = Enumeration(problem, penalty)
    tracker, most = poor_tracker(problem, penalty, every), ceiling(problem, penalty, every.optimum)
    CheckedSearch(every, *arguments(tracker, has_shares)).run_for(60)
    assert tracker.unconditional <= most
    assert_proved(tracker, most)


@pytest.mark.parametrize("has_shares", [False, True])
@pytest.mark.parametrize("seed", SOME)
def test_squared_loss(seed, has_shares):
    problem, penalty = varied(*tiny_problem(seed), seed)
    most = ceiling(problem, penalty, brute_force(problem, penalty)[0])
    assert_sound(problem, penalty, most + 1e-13 * problem.moments.total, has_shares)


@pytest.mark.parametrize("has_shares", [False, True])
@pytest.mark.parametrize("seed", sorted({*SOME, 208}))
def test_ordered_factors_and_caps(seed, has_shares):
    problem, penalty = varied(*tiny_shaped_problem(seed), seed)
    most = shaped_brute_force(problem, penalty) * (1 + 1e-9) + 1e-13 * problem.moments.total
    assert_sound(problem, penalty, most, has_shares)


@pytest.mark.parametrize("family", ["binomial", "poisson", "gamma", "tweedie"])
@pytest.mark.parametrize("seed", FEW)
def test_other_families(family, seed):
    problem, penalty = varied(*tiny_glm_problem(family, seed), seed)
    most = glm_brute_force(problem, penalty)[0] * (1 + 1e-10) + 1e-13 * problem.null_deviance
    assert_sound(problem, penalty, most)


@pytest.fixture
def everything_is_large(monkeypatch):
    monkeypatch.setattr(sparse_root, "_FEW", 0)
    monkeypatch.setattr(sparse_root, "_MANY", 0)


@pytest.mark.parametrize("seed", [s for s in SOME if can_list_orders(tiny_scope_problem(s)[0])])
def test_scope(seed, everything_is_large):
    problem, penalty = tiny_scope_problem(seed)
    most = ceiling(problem, penalty, scope_brute_force(problem, penalty)[0])
    problem = problem.standardized if penalty.needs_deviations else problem
    tracker = frozen(problem, penalty, 5)
    sparse_root_for(block_bound_for(tracker)).ascend()
    assert tracker.unconditional <= most
    assert_proved(tracker, most)


@pytest.mark.parametrize("seed", SOME)
def test_certify_on_the_path_of_large_problems(seed, everything_is_large, monkeypatch):
    problem, penalty = varied(*tiny_problem(seed), seed)
    most = ceiling(problem, penalty, brute_force(problem, penalty)[0])
    monkeypatch.setattr(Tracker, "keep", lambda self, solution: None)
    monkeypatch.setattr(Tracker, "offer", FrozenTracker.offer)
    found = catopt.certify(problem, penalty, "bound")
    assert found.lower_bound <= most + 1e-13 * problem.moments.total
    assert catopt.verify(found, problem).ok


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_the_tree_comes_close_enough_to_show_a_fault(family):
    rng = np.random.default_rng(0)
    X = {"a": rng.integers(0, 3, 60), "b": rng.integers(0, 2, 60)}
    y = 1.0 * (rng.random(60) < 0.1 + 0.3 * X["a"] + 0.2 * X["b"])
    problem, penalty = catopt.Problem(X, y, "all", family), catopt.L0Fusion(0.004, 0.001, 0.1)
    optimum = (brute_force if family == "gaussian" else glm_brute_force)(problem, penalty)[0]
    tracker = frozen(problem, penalty, math.inf)
    TreeSearch(*arguments(tracker, False)).run(math.inf)
    assert tracker.unconditional == pytest.approx(optimum, rel=0.003)


def forged_proofs(relaxation, rng, count):
    """Larger shares, other points, and other sets of coefficients to keep."""
    (beta, intercept), size = relaxation.iterate.point, len(relaxation.shares)
    for _ in range(count):
        names = np.flatnonzero(relaxation.is_kept ^ (rng.random(size) < rng.choice([0, 0, 0.3])))
        shares = relaxation.shares * rng.choice([0, 1, 1.05, 1.5, 4, -1])
        shares += rng.choice([0, 0, 1e-14, 1e-3, 0.3]) * (rng.random(size) < 0.5)
        point = np.append(intercept, beta) * rng.choice([1, 1, 0, 2])
        point += rng.normal(size=size + 1) * rng.choice([0, 0, 1e-3, 1, 1e6, 1e200])
        numbers = Dual.pack("sparse", names, shares[names], point).numbers
        nodes = [{"sparse": base64.b64encode(numbers).decode()}]
        yield {"trees": [{"big_m": None, "is_whole": False, "nodes": nodes}]}


@pytest.mark.parametrize("family", ["gaussian", "awkward", "binomial", "poisson"])
@pytest.mark.parametrize("seed", FEW)
def test_no_forged_proof_passes_the_optimum(family, seed):
    if family == "awkward":
        problem, penalty = awkward_problem(seed)
        optimum = Enumeration(problem, penalty).optimum
    elif family == "gaussian":
        problem, penalty = varied(*tiny_problem(seed), seed)
        optimum = brute_force(problem, penalty)[0]
    else:
        problem, penalty = varied(*tiny_glm_problem(family, seed), seed)
        optimum = glm_brute_force(problem, penalty)[0]
    honest = catopt.certify(problem, penalty, "bound")
    bound = sparse_bound(frozen(problem, penalty, 60), problem.family.is_least_squares)
    for found in itertools.islice(bound.ascend(bound.blocks.root(), bound.first_hint()), 1):
        proofs = forged_proofs(found, np.random.default_rng(seed), 25)
        most = ceiling(problem, penalty, optimum) + 1e-13 * problem.null_deviance
        assert verified_under(proofs, honest, problem) <= most
