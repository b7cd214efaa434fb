"""Files of format version 3 must open in every later release. Never regenerate them."""

import numpy as np
import pandas as pd
import pytest

import catopt
from catopt.harness import Results
from tests.compatibility.test_certificate import HERE
from tests.exact.mip.helpers import small_problem

PENALTY = catopt.L0Fusion(0.05, 0.01)
DAYS = pd.date_range("2024-03-29", periods=4, tz="Europe/Berlin").repeat(3)
OFFSET = np.arange(12) % 3 - 1.0
Y = 4.0 * (np.arange(12) >= 9) + OFFSET + np.resize([0.1, -0.1], 12)
ZONED = catopt.Problem(pd.DataFrame({"day": DAYS}), Y, offset=OFFSET, ordered=["day"])


@pytest.mark.parametrize(
    "load",
    [
        lambda: catopt.Solution.load(HERE / "solution_v3.json"),
        lambda: catopt.Certificate.load(HERE / "certificate_v3.json").solution,
        lambda: catopt.MipResult.load(HERE / "mip_result_v2.json").solution,
    ],
)
def test_a_stored_fit_keeps_its_time_zone_and_its_offset(load):
    # Summer time has moved the middle of the last two days to 12:30.
    new = pd.DataFrame({"day": pd.to_datetime(["2024-03-31 12:15", "2024-03-31 12:45"])})
    assert load().predict(new, 0) == pytest.approx([0, 4], abs=0.05)
    with pytest.raises(catopt.InputError, match="offset"):
        load().predict(new)


@pytest.mark.parametrize("name", ["certificate_v2_zoned.json", "certificate_v3.json"])
def test_a_certificate_on_zoned_dates_verifies(name):
    assert catopt.verify(HERE / name, ZONED).complete


def test_the_new_fields_and_statuses_are_read():
    found = catopt.Certificate.load(HERE / "certificate_v3.json")
    assert found.cluster_tolerance == 0.01
    assert found.start_objective == pytest.approx(np.var(Y - OFFSET) + PENALTY.lam)
    assert catopt.MipResult.load(HERE / "mip_result_v2.json").status == "optimal_given_m"


def test_a_stored_model_keeps_its_spellings_and_its_rates():
    model = catopt.load_model(HERE / "model_v3_tweedie.json")
    assert model.predict({"town": [" Lyon", "?"]}) == pytest.approx([10 / 1.5, 90], rel=1e-4)
    assert model.table()["exposure"].sum() == 9


def test_a_stored_study_keeps_the_certificate_at_a_tuned_penalty():
    table = Results(HERE / "study-v2").table
    assert table["gap_to_bound"].notna().tolist() == [True, True]
    assert table["seconds_to_close"].notna().tolist() == [True, False]


def coded_table():
    rows = np.arange(360)
    X = pd.DataFrame({"zip": 1000 + rows % 9, "age": 20 + rows // 36})
    noise = np.sin(rows**2)
    return X, np.array([3, 0, 2, 0, 3, 0.2, 0, 2.2, 0])[rows % 9] + (X["age"] - 24) ** 2 / 9 + noise


def test_a_stored_model_keeps_the_codes_that_became_factors():
    X, y = coded_table()
    model = catopt.load_model(HERE / "model_v3_codes.json")
    assert model.predict(X.head(3)) == pytest.approx([4.669708, 1.532207, 3.670695])
    assert model.penalty_.multipliers["lam"] == {"age": 4}
    assert model.certify(X, y).upper_bound == pytest.approx(0.557899)


def test_a_certificate_with_multipliers_verifies():
    problem = catopt.Problem(*coded_table(), categorical=["zip"], ordered=["age"])
    assert catopt.verify(HERE / "certificate_v3_multipliers.json", problem).complete


def test_a_certificate_with_a_sparse_proof_verifies():
    problem = catopt.Problem(*coded_table(), categorical=["zip"], ordered=["age"])
    found = catopt.Certificate.load(HERE / "certificate_v3_sparse.json")
    assert "sparse" in found.proof["trees"][0]["nodes"][0]
    assert catopt.verify(found, problem).complete


def test_a_certificate_with_links_verifies():
    X, y = coded_table()
    problem = catopt.Problem(X, (y / 2).round().clip(0), ["zip"], "poisson", ordered=["age"])
    found = catopt.Certificate.load(HERE / "certificate_v3_links.json")
    assert found.proof["trees"][0]["nodes"][0]["links"]
    assert catopt.verify(found, problem).complete


def test_a_stored_certificate_keeps_its_formulation_and_what_that_assumes():
    found = catopt.Certificate.load(path := HERE / "certificate_v3_formulation.json")
    assert (found.big_m, found.assumes) == (None, "the formulation 'WithoutM' is right")
    assert (found.mip.formulation, found.mip.binaries) == ("WithoutM", 23)
    assert found.unconditional_bound <= found.mip.root_bound * (1 + 1e-6) < found.lower_bound
    assert catopt.verify(path, small_problem()).ok


def test_a_stored_study_keeps_its_tables_and_a_function_s_claims():
    results = Results(HERE / "study-v2-tables")
    assert results.table[["unchecked_bound", "sweeps"]].to_numpy().tolist() == [[0.01, 0]] * 2
    assert "| boastful |" in results.to_markdown().partition("## Sweeps")[2]


def test_a_model_with_derived_factors_predicts_as_it_did():
    model = catopt.load_model(HERE / "model_v3_derived.json")
    new = pd.DataFrame({"zip": [1077, 2077], "months": [-8, 7], "sex": ["m", "f"]})
    with pytest.warns(catopt.CatoptWarning, match="'zip' has 2 unseen"):
        assert model.predict(new) == pytest.approx([1 - 2, 2 + 3], abs=0.1)
    assert list(model.coef_)[3:] == ["months (special)", "zip[:1]", "months:sex"]


def test_a_list_of_best_fits_opens_and_verifies():
    ages, y = {"age": [1, 1, 2, 2, 3, 3]}, [3.0, 3.2, 1.0, 1.2, 5.0, 5.4]
    fits = catopt.BestFits.load(HERE / "best_fits_v1.json")
    assert (fits.is_proved, [fit.n_clusters for fit in fits]) == (True, [2, 3, 1])
    problem = catopt.Problem(ages, y, monotone={"age": "increasing"})
    assert catopt.verify(HERE / "best_fits_v1.json", problem).complete
