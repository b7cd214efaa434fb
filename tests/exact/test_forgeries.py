"""No edit of a certificate may make `verify` confirm something false."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import catopt
from catopt import L0Fusion, Scope, datasets
from catopt.exact.fingerprint import digest, fingerprint
from catopt.model.objective import score
from tests.enumeration import Enumeration, awkward_problem
from tests.exact.soundness import SEEDS, ceiling
from tests.oracles import brute_force

DATA = datasets.make_clusterlearn(70, 3, 2, 2, 3, 1.0, 0.2, 0)
PROBLEM, PENALTY = DATA.problem(), L0Fusion(0.002, 0.0005)


def edited_proofs(honest, problem, rng, count):
    """Proofs of the root alone, as version 1 files hold them."""
    size, n_blocks = problem.layout.size, problem.layout.n_terms
    proof = {"point": rng.normal(size=size), "shares": rng.random(n_blocks) ** 2}
    for _ in range(count):
        shares = [
            [
                d,
                d,
                min(1.0, (d or 1) * 10 ** rng.uniform(0, 0.1)),
                10 ** rng.uniform(-16, 0),
                0.0,
                None,
            ][rng.integers(6)]
            for d in proof["shares"]
        ]
        noise = rng.normal(size=size) * rng.choice([0, 0, 1e-3, 1, 1e6, 1e200])
        point = [np.array(proof["point"]), honest.solution.beta, np.zeros(size)][rng.integers(3)]
        yield {"shares": shares, "point": (point + noise).tolist()}


def verified_under(proofs, honest, problem):
    # An edited bound as well, so that the result is not cut off at the solution's objective.
    poor = score(problem, honest.solution.penalty, honest.solution.beta * 0)
    honest = replace(honest, solution=poor, lower_bound=poor.objective)
    forged = (replace(honest, proof=proof) for proof in proofs)
    return max(catopt.verify(forgery, problem).verified_bound for forgery in forged)


@pytest.mark.parametrize("seed", SEEDS[::3])
def test_no_edit_of_a_proof_gives_a_bound_above_the_optimum(seed):
    problem, penalty = awkward_problem(seed)
    honest = catopt.certify(problem, penalty, "bound")
    proofs = edited_proofs(honest, problem, np.random.default_rng(seed), 25)
    most = ceiling(problem, penalty, Enumeration(problem, penalty).optimum)
    assert verified_under(proofs, honest, problem) <= most


@pytest.mark.parametrize("closeness", [1e-4, 1e-6, 1e-7, 1e-8, 1e-10])
@pytest.mark.parametrize("ridge", [0, 1e-18, 1e-12])
def test_a_tiny_share_cannot_hide_the_fit_of_two_near_copies(closeness, ridge):
    rng = np.random.default_rng(0)
    a, z = rng.normal(size=(2, 100))
    y = z + 0.1 * rng.normal(size=100)
    problem = catopt.Problem(pd.DataFrame({"a": a, "b": a + closeness * z}), y)
    penalty, slope = L0Fusion(0.05, 0.05, ridge), np.polyfit(a, y, 1)[0]
    shares = [None, 0.0, *(9 * 10.0 ** -np.arange(5, 18, 2))]
    proofs = [{"shares": [d, e], "point": [slope, 0.0]} for d in shares for e in shares]
    found = verified_under(proofs, catopt.certify(problem, penalty), problem)
    assert found <= brute_force(problem, penalty)[0] * (1 + 1e-5)


@pytest.fixture(scope="module")
def tree():
    found = catopt.certify(PROBLEM, PENALTY, gap=1e-7)
    assert (found.status, found.method) == ("optimal", "branch")
    return found


def verify_edited(certificate, path, edit):
    """Edit the file, and make its checksum fit."""
    certificate.save(path)
    document = json.loads(path.read_text())
    edit(document)
    document["checksum"] = digest({key: document[key] for key in certificate.to_dict()})
    path.write_text(json.dumps(document))
    return catopt.verify(path, PROBLEM)


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("method", "oracle", "unknown"),
        ("method", "bound", "does not suit"),
        ("method", "mip", "does not suit"),
        ("nodes", 0, "no nodes"),
        ("nodes", -3, "negative"),
        ("rounds", 2, "do not suit"),
        ("solver", "gurobi", "do not suit"),
        ("seconds", -1.0, "negative"),
        ("gap", 0.5, "'gap' does not follow"),
        ("net_gap", 0.5, "'net_gap' does not follow"),
        ("objective", 0.1, "'objective' does not follow"),
        ("upper_bound", 0.1, "'upper_bound' does not follow"),
        ("heuristic_objective", 0.1, "warm start"),
        ("unconditional_bound", 0.1, "contradict"),
        ("lower_bound", 100.0, "contradict"),
        ("tolerance", -1.0, "contradict"),
        ("status", "gap_remains", "contradict"),
        ("big_m", 1e-3, "does not cover"),
        ("notes", [1], "not text"),
        ("trace", [[0.0, 50.0, 50.0, 0.0, None]], "trace"),
        ("trace", [[-1.0, 0.0, 50.0, 1.0, None]], "trace"),
        ("fingerprint", "0", "not those"),
    ],
)
def test_a_false_field_fails(tree, tmp_path, key, value, message):
    result = verify_edited(tree, tmp_path / "c.json", lambda stored: stored.update({key: value}))
    assert message in " ".join(result.failures)


def test_a_trace_that_is_not_numbers_is_damage(tree, tmp_path):
    trace = [["soon", 0.0, 50.0, 1.0, None]]
    with pytest.raises(catopt.InputError, match="is damaged"):
        verify_edited(tree, tmp_path / "c.json", lambda stored: stored.update(trace=trace))


@pytest.mark.parametrize(
    "edit",
    [
        lambda solution: solution.update(loss=0.5),
        lambda solution: solution.update(intercept=9.0),
        lambda solution: solution.update(family="poisson"),
        lambda solution: solution.update(classes=["no", "yes"]),
        lambda solution: solution["layout"]["shares"].reverse(),
        lambda solution: solution["penalty"].update(lam=0.003),
    ],
)
def test_a_false_field_of_the_solution_fails(tree, tmp_path, edit):
    assert verify_edited(tree, tmp_path / "c.json", lambda stored: None).ok
    assert not verify_edited(tree, tmp_path / "c.json", lambda stored: edit(stored["solution"])).ok


def test_a_field_that_is_no_part_of_a_certificate_is_listed(tree, tmp_path):
    result = verify_edited(tree, tmp_path / "c.json", lambda stored: stored.update(exact=True))
    assert "'exact'" in " ".join(result.unchecked)


def test_a_bound_cannot_be_credited_to_a_mip_that_never_ran(tree):
    forged = replace(tree, method="mip", proof=None)
    assert "no solver" in " ".join(catopt.verify(forged, PROBLEM).failures)


def test_optimal_is_printed_with_its_tolerance():
    loose = catopt.certify(PROBLEM, PENALTY, gap=1)
    assert "net gap of at most 1." in " ".join(catopt.verify(loose, PROBLEM).checked)


def test_scope_has_no_mip():
    honest = catopt.certify(PROBLEM, Scope(0.01), "bound")
    forged = replace(honest, method="mip", solver="highs", rounds=1)
    assert "cannot certify Scope" in " ".join(catopt.verify(forged, PROBLEM).failures)


def test_a_terrible_solution_does_not_loosen_the_check_of_the_bound(tree):
    terrible, false = score(PROBLEM, PENALTY, 1e5 * tree.solution.beta), 2 * tree.upper_bound
    bounds = {"lower_bound": false, "unconditional_bound": false, "status": "gap_remains"}
    forged = replace(tree, solution=terrible, method="bound", **bounds)
    assert "is above" in " ".join(catopt.verify(forged, PROBLEM).failures)


def test_a_squared_loss_proof_does_not_pass_for_another_family():
    y = (DATA.y > 0) * 1.0
    honest = catopt.certify(catopt.Problem(DATA.X, y), PENALTY, "bound")
    counts = catopt.Problem(DATA.X, y, family="poisson")
    assert not catopt.verify(replace(honest, fingerprint=fingerprint(counts)), counts).ok


@pytest.mark.parametrize("slope", [1e4, 1e5, 1e6, 1e7])
def test_a_column_that_explains_nearly_all_of_y_does_not_loosen_the_check(slope):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"f": rng.integers(0, 4, 200), "x": rng.normal(size=200)})
    y = slope * X.x + 1.5 * (X.f > 1) + rng.normal(size=200)
    problem, penalty = catopt.Problem(X, y, ["f"], unpenalized=["x"]), L0Fusion(0.01, 0.01)
    honest = catopt.certify(problem, penalty)
    poor = score(problem, penalty, honest.solution.beta * [0, 0, 0, 0, 1])
    claims = dict.fromkeys(
        ["lower_bound", "unconditional_bound", "heuristic_objective"], poor.objective
    )
    forged = replace(honest, solution=poor, status="optimal", method="bound", trace=(), **claims)
    assert catopt.verify(honest, problem).ok
    assert not catopt.verify(forged, problem).complete
