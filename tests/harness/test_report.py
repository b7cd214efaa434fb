"""Comparisons between runs, and the files that a study writes."""

import csv
import json
import re
import shutil
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest

import catopt
from catopt.harness import Results, run_study
from catopt.harness.reporting.tables import Table
from catopt.harness.running import worker
from catopt.harness.running.execute import execute
from catopt.model.objective import rescore, score
from tests.harness.studies import PENALTY, SOLVE, describe, rows_of

HOSTILE = "=1+<script>$\\frac$ & _a|b%"


def assumes_too_little(problem, penalty):
    """A certificate for the empty model, as a tiny M would give."""
    empty = score(problem, penalty, np.zeros(problem.layout.size))
    proved = catopt.certify(problem, penalty, "bound", time_limit=0)
    return replace(
        proved, solution=empty, lower_bound=empty.objective, big_m=1e-3, status="optimal"
    )


def fails_on_one_seed(problem, penalty, seed):
    if seed == 1:
        raise RuntimeError("<b>unlucky</b>")
    return np.zeros(problem.layout.size)


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    description = describe({"n": [60, 90], "test": 30, "name": HOSTILE}, seeds=2, name=HOSTILE)
    description["penalties"] = [
        PENALTY | {"name": "strong", "lam": 0.3},
        {"name": "scope", "type": "scope", "lam": 0.05},
        {"name": "path", "type": "l0", "lam": {"values": [1, 0.01]}},
    ]
    description["methods"] = [
        SOLVE | {"name": HOSTILE},
        {"type": "certify", "penalties": ["strong"]},
        {"function": assumes_too_little, "penalties": ["strong"]},
        {"function": fails_on_one_seed, "penalties": ["strong", "scope"]},
    ]
    description["report"] = {"metrics": ["test_r2", "net_gap"], "against": "n", "paths": True}

    def in_process(job):
        return execute(job.run, ready=lambda: None) | {"elapsed": 0.0}

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(worker, "supervise", in_process)
        return run_study(description, tmp_path_factory.mktemp("study"))


def test_the_best_known_objective_is_rescored_under_each_runs_penalty(results):
    rows = results.table.query("n == 90 and seed == 0").dropna(subset="objective")
    problem, solutions = rows_of({"test": 30}).train.problem(), map(results.solution, rows["run"])
    solutions = list(solutions)
    assert rows["penalty"].nunique() == 2
    for row, own in zip(rows.itertuples(), solutions, strict=True):
        best = min(rescore(problem, own.penalty, other).objective for other in solutions)
        assert row.best_known == pytest.approx(best, rel=1e-12)
        assert row.gap_to_best == pytest.approx(1 - best / row.objective, abs=1e-12)
    bound = rows.set_index("method").at["certify", "lower_bound"]
    strong = rows[rows["penalty"] == "strong"]
    np.testing.assert_allclose(strong["gap_to_bound"], 1 - bound / strong["objective"], atol=1e-12)
    assert rows.loc[rows["penalty"] == "scope", "gap_to_bound"].isna().all()


def test_a_bound_that_another_run_beats_is_flagged_with_its_m(results):
    refuted = results.table.dropna(subset="status").groupby("method")["refuted"].agg(set)
    assert refuted.to_dict() == {"assumes_too_little": {True}, "certify": {False}}
    page = (results.folder / "report.html").read_text(encoding="utf-8")
    assert "<mark>M = 0.001</mark>" in page and "<mark>REFUTED</mark>" in page


def test_means_have_standard_errors_over_the_seeds_that_finished(results):
    case = f"{HOSTILE} (n=90)", "strong"
    values = results.table.query("n == 90 and method == 'certify'")["test_r2"].to_numpy()
    mean, error = values.mean(), abs(values[0] - values[1]) / 2
    assert results.means(["test_r2"]).loc[(*case, "certify")].tolist() == pytest.approx(
        [mean, error]
    )
    cells = re.findall(r"\| strong, certify \| 2/2 \| (\S+) ± (\S+) ", results.to_markdown())[1]
    assert list(map(float, cells)) == pytest.approx([mean, error], abs=0.06 * error)
    assert r"| strong, fails\_on\_one\_seed | 1/2 |" in results.to_markdown()


