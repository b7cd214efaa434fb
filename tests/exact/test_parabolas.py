"""The pieces of the other families' bound, and what `verify` makes of a forged one."""

import base64
import copy
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import catopt
from catopt import datasets
from catopt.model.families import Poisson, as_family
from tests.family_cases import THEIRS, draw, problem_of
from tests.glm_oracles import tiny_glm_problem

FAMILIES = ["binomial", "poisson", "gamma", "tweedie(1.1)", "tweedie(1.9)"]
PENALTY = catopt.L0Fusion(2e-3, 1e-4)
REACHES = st.floats(-2, 3).map(lambda power: 10**power)


@settings(max_examples=300, derandomize=True, deadline=None)
@given(
    st.sampled_from(FAMILIES), st.sampled_from([0, 0.3, 1]), st.floats(-12, 12), REACHES, REACHES
)
def test_a_parabola_stays_under_the_loss_and_is_nearly_the_most_curved(name, y, eta, below, above):
    family, y, eta = as_family(name), np.array([y or (name == "gamma") * 50.0]), np.array([eta])
    bend = family.parabola(y, eta, np.array([below]), np.array([above]))[0]
    steps = np.append(np.geomspace(0.01, above, 300), -np.geomspace(0.01, below, 300))
    losses = family.losses(np.repeat(y, 600), eta + steps)
    rises = losses - family.losses(y, eta) - family.gradient(y, family.mean(eta)) * steps
    slack = 1e-14 * (1 + losses + np.abs(rises) + np.abs(steps))
    assert (bend * steps**2 / 2 <= rises + slack).all()
    if "tweedie" not in name:  # whose two parts are bounded apart
        assert (1.001 * bend * steps**2 / 2 > rises - slack).any()


@pytest.mark.parametrize("family", THEIRS)
@pytest.mark.parametrize("has_offset", [False, True])
def test_pooling_changes_the_loss_by_a_constant(family, has_offset):
    X, y, weights, offset = draw(family)
    offset = (3 * offset).round() if has_offset else None
    problem = catopt.Problem(X.assign(size=X["size"].round()), y, None, family, weights, offset)
    pooled, rng = problem.pooled(), np.random.default_rng(0)
    assert pooled.n_rows < 0.7 * problem.n_rows
    differences = [
        problem.loss(problem.predictor(beta, 1.0)) - pooled.loss(pooled.predictor(beta, 1.0))
        for beta in rng.normal(size=(4, problem.layout.size))
    ]
    assert differences == pytest.approx([differences[0]] * 4, abs=1e-9)


@pytest.mark.parametrize("family", FAMILIES)
def test_scope_is_certified(family):
    problem = problem_of(family)
    penalty = catopt.Scope(0.02 * problem.null_deviance**0.5, 8)
    found = catopt.certify(problem, penalty, gap=1e-5, time_limit=300)
    assert (found.status, found.big_m) == ("optimal", None)
    assert catopt.verify(found, problem).complete
    fits = [catopt.solve(problem, penalty, restarts=20, random_state=seed) for seed in range(2)]
    assert found.lower_bound <= min(fit.objective for fit in fits) + 1e-12


def test_a_nested_factor_is_certified():
    X, y, weights, offset = draw("poisson")
    X = X.assign(town=X["shop"] < "d")
    problem = catopt.Problem(X, y, None, "poisson", weights, offset, nested={"shop": "town"})
    found = catopt.certify(problem, catopt.Scope(0.03), gap=1e-5, time_limit=300)
    assert found.status == "optimal"
    assert catopt.verify(found, problem).complete


@pytest.mark.parametrize("family", ["binomial", "poisson", "gamma"])
def test_with_more_levels_than_rows_the_box_bound_closes(family):
    data, rng = datasets.make_clusterlearn(200, 25, 1, 2, 6, 1.0), np.random.default_rng(0)
    mean = as_family(family).mean(data.y / data.y.std() * (0.7))
    y = {"binomial": rng.random(200) < mean, "poisson": rng.poisson(mean), "gamma": mean}[family]
    problem = catopt.Problem(data.X, y, family=family)
    found = catopt.certify(problem, catopt.L0Fusion(0.04, 0.02), big_m=1.1, time_limit=300)
    assert (found.status, found.big_m is None) == ("optimal", False)
    assert any("box" in node for node in found.proof["trees"][-1]["nodes"])
    assert catopt.verify(found, problem).complete


def test_a_separated_level_is_bounded_by_its_infimum():
    X, y = pd.DataFrame({"f": list("aaaabbbb")}), [0, 0, 0, 0, 1, 1, 0, 0]
    problem, penalty = catopt.Problem(X, y, family="binomial"), catopt.L0Fusion(0.01)
    found, infimum = catopt.certify(problem, penalty, gap=0), 0.02 + np.log(2) / 2
    assert found.status == "optimal"
    assert infimum - 1e-9 < found.lower_bound <= infimum + 1e-11
    assert "approached and not reached" in found.notes[-1]
    with pytest.warns(catopt.CatoptWarning, match="capped"):
        assert catopt.solve(problem, penalty).objective > infimum + 1e-8


