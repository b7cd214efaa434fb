import json
from dataclasses import replace

import numpy as np
import pytest

import catopt
from catopt import datasets
from catopt.exact import proof

DATA = datasets.make_clusterlearn(70, 3, 2, 2, 3, 1.0, 0.2, 0)
PROBLEM, PENALTY = DATA.problem(), catopt.L0Fusion(0.002, 0.0005)


@pytest.fixture(scope="module")
def certificate():
    found = catopt.certify(PROBLEM, PENALTY, "bound")
    assert found.net_gap > 1e-4
    return found


def test_a_saved_block_bound_is_rechecked_in_full(certificate, tmp_path):
    certificate.save(tmp_path / "c.json")
    result = catopt.verify(tmp_path / "c.json", PROBLEM)
    assert (result.ok, result.unchecked) == (True, ())
    assert result.verified_bound == pytest.approx(certificate.lower_bound, rel=1e-5)
    assert catopt.Certificate.load(tmp_path / "c.json").to_dict() == certificate.to_dict()


def test_a_tree_is_rechecked_in_full(tmp_path):
    catopt.certify(PROBLEM, PENALTY, gap=0).save(tmp_path / "c.json")
    result = catopt.verify(tmp_path / "c.json", PROBLEM)
    assert (result.complete, result.unchecked) == (True, ())
    assert "leaves" in " ".join(result.checked)


def test_a_proof_that_is_too_large_is_left_out_and_both_ends_say_so(monkeypatch):
    monkeypatch.setattr(proof, "MAX_PROOF_BYTES", 1000)
    found = catopt.certify(PROBLEM, PENALTY, gap=0)
    result = catopt.verify(found, PROBLEM)
    assert (found.status, len(found.proof["trees"][0]["nodes"])) == ("optimal", 1)
    assert "left out" in " ".join(found.notes)
    assert (result.ok, result.complete) == (True, False)
    assert "tree search" in result.unchecked[0]
    assert PENALTY.floor(PROBLEM.layout) < result.verified_bound < found.lower_bound


@pytest.mark.parametrize("key", ["lower_bound", "objective", "net_gap", "tolerance"])
def test_an_edited_file_fails(certificate, tmp_path, key):
    certificate.save(tmp_path / "c.json")
    document = json.loads((tmp_path / "c.json").read_text())
    document[key] *= 0.999
    (tmp_path / "c.json").write_text(json.dumps(document))
    assert "changed after it was saved" in catopt.verify(tmp_path / "c.json", PROBLEM).failures[0]


def test_a_forgery_fails_even_with_a_fresh_checksum(certificate):
    solution, higher = certificate.solution, (certificate.lower_bound + certificate.upper_bound) / 2
    forgeries = {
        "is above": replace(certificate, lower_bound=higher, unconditional_bound=higher),
        "contradict": replace(certificate, status="optimal"),
        "stated objective": replace(certificate, solution=replace(solution, objective=higher)),
        "coefficients give": replace(
            certificate, solution=replace(solution, beta=solution.beta * 1.1)
        ),
        "exceed the curvature": replace(
            certificate, proof={"shares": [0.99] * 3, "point": solution.beta}
        ),
        "does not match": replace(certificate, proof={"shares": [0.1] * 3, "point": [0.0]}),
    }
    for message, forgery in forgeries.items():
        assert message in " ".join(catopt.verify(forgery, PROBLEM).failures)


def test_other_data_fail(certificate):
    y = DATA.y.copy()
    y[7] = np.nextafter(y[7], np.inf)
    others = [
        catopt.Problem(DATA.X, y),
        catopt.Problem(DATA.X.iloc[:, :2], DATA.y),
        catopt.Problem(DATA.X, DATA.y, sample_weight=np.arange(1, 71)),
        catopt.Problem(DATA.X, DATA.y, unpenalized=["x1"]),
    ]
    assert not any(catopt.verify(certificate, other).ok for other in others)


def test_damaged_and_newer_files_get_a_clear_error(certificate, tmp_path):
    path = tmp_path / "c.json"
    certificate.save(path)
    text = path.read_text()
    for damaged, message in [
        (text[: len(text) // 2], "truncated"),
        (text.replace('"version": 3', '"version": 99'), "upgrade catopt"),
        (text.replace('"status"', '"state"'), "'status' is missing"),
        (text.replace("catopt-certificate", "catopt-model"), "not a catopt certificate"),
    ]:
        path.write_text(damaged)
        with pytest.raises(catopt.InputError, match=message):
            catopt.verify(path, PROBLEM)


def test_a_proof_cannot_hide_a_fit_in_nearly_collinear_columns():
    u, z = np.random.default_rng(0).normal(size=(2, 50))
    problem = catopt.Problem(np.column_stack([u, u + 3e-9 * z]), z)
    honest = catopt.certify(problem, catopt.L0Fusion(0.1, 0.05), "bound")
    forged = replace(honest, proof={"shares": [None, None], "point": [0.0, 0.0]}, lower_bound=1)
    assert "collinear" in " ".join(catopt.verify(forged, problem).failures)


def test_hundreds_of_levels_with_a_small_lam0_are_rechecked_in_full():
    problem = datasets.make_clusterlearn(n=3000, q=2, q_s=2, r1=50, r2=50, sigma=3.0).problem()
    found = catopt.certify(problem, catopt.L0Fusion(0.002, 0.0002), "bound", time_limit=2)
    result = catopt.verify(found, problem)
    assert (result.failures, result.unchecked) == ((), ())


def test_a_mip_that_least_squares_closes_needs_no_solver():
    levels = np.arange(60) % 3
    y = 2 * levels + np.random.default_rng(0).normal(size=60)
    problem, options = catopt.Problem(levels[:, None], y, "all"), catopt.MipOptions(presolve=False)
    found = catopt.certify(problem, catopt.L0Fusion(1e-5), gap=1e-4, mip=options)
    assert (found.rounds, catopt.verify(found, problem).complete) == (0, True)