def test_the_page_is_self_contained_and_names_stay_text(results):
    page = (results.folder / "report.html").read_text(encoding="utf-8")
    assert page.count("<script") == 1 and "<b>" not in page and "&lt;b&gt;unlucky" in page
    assert re.findall("<h2>(.*)</h2>", page)[:7] == [
        "Gaps and certificates",
        "Means",
        "Against n",
        "Coefficient paths",
        "The gap over time",
        "Performance profiles",
        "Failures",
    ]
    assert all(link.startswith("#") for link in re.findall(r'(?:src|href)="([^"]*)"', page))
    images = list(map(ElementTree.fromstring, re.findall("<svg.*?</svg>", page, re.DOTALL)))
    assert f"strong, {HOSTILE}" in "".join(images[0].itertext())
    with (results.folder / "results.csv").open(encoding="utf-8") as file:
        assert next(csv.DictReader(file))["method"] == f"'{HOSTILE}"


def test_a_method_has_one_colour_in_every_figure(results, browse):
    page = browse(results.folder / "report.html")
    box = page.get_by_label("strong, certify", exact=True)
    lines = page.locator(f"svg [data-series='{box.get_attribute('value')}'] > path")
    found = lines.evaluate_all("paths => paths.map(path => path.style.stroke)")
    assert set(found) == {box.evaluate("box => box.style.accentColor")}
    assert page.locator("figure", has=lines).count() >= 4


def test_in_a_browser_the_page_filters_sorts_and_switches_scales(results, browse):
    page = browse(results.folder / "report.html")
    means = page.locator("table").nth(1)

    def shown(column):
        return means.locator(f"tr:visible > td:nth-child({column})").all_inner_texts()

    everything = shown(1)
    page.get_by_label("Data").first.select_option(f"{HOSTILE} (n=90)")
    methods = shown(1)
    assert methods * 2 == everything
    assert all("n=60" not in text for text in page.locator("figcaption:visible").all_inner_texts())

    for sign in (1, -1):
        means.get_by_role("button", name="Test R²").click()
        values = [float(cell.split()[0]) * sign for cell in shown(3) if cell != "–"]
        assert values == sorted(values) and len(set(values)) > 2 and shown(3)[-1] == "–"
    means.get_by_role("button", name="Test R²").click()
    assert shown(1) == methods

    box = page.get_by_label("strong, certify", exact=True)
    lines = page.locator(f"svg [data-series='{box.get_attribute('value')}']:visible")
    assert lines.count()
    box.uncheck()
    assert shown(1) == [name for name in methods if name != "strong, certify"]
    assert not lines.count()

    gap = page.locator("figure:visible", has_text="strong; seed 0").locator("svg:visible")
    assert "0.1%" in gap.text_content() and "60%" not in gap.text_content()
    page.get_by_label("Scales").select_option("linear")
    assert "0.1%" not in gap.text_content() and "60%" in gap.text_content()


def test_a_stored_path_that_names_no_levels_is_still_drawn(results, tmp_path):
    shutil.copytree(results.folder, tmp_path, dirs_exist_ok=True)
    for file in (tmp_path / "runs").iterdir():
        record = json.loads(file.read_text(encoding="utf-8"))
        (record.get("path") or {}).pop("levels", None)
        file.write_text(json.dumps(record), encoding="utf-8")
    Results(tmp_path).write()
    assert "<h2>Coefficient paths" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_exported_tables_escape_names():
    table = Table("T", "N", ["a", "R²"], {"[s]": [[HOSTILE + "\n", "1 ± 2"]]})
    assert r"| =1+\<script\>\$\\frac\$ \& \_a\|b%\\n | 1 ± 2 |" in table.markdown()
    assert (
        r"=1+\textless{}script\textgreater{}\$\textbackslash{}frac\$ \& \_a\textbar{}b\%"
        r"\textbackslash{}n & 1 $\pm$ 2 \\"
    ) in table.latex()
