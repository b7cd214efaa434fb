"""What a run's gap is measured against, and what a study makes of a certificate."""

import json
import pickle
import time
from dataclasses import replace

import numpy as np
import pytest

import catopt
from catopt.exact.certificate import TracePoint
from catopt.harness import Results, run_study
from catopt.harness.running import worker
from catopt.harness.running.execute import execute
from tests.harness.studies import SOLVE, describe, metrics_of, record_of, rows_of

DATA = {"n": 150, "validation": "n", "q": 4, "q_s": 3, "r1": 2, "r2": 3, "sigma": 2.0, "rho": 0.8}
TUNED = {"lam": "auto", "lam0": "auto", "tune": "validation"}
PAPER = {"type": "solve", "algorithm": "paper", "name": "paper"}
EXACT = {"type": "certify", "gap": 0}
MIP = {"type": "certify", "solver": "highs", "presolve": False, "gap": 1e-4}
TINY = {"q": 2, "q_s": 1}


@pytest.fixture
def done(monkeypatch):
    """The runs that were done. They are done in this process, and no report is drawn."""
    runs = []

    def in_process(job):
        runs.append(pickle.loads(job.run))
        return execute(job.run, ready=lambda: None) | {"elapsed": 0.0}

    monkeypatch.setattr(worker, "supervise", in_process)
    monkeypatch.setattr(Results, "write", lambda self: None)
    return runs


def test_a_tuned_run_is_measured_against_a_certificate_at_its_own_penalty(done, tmp_path):
    estimator = {"type": "ClusterLearnRegressor", "lam": 0.11, "lam0": 0.013}
    study = describe(DATA, TUNED, methods=[PAPER, estimator, EXACT], seeds=3)
    results = run_study(study, tmp_path)
    heuristics = results.table[results.table["status"].isna()]
    assert len(results.table) == 9 and heuristics["gap_to_best"].max() > 1e-3
    for row in heuristics.itertuples():
        problem = rows_of(DATA, row.seed).train.problem()
        best = catopt.certify(problem, results.solution(row.run).penalty, gap=0).upper_bound
        assert [row.gap_to_best, row.gap_to_bound] == pytest.approx(
            [1 - best / row.objective] * 2, abs=1e-8
        )
    gaps = results.to_markdown().partition("## Means")[0]
    assert "| paper | 3 |" in gaps and "| ClusterLearnRegressor" in gaps
    # One certificate for each penalty that had none, and nothing more on resuming.
    assert len(done) == 9 + len(results.table.groupby(["seed", "fitted_penalty"])) - 3 > 12
    done.clear()
    assert run_study(study, tmp_path).table.equals(results.table) and not done


def test_a_gap_against_nothing_is_blank_and_keeps_its_row(done, tmp_path):
    twice = [PAPER, PAPER | {"name": "again"}]
    results = run_study(describe(DATA, TUNED, methods=twice), tmp_path)
    assert results.table["gap_to_best"].isna().all() and len(done) == 1
    assert "| paper | 1 |" in results.to_markdown() and "0%" not in results.to_markdown()


def test_rounding_is_no_gap_in_the_table_or_on_an_axis(done, tmp_path):
    def nearly(problem, penalty, seed):
        beta = catopt.solve(problem, penalty).beta
        return beta * (0.5 if problem.n_rows == 90 and seed == 0 else 1 + 1e-6)

    study = describe({"n": [60, 90]}, methods=[SOLVE, {"function": nearly}], seeds=3)
    results = run_study(study, tmp_path)
    assert results.table["gap_to_best"].gt(0).sum() == 1
    assert results.table["objective"].gt(results.table["best_known"]).sum() == 6
    results.table["gap_to_best"] += 1e-8  # as a solver's tolerance would leave
    figure = results.figures("gap_to_best", "n")["against-1"]
    assert figure.axes[0].get_yscale() == "linear"


def test_the_time_to_close_leaves_out_what_follows_the_closing(done, tmp_path):
    def closes_at(problem, penalty, first, last):
        found = catopt.certify(problem, penalty, gap=0)
        best = found.upper_bound
        bounds = [(0, 0, best, 1), (first, best, best, 0), (5, 0, best, 1), (last, best, best, 0)]
        return replace(found, seconds=last, trace=[TracePoint(*point, 3.0) for point in bounds])

    methods = [
        {"function": closes_at, "name": name, "first": first, "last": last}
        for name, first, last in [("early", 1, 50), ("late", 4, 6)]
    ]
    results = run_study(describe(methods=methods), tmp_path)
    assert results.table["seconds_to_close"].tolist() == [1, 4]
    [ax] = [own.axes[0] for own in results.figures().values() if "close" in own.get_label()]
    assert [line.get_xdata()[1] for line in ax.lines] == [1, 4]
    make_old(tmp_path)
    assert Results(tmp_path).table["seconds_to_close"].tolist() == [1, 4]


def make_old(folder):
    for path in (folder / "runs").iterdir():
        record = json.loads(path.read_text())
        del record["metrics"]["seconds_to_close"]
        record["metrics"]["nodes"] = 0.0
        path.write_text(json.dumps(record | {"version": 2}))


def test_the_time_of_a_start_counts_towards_closing():
    def waits(problem, penalty):
        time.sleep(0.2)
        return catopt.certify(problem, penalty)

    found = metrics_of(method={"function": waits})
    assert 0.2 < found["seconds_to_close"] <= found["seconds"]


def test_nodes_are_the_solvers_count_or_blank(done, tmp_path):
    def uncounted(problem, penalty):
        return replace(catopt.certify(problem, penalty), nodes=None)

    methods = [MIP | {"big_m": 5.0, "strengthened": False}, {"function": uncounted}]
    results = run_study(describe(TINY, methods=methods, report={"metrics": ["nodes"]}), tmp_path)
    assert results.table["nodes"][0] > 0 and np.isnan(results.table["nodes"][1])
    assert "| uncounted | 1/1 | – |" in results.to_markdown()
    make_old(tmp_path)
    assert Results(tmp_path).table["nodes"].isna().tolist() == [True, False]


@pytest.mark.parametrize(("big_m", "status"), [("paper", "optimal_given_m"), (5.0, "optimal")])
def test_the_papers_m_is_a_guess(big_m, status):
    assert record_of(TINY, method=MIP | {"big_m": big_m})["status"] == status


def test_an_interrupted_certificate_is_not_a_finished_run(done, tmp_path):
    def cut_short(problem, penalty):
        return replace(catopt.certify(problem, penalty), status="interrupted")

    for _ in range(2):
        table = run_study(describe(method={"function": cut_short}), tmp_path).table
    assert table["outcome"].tolist() == ["killed"] and len(done) == 2


def test_a_second_study_in_the_folder_is_refused_while_the_first_runs(done, tmp_path):
    other = describe(penalty={"lam": 0.5})

    def meanwhile(finished, total):
        with pytest.raises(catopt.InputError, match="another study is running"):
            run_study(other, tmp_path)

    first = run_study(describe(seeds=2), tmp_path, progress=meanwhile)
    assert run_study(other, tmp_path).table["lam"].tolist() == [0.5]
    assert [first.solution(run).penalty.lam for run in first.table["run"]] == [0.03] * 2
