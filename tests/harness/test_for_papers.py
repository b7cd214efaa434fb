"""Formulations in a study, a function's own claims, and the tables and figures for a paper."""

import shutil
import subprocess
from types import SimpleNamespace
from xml.etree import ElementTree

import pandas as pd
import pyomo.core as pyo
import pytest
from matplotlib.figure import Figure
from scipy import stats

import catopt
from catopt.harness import Results, Study, run_study
from catopt.harness.running import worker
from catopt.harness.running.execute import execute
from tests.exact.mip import helpers, own_formulations
from tests.harness.studies import DATA, PENALTY, describe, record_of

ODD = "σ ≤ 5% & _x"
MIP = {"type": "certify", "solver": "highs", "presolve": False, "big_m": 4.0, "fixed_m": True}


def boastful(problem, penalty, seed):
    """The empty model, with a bound that is true on even seeds only."""
    empty = helpers.empty(problem, penalty)
    bound = empty.objective if seed % 2 else 0.01
    return {"solution": empty, "lower_bound": bound, "metrics": {"sweeps": seed, "nodes": 7}}


def capped(problem, penalty):
    mip = catopt.MipModel(problem, penalty)
    mip.model.few = pyo.Constraint(expr=mip.n_clusters("x1") <= 1)
    return mip.solve("highs")


