"""The study files in experiments/."""

import pickle
import tomllib
from pathlib import Path

import pytest

from catopt.datasets import files, load_prudential
from catopt.harness import Study
from catopt.harness.running.execute import execute

FOLDER = Path(__file__).parents[2] / "experiments"
STUDIES = sorted(path.stem for path in FOLDER.glob("*.toml"))
# One of each kind that is cheap. The rest differ from these in their data and sizes.
RUN = [
    "cap_wavelet",
    "clusterlearn_figure_1",
    "clusterlearn_figure_2",
    "clusterlearn_table_h5",
    "descent_gaps",
    "scope_figure_2",
]
REAL = {"adult", "amazon", "bike", "flare", "insurance", "prudential", "split_levels"}


@pytest.fixture
def description(name, request, monkeypatch):
    """The file with one seed. Those on real data need the data folder, and may not download."""
    described = tomllib.loads((FOLDER / f"{name}.toml").read_text(encoding="utf-8"))
    monkeypatch.setattr(files, "_download", lambda folder, _: pytest.skip(f"no copy of {folder}"))
    if any(entry["source"] in REAL for entry in described["data"]):
        request.getfixturevalue("data_dir")
    return described | {"seeds": 1, "quick": {}}


@pytest.mark.parametrize("name", STUDIES)
def test_both_settings_are_valid(name, description):
    quick = Study(description, quick=True)
    if name == "clusterlearn_table_2" and len(load_prudential(balanced=True)) < 3000:
        pytest.skip("the quick setting is valid, and the full one needs the whole Prudential file")
    assert 0 < len(quick.runs) <= len(Study(description).runs)


@pytest.mark.parametrize("name", RUN)
def test_the_quick_setting_gives_every_metric_that_its_report_names(description):
    measured = set()
    for run in Study(description, quick=True).runs:
        record = execute(pickle.dumps(run), ready=lambda: None)
        assert record["outcome"] == "ok", record["details"]
        measured |= {key for key, value in record["metrics"].items() if value is not None}
    # These gaps compare runs, so no single run has them.
    assert set(description["report"]["metrics"]) - {"gap_to_best", "gap_to_bound"} <= measured
