"""Files of format version 2 must open in every later release. Never regenerate them."""

import numpy as np
import pytest

import catopt
from catopt.harness import Results
from tests.compatibility.test_certificate import HERE, X, Y

PENALTY = catopt.L0Fusion(0.05, 0.01, 0.02, standardize=True)
ALIASED = X.assign(twin=X["town"].where(X.index != 5, "NA"), row=X.index % 7)
MANY = X.assign(**{f"f{k}": (X.index * k + X.index // k) % 5 for k in range(2, 12)})
TREE_PROBLEMS = {
    "blocks": catopt.Problem(ALIASED, Y, ["shift", "row"]),
    "box": catopt.Problem(MANY, Y, [name for name in MANY if name != "hours"]),
    "parabolas": catopt.Problem(
        ALIASED, np.round(Y) + 1, ["shift"], "poisson", offset=X["hours"] / 4
    ),
    "scope": catopt.Problem(X[["shift", "hours"]].assign(early=X["shift"] == 1), Y, ["shift"]),
}


def stored_in_a_study():
    results = Results(HERE / "study-run-v2")
    return results.solution(results.table["run"].item())


@pytest.mark.parametrize(
    "load",
    [
        lambda: catopt.Solution.load(HERE / "solution_v2.json"),
        lambda: catopt.Certificate.load(HERE / "certificate_v2.json").solution,
        lambda: catopt.load_model(HERE / "model_v2_standardized.json").solution_,
        stored_in_a_study,
    ],
)
def test_a_stored_fit_keeps_its_standardised_objective(load):
    solution = load()
    assert solution.penalty == PENALTY
    assert np.mean((solution.predict(X) - Y) ** 2) == pytest.approx(solution.loss)
    assert solution.rebase({}).objective == pytest.approx(0.526893780)


def test_a_stored_certificate_verifies():
    result = catopt.verify(HERE / "certificate_v2.json", catopt.Problem(X, Y, ["shift"]))
    assert (result.ok, result.unchecked) == (True, ())


@pytest.mark.parametrize("name", TREE_PROBLEMS)
def test_a_stored_tree_verifies_completely(name):
    path = HERE / f"certificate_v2_{name}.json"
    assert len(catopt.Certificate.load(path).proof["trees"][-1]["nodes"]) > 2
    assert catopt.verify(path, TREE_PROBLEMS[name]).complete