def test_a_family_with_no_parabolas_is_refused():
    class Plain(Poisson):
        def losses(self, y, eta):
            return super().losses(y, eta) / 2

    problem = catopt.Problem([["a"], ["b"]], [1, 2], family=Plain())
    with pytest.raises(catopt.InputError, match="no parabolas"):
        catopt.certify(problem, PENALTY)


@pytest.fixture(scope="module", params=["binomial", "poisson", "gamma"])
def honest(request):
    problem = problem_of(request.param)
    found = catopt.certify(problem, catopt.L0Fusion(2e-3), "bound", gap=0)
    assert catopt.verify(found, problem).complete
    return problem, found


def failures(honest, edit):
    """`edit` changes the root's numbers and its radii's codes, in place."""
    problem, found = honest
    proof = copy.deepcopy(found.proof)
    node = proof["trees"][0]["nodes"][0]
    stored, count = bytearray(base64.b64decode(node["parabolas"])), 2 * problem.layout.size + 3
    edit(np.frombuffer(stored, "<f8", count), np.frombuffer(stored, np.uint8, offset=8 * count))
    node["parabolas"] = base64.b64encode(stored).decode()
    return " ".join(catopt.verify(replace(found, proof=proof), problem).failures)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (
            lambda values, codes: np.put(codes, codes.argmax(), codes.max() - 12),
            "outside its radii",
        ),
        (lambda values, codes: np.put(values, 0, values[0] + 1), "outside its radii"),
        (lambda values, codes: np.put(values, 1, values[1] + 2), "outside its radii"),
        (lambda values, codes: np.put(values, 0, values[0] - 1), "is above"),
        (lambda values, codes: np.put(values, 1, np.nan), "too large"),
        (lambda values, codes: np.put(values, 1, 1e3), "too large"),
        (lambda values, codes: codes.fill(255), "every row"),
        (lambda values, codes: codes.fill(254), "not valid"),
    ],
)
def test_forged_radii_are_caught(honest, edit, message):
    assert message in failures(honest, edit)


def test_a_proof_needs_its_parabolas(honest):
    problem, found = honest
    proof = copy.deepcopy(found.proof)
    del proof["trees"][0]["nodes"][0]["parabolas"]
    assert "squared error" in catopt.verify(replace(found, proof=proof), problem).failures[0]


def test_an_inverted_leaf_needs_the_fit_that_its_parabolas_are_centred_on():
    def inverted_leaves():
        for seed in range(200):
            problem, penalty = tiny_glm_problem("poisson", seed)
            if any(shape.direction for shape in problem.layout.shapes.values()):
                found = catopt.certify(problem, penalty, gap=1e-7)
                nodes = found.proof["trees"][0]["nodes"] if found.proof else []
                yield from ((problem, found, node) for node in nodes if "inverted" in node)

    problem, found, leaf = next(inverted_leaves())
    assert catopt.verify(found, problem).complete
    beta = np.frombuffer(base64.b64decode(leaf["inverted"]))
    leaf["inverted"] = base64.b64encode((1.001 * beta).tobytes()).decode()  # the same bands
    assert "keeps its order" in catopt.verify(found, problem).failures[0]


def test_a_raised_bound_or_a_moved_intercept_is_caught(honest):
    problem, found = honest
    poor = catopt.score(problem, found.solution.penalty, {})
    raised = dict.fromkeys(["lower_bound", "unconditional_bound"], found.upper_bound + 1e-5)
    forged = replace(found, solution=poor, status="gap_remains", trace=(), **raised)
    assert "is above" in " ".join(catopt.verify(forged, problem).failures)
    moved = replace(found.solution, intercept=found.solution.intercept + 0.01)
    assert "stated objective" in catopt.verify(replace(found, solution=moved), problem).failures[0]


def test_a_few_huge_responses_do_not_pass_the_rest_off_as_rounding():
    X, y = pd.DataFrame({"f": list("aabbccdd")}), [1e14, 1e14, 1, 2, 2, 3, 3, 4]
    problem, penalty = catopt.Problem(X, y, family="tweedie(1)"), catopt.L0Fusion(0.01)
    plain = catopt.refit(problem, penalty, {"f": [["a"], ["b"], ["c"], ["d"]]})
    found = catopt.certify(problem, penalty, gap=0, time_limit=2)
    assert found.lower_bound <= plain.objective
    raised = replace(found.solution, objective=found.upper_bound + 1)
    bounds = dict.fromkeys(["lower_bound", "unconditional_bound"], raised.objective)
    forged = replace(found, solution=raised, status="optimal", trace=(), **bounds)
    assert not catopt.verify(replace(forged, heuristic_objective=9.0), problem).complete


@pytest.mark.parametrize("power", [1, 1.5])
def test_a_tiny_response_has_about_the_loss_of_zero(power):
    losses = catopt.Tweedie(power).losses(np.array([0, 1e-300]), np.array([20.0, 20.0]))
    assert losses[1] == pytest.approx(losses[0])


def test_standardising_pools_no_more_rows():
    values = np.repeat([x := np.linspace(1, 2, 50), np.nextafter(x, 3)], 2)
    problem = catopt.Problem(pd.DataFrame({"x": values}), np.arange(200) % 3, family="poisson")
    assert problem.standardized.pooled().n_rows == problem.pooled().n_rows == 100
