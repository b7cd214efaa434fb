"""docs/reproduction.md shows what was measured, and that is the whole of every study."""

import importlib
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pytest

from catopt.harness import run_study
from tests.experiments.test_studies import FOLDER, STUDIES

PAGE = Path(__file__).parents[2] / "docs" / "reproduction.md"


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(FOLDER / "reproduction")
    return importlib.import_module


def test_the_tables_are_those_of_the_stored_results(script):
    page = PAGE.read_text(encoding="utf-8")
    assert page.count("<!-- table:") > 20 and script("render").filled(page) == page


@pytest.mark.parametrize("name", sorted(set(STUDIES) - {"quickstart"}))
def test_every_study_was_measured_with_all_its_seeds(script, name):
    study, rows = script("measure").describe(name), script("records").load(name)
    least = 10 if any(method["type"] == "certify" for method in study["methods"]) else 20
    assert set(rows["runs"]) == {study["seeds"]} and study["seeds"] >= least
    for section, column in (("methods", "method"), ("penalties", "penalty")):
        names = {label.partition(" (")[0] for label in rows[column]} - {""}
        assert names == {entry.get("name", "L0Fusion") for entry in study.get(section, ())}


def test_a_study_is_condensed_to_its_means_and_errors(script, tmp_path, monkeypatch):
    measure = script("measure")
    monkeypatch.setattr(measure, "describe", lambda _: study)
    monkeypatch.setattr(measure, "HERE", tmp_path)
    (tmp_path / "measured").mkdir()
    study = {
        "seeds": 2,
        "data": [{"source": "cap_wavelet", "n": 64}],
        "methods": [{"type": "least_squares"}],
        "report": {"metrics": ["model_error"]},
    }
    results = run_study(study, tmp_path / "runs")
    measure.condense("tiny", results)
    [row] = pd.read_csv(tmp_path / "measured" / "tiny.csv", skiprows=1).itertuples()
    one, other = results.table["model_error"]
    expected = [(one + other) / 2, abs(one - other) / 2]
    assert [row.model_error, row.model_error_se] == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(("ours", "text"), [(1.9, "1.90 ± 0.30"), (2.1, "**2.10 ± 0.30**")])
def test_a_cell_is_bold_beyond_two_errors_of_the_difference(script, ours, text):
    paper = SimpleNamespace(mean="1.00", se=0.4, runs=25)
    row = pd.Series({"x": ours, "x_se": 0.3, "runs": 20, "paper": {"x": paper}})
    assert script("records").compared("x")(row) == f"{text} (1.00)"
