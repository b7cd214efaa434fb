"""Files of format version 2 must open in every later release. Never regenerate them."""

import numpy as np
import pytest

import catopt
from catopt.harness import Results
from tests.compatibility.test_certificate import HERE, X, Y

PENALTY = catopt.L0Fusion(0.05, 0.01, 0.02, standardize=True)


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