def run_here(description, folder):
    """In this process, which is much quicker than starting a worker."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            worker, "supervise", lambda job: execute(job.run, lambda: None) | {"elapsed": 0.1}
        )
        return run_study(description, folder)


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    description = describe({"n": [60, 90], "snr": [0.5, 4], "test": 30, "name": ODD}, seeds=3)
    description["methods"] = [
        {"name": "descent", "type": "solve", "algorithm": "descent"},
        {"name": "tree", "type": "certify", "gap": 0},
        {"function": boastful},
    ]
    description["report"] = {
        "metrics": ["test_r2", "sweeps"],
        "against": ["n", "snr"],
        "tables": [
            {"metrics": ["hit_optimum", "test_r2"], "against": "n", "title": ODD},
            {"metrics": "objective", "baseline": "tree"},
        ],
    }
    return run_here(description, tmp_path_factory.mktemp("paper"))


def test_a_function_s_bound_is_unchecked_and_serves_no_other_run(results):
    table = results.table.set_index(["method", "data", "seed"])
    own, tree = table.loc["boastful"], table.loc["tree"]
    assert own["lower_bound"].isna().all()
    assert own["refuted"].tolist() == [bool(seed % 2) for _, seed in own.index]
    assert own["gap_to_bound"].to_numpy() == pytest.approx(
        1 - tree["lower_bound"] / own["objective"]
    )
    assert (tree["unchecked_bound"].isna().all(), own["unchecked_bound"].min()) == (True, 0.01)
    assert own["sweeps"].tolist() == [seed for _, seed in own.index]
    assert own["own_nodes"].eq(7).all() and own["nodes"].isna().all()
    assert "An unchecked bound is a function's own word" in results.to_markdown()


def test_the_statistics_are_those_of_scipy(results):
    table = results.table.query("n == 90 and snr == 4").set_index("method")
    cell = f"panel == '{ODD} (snr=4)' and method == 'boastful' and setting == 'n=90'"
    own, tree = (table.loc[name, "objective"].to_numpy() for name in ("boastful", "tree"))
    paired = results.statistics("objective", baseline="tree", against="n").query(cell).iloc[0]
    assert paired["value"] / paired["se"] == pytest.approx(stats.ttest_rel(own, tree).statistic)
    shifted = results.statistics("objective", "geometric", shift=2, against="n").query(cell).iloc[0]
    assert shifted["value"] == pytest.approx(stats.gmean(own + 2) - 2)
    shares = results.statistics("hit_optimum", against=["n", "snr"])
    shares = shares.set_index(["method", "setting"])["value"]
    assert (shares["tree", "n=60, snr=0.5"], shares["boastful", "n=90, snr=4"]) == (1, 0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"metrics": "speed"}, "no run has the metric 'speed'"),
        ({"baseline": "trees"}, "did you mean 'tree'"),
        ({"statistic": "difference"}, "baseline: a method to subtract"),
        ({"statistic": "median"}, "statistic: must be 'mean' or"),
        ({"against": "m"}, "no list crosses the key 'm'"),
        ({"metrics": "sweeps", "statistic": "geometric", "shift": 0}, "to be positive"),
    ],
)
def test_a_bad_request_is_named(results, arguments, message):
    with pytest.raises(catopt.InputError, match=message):
        results.statistics(**{"metrics": "objective"} | arguments)


def test_the_tables_are_compact_and_compile(results, tmp_path):
    written = (results.folder / "tables" / "table-1.tex").read_text()
    assert (
        written.splitlines()[1:]
        == (results.latex_table(["hit_optimum", "test_r2"], against="n").splitlines()[1:])
    )
    assert r"\cmidrule(lr){2-3} \cmidrule(lr){4-5}" in written
    assert r"tree & 100\% & " in written
    if shutil.which("pdflatex") is None:
        pytest.skip("pdflatex is absent")
    inputs = [results.folder / "tables.tex", *(results.folder / "tables").iterdir()]
    body = "\n".join(path.read_text() for path in inputs)
    preamble = r"\documentclass{article}\usepackage{booktabs,longtable}\begin{document}"
    (tmp_path / "paper.tex").write_text(f"{preamble}\n{body}\\end{{document}}")
    done = subprocess.run(
        ["pdflatex", "-halt-on-error", "paper.tex"], cwd=tmp_path, capture_output=True, check=False
    )
    assert done.returncode == 0, done.stdout.decode(errors="replace")[-2000:]


def test_each_figure_is_a_pdf_an_svg_and_a_matplotlib_figure(results):
    figures = Results(results.folder).figures()
    files = sorted(path.name for path in (results.folder / "figures").iterdir())
    assert files == sorted(f"{name}.{kind}" for name in figures for kind in ("pdf", "svg"))
    assert (results.folder / "figures" / "against-1.pdf").read_bytes().startswith(b"%PDF")
    assert (
        ElementTree.parse(results.folder / "figures" / "profile-1.svg")
        .getroot()
        .tag.endswith("svg")
    )
    figure = figures["against-1"]
    assert isinstance(figure, Figure) and figure.get_label().startswith(ODD)
    assert [ax.get_title() for ax in figure.axes] == ["snr=0.5", "snr=4"] * 2
    means = results.table.query("method == 'descent' and snr == 4").groupby("n")["test_r2"].mean()
    assert figure.axes[1].lines[0].get_xydata() == pytest.approx(means.reset_index().to_numpy())


def test_formulations_and_a_mip_result_stand_side_by_side(tmp_path):
    names = ["pairs", "perspective", f"{own_formulations.__file__}:Leaders"]
    methods = [MIP | {"formulation": names}, {"function": capped}]
    (tmp_path / "figures").mkdir()
    stale, mine = (tmp_path / "figures" / name for name in ("profile-9.pdf", "mine.pdf"))
    stale.touch(), mine.touch()
    found = run_here(
        {"data": [DATA | {"q": 2}], "penalties": [PENALTY], "methods": methods}, tmp_path
    )
    assert (stale.exists(), mine.exists()) == (False, True)
    pairs, perspective, own, result = (row for _, row in found.table.iterrows())
    assert found.table["outcome"].eq("ok").all(), found.table["error"].tolist()
    assert 0 <= perspective["root_gap"] < pairs["root_gap"] < 1
    assert pairs["binaries"] < pairs["variables"] and pairs["primal_integral"] >= 0
    assert pd.isna(pairs["assumes"]) and own["assumes"] == "the formulation 'Leaders' is right"
    assert result["unchecked_bound"] > 1.1 * pairs["objective"]
    assert result["refuted"] is not True and result["unchecked_gap"] < 1e-4
    assert "M = 4, its formulation" in found.to_markdown()


def test_a_run_s_key_follows_the_code_of_its_formulation(tmp_path):
    def key(text):
        (tmp_path / "mine.py").write_text(f"from catopt.exact.mip.formulations import *\n{text}")
        study = describe(method=MIP | {"formulation": "mine.py:Mine"})
        return Study(study, folder=tmp_path).runs[0].key

    assert key("class Mine(Pairs): pass") != key("class Mine(Pairs): uses_m = False")
    with pytest.raises(catopt.InputError, match=r"methods\[1\].formulation: .* a name or a"):
        key("class Mine: pass")


@pytest.mark.parametrize(
    ("returned", "message"),
    [
        ({"lower_bound": "high"}, "lower_bound must be a number"),
        ({"lower_bound": 1.0, "fit": None}, "but not 'fit'"),
        (SimpleNamespace(metrics={"why": "because"}), "metrics must map names to numbers"),
    ],
)
def test_a_bad_claim_fails_the_run(returned, message):
    assert message in record_of(method={"function": lambda penalty: returned})["error"]


def test_a_function_may_give_a_bound_alone():
    record = record_of(method={"function": lambda penalty: SimpleNamespace(lower_bound=0.25)})
    assert (record["metrics"]["unchecked_bound"], record["warnings"]) == (0.25, [])
