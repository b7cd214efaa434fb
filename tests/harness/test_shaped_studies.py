"""Orders and caps as keys of a study's data."""

import numpy as np
import pandas as pd
import pytest

from catopt import InputError
from catopt.harness import Study, run_study
from tests.harness.studies import describe, record_of, rows_of


@pytest.fixture
def data(tmp_path):
    """Its columns are named as a grid's keys are."""
    rng = np.random.default_rng(0)
    age, size = rng.choice([*range(6), np.nan], 300), rng.choice(["S", "M", "L"], 300)
    y = 2.0 * (age > 2) + 1.0 * np.isnan(age) + 3.0 * (size == "M")
    pd.DataFrame({"from": age, "to": size, "y": y}).to_csv(tmp_path / "t.csv", index=False)
    ordered = {"from": True, "to": ["S", "M", "L"]}
    own = {"file": str(tmp_path / "t.csv"), "target": "y", "test": 50, "ordered": ordered}
    return own | {"standardize": "X", "monotone": {"from": "increasing"}}


def test_each_method_runs_and_is_compared_only_with_its_like(data, tmp_path):
    fixed = {"type": "ClusterLearnRegressor", "lam": 0.01, "lam0": 0.0}
    methods = [
        {"type": "solve"},
        {"type": "certify", "name": "certify"},
        fixed | {"name": "same"},
        fixed | {"name": "other", "ordered": {"to": ["S", "L", "M"]}},
        {"type": "ScopeRegressor", "lam": 0.01, "name": "scope"},
        {"type": "cap", "lam": 1e-4, "name": "cap"},
        {"type": "least_squares"},
    ]
    study = {"data": [data | {"max_clusters": [1, 3]}], "methods": methods}
    study["penalties"] = [{"type": "l0", "lam": 0.01}]
    runs = run_study(study, tmp_path / "out").table
    assert set(runs["outcome"]) == {"ok"}, runs["error"].dropna().tolist()
    one, three = (runs[runs["max_clusters"] == cap].set_index("method") for cap in (1, 3))
    assert three["test_mse"].max() < 1e-4
    assert one.loc[["solve", "certify", "same"], "n_clusters"].tolist() == [2] * 3
    assert one.loc[["scope", "cap", "least_squares"], "test_mse"].max() < 1e-4
    best = three.loc[["solve", "certify", "same", "other"]]
    assert best["n_clusters"].tolist() == [6, 6, 6, 5]
    assert best["best_known"].tolist() == pytest.approx([0.06, 0.06, 0.06, 0.05])
    assert best["gap_to_bound"].isna().tolist() == [False, False, False, True]
    assert not three.loc["certify", "refuted"]


def test_a_list_of_ordered_columns_is_one_value_with_a_key_of_its_own():
    names = list(rows_of().train.X)
    changes = [{}, {"ordered": names[:2]}, {"ordered": names[:1]}, {"max_clusters": 2}]
    keys = [run.key for change in changes for run in Study(describe(change)).runs]
    assert len(keys) == len(set(keys)) == 4


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"penalty": {"type": "scope", "lam0": None}}, "l0 penalties only"),
        ({"method": {"type": "solve", "algorithm": "paper"}}, "algorithm: 'paper' cannot keep"),
        ({"method": {"type": "certify", "start": "scope"}}, "start: 'scope' cannot keep"),
        ({"data": {"ordered": "x"}}, "ordered: must be a list or a table"),
        ({"data": {"ordered": ["nothing"]}}, r"data\[1\].*'nothing'"),
        ({"data": {"min_share": 0.1}}, "ordered factors, and there are none"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(InputError, match=message):
        Study(describe(**{"data": {"max_clusters": 2}} | changes))


def test_a_function_that_breaks_a_cap_fails():
    def apart(problem, penalty):
        return np.arange(1.0 * problem.layout.size)

    assert "max_clusters is 2" in record_of({"max_clusters": 2}, None, {"function": apart})["error"]
