"""Studies that certify logistic and Poisson models."""

import numpy as np
import pytest

from catopt.harness import run_study
from tests.family_cases import draw
from tests.harness.studies import DATA, metrics_of, record_of


def data_of(family, folder):
    X, y, weights, offset = draw(family, n=250)
    y = np.where(y > 0.5, "yes", "no") if family == "binomial" else y
    X.assign(y=y, w=weights, o=offset).to_csv(folder / "rows.csv", index=False)
    data = {"file": str(folder / "rows.csv"), "target": "y", "weights": "w", "offset": "o"}
    return data | {"test": 50} | ({} if family == "binomial" else {"family": family})


def test_a_logistic_certificate_bounds_the_other_runs_and_is_reported(tmp_path):
    study = {"data": [data_of("binomial", tmp_path)], "penalties": [{"type": "l0", "lam": 0.01}]}
    study["methods"] = [
        {"type": "solve", "name": "heuristic"},
        {"type": "certify", "name": "exact"},
    ]
    results = run_study(study, tmp_path / "out")
    runs = results.table.set_index("method")
    assert set(runs["outcome"]) == {"ok"}, runs["error"].dropna().tolist()
    assert (runs.loc["exact", "status"], runs.loc["exact", "refuted"]) == ("optimal", False)
    assert runs["gap_to_bound"].max() <= 1e-4
    assert runs["test_deviance"].notna().all()
    assert "Gaps and certificates" in (tmp_path / "out" / "report.html").read_text()


@pytest.mark.parametrize(
    ("family", "start"), [("poisson", "scope"), ("gamma", "cold"), ("tweedie", "descent")]
)
def test_each_family_is_certified_from_any_start(family, start, tmp_path):
    data = (
        dict.fromkeys(DATA)
        | data_of(family, tmp_path)
        | {"ordered": {"day": ["mon", "tue", "wed"]}}
    )
    data |= {"ordered": None} if start == "scope" else {}
    penalty = {"lam": 0.05, "ridge": 1e-3}
    found = metrics_of(data, penalty, {"type": "certify", "start": start})
    assert found["net_gap"] <= 1e-4
    assert found["lower_bound"] <= metrics_of(data, penalty)["objective"] * (1 + 1e-12)


def test_a_grid_of_poisson_penalties_is_certified(tmp_path):
    data = dict.fromkeys(DATA) | data_of("poisson", tmp_path)
    record = record_of(data, {"lam": {"from": 0.02, "to": 0.2, "num": 5}}, {"type": "certify"})
    assert record["outcome"] == "ok", record["details"]
    assert [own["status"] for own in record["certificates"]] == ["optimal"] * 5
