"""Files of format version 1 must open in every later release. Never regenerate them."""

from pathlib import Path

import pandas as pd
import pytest

import catopt

HERE = Path(__file__).parent
X = pd.DataFrame(
    {
        "town": ["01234", "1234", "NA", None] * 6,
        "shift": [1, 2, 3] * 8,
        "hours": [row % 5 / 4 for row in range(24)],
    }
)
Y = [2.0 * (row % 4 == 1) - (row % 3 == 0) + row % 5 + row % 7 / 8 for row in range(24)]


def test_a_stored_certificate_opens_and_verifies():
    path = HERE / "certificate_v1.json"
    certificate = catopt.Certificate.load(path)
    assert (certificate.status, certificate.big_m) == ("optimal", None)
    result = catopt.verify(path, catopt.Problem(X, Y, categorical=["shift"]))
    assert (result.ok, result.unchecked) == (True, ())


def test_a_stored_solution_predicts_what_it_was_scored_on():
    solution = catopt.Solution.load(HERE / "solution_v1.json")
    assert solution.penalty == catopt.L0Fusion(0.05, 0.01)
    assert ((solution.predict(X) - Y) ** 2).mean() == pytest.approx(solution.loss)


def test_a_stored_result_of_a_constrained_model():
    result = catopt.MipResult.load(HERE / "mip_result_v1.json")
    assert (result.status, result.trace[0].upper_bound) == ("optimal", float("inf"))
    assert result.solution.coef["town"].nunique() == 1
    assert ((result.solution.predict(X) - Y) ** 2).mean() == pytest.approx(result.solution.loss)
    assert result.unconstrained_bound < result.lower_bound <= result.upper_bound


def test_a_stored_certificate_from_a_path_verifies():
    path = HERE / "certificate_v2_path.json"
    assert catopt.Certificate.load(path).method == "path"
    assert catopt.verify(path, catopt.Problem(X, Y, categorical=["shift"])).complete


def test_a_stored_certificate_with_bands_and_caps_verifies():
    shapes = {"ordered": {"town": ["NA", "01234", "1234"]}, "monotone": {"hours": "decreasing"}}
    problem = catopt.Problem(X, Y, ["shift"], max_clusters={"shift": 2}, min_share=0.1, **shapes)
    assert catopt.verify(HERE / "certificate_v2_bands.json", problem).complete
