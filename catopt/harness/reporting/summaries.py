"""The report's tables: gaps and certificates, means, and failures."""

from collections import defaultdict
from collections.abc import Callable
from functools import partial

import pandas as pd

from catopt.harness.metrics import GAPS, METRICS, SHARES, heading
from catopt.harness.reporting.comparison import own_metrics
from catopt.harness.reporting.stored import StoredRun
from catopt.harness.reporting.tables import Table
from catopt.numerals import ABSENT, mean_and_error, number, percent

RESTS_ON_M = {"lower_bound", "gap", "net_gap", "cluster_gap", "seconds_to_close", "closed"}
_MAIN_METRICS = (
    "test_r2",
    "accuracy",
    "prediction_error",
    "purity",
    "adjusted_rand",
    "n_clusters",
    "path_length",
    "seconds",
)


def summarise(table: pd.DataFrame, runs: list[StoredRun], metrics: list[str]) -> dict[str, Table]:
    """The tables that have rows. `runs` are the rows of `table`."""
    table = table.assign(series=[run.series() for run in runs])
    table["is_tuned"] = [run.is_tuned or run.penalty is None for run in runs]
    # A method that brings its own penalty has a gap to show only if the study certifies.
    has_gap = (table["penalty"] != "") | table["status"].notna().any()
    tables = {
        "gaps": _gaps(table[has_gap & table["fitted_penalty"].notna()]),
        "means": _means(table, shown_metrics(table, runs, metrics)),
        "failures": _failures(table),
    }
    return {name: found for name, found in tables.items() if found.sections}


def shown_metrics(table: pd.DataFrame, runs: list[StoredRun], wanted: list[str]) -> list[str]:
    own = own_metrics(runs)
    names = (name if name in METRICS else own.get(name) for name in wanted)
    shown = names if wanted else [*_MAIN_METRICS, *own.values()]
    return [name for name in shown if name is not None and name in table]


def _gaps(table: pd.DataFrame) -> Table:
    columns: dict[str, Callable[[pd.DataFrame], str]] = {
        "Runs": lambda rows: str(len(rows)),
        "Objective": lambda rows: number(rows["objective"].mean(), 6),
        "Gap to best": partial(_mean_gap, "gap_to_best"),
    }
    note = "Means over the seeds. The best is the best solution of any run on the same rows."
    if table["is_tuned"].any():
        note += " A tuned run is measured at the penalty it chose: compare gaps, not objectives."
    if "gap_to_best" in table and table["gap_to_best"].isna().any():
        note += " A run has no gap if there is no other run and no bound at its penalty."
    for name in ("hit_optimum", "gap_to_bound", "gap_to_bound_given_m"):
        if name in table:
            columns[METRICS[name]] = partial(_mean_gap, name)
    if table["status"].notna().any():
        columns |= {
            "Lower bound": lambda rows: number(rows["lower_bound"].mean(), 6),
            "Gap": lambda rows: percent(rows["gap"].mean()),
            "Net gap": lambda rows: percent(rows["net_gap"].mean()),
            "In clusters": lambda rows: number(rows["cluster_gap"].mean(), 2),
            "Status": _status,
            "Assumes": _assumption,
        }
        note += " A bound that assumes M holds only if some optimum lies within ±M."
    if table["assumes"].notna().any():
        note += " One that assumes its formulation serves no other run."
    if "unchecked_bound" in table:
        columns["Unchecked bound"] = lambda rows: number(rows["unchecked_bound"].mean(), 6)
        if "unchecked_gap" in table:
            columns["Unchecked gap"] = partial(_mean_gap, "unchecked_gap")
        columns.setdefault("Status", _status)
        note += " An unchecked bound is a function's own word, and serves no other run."
    if table["refuted"].eq(True).any():
        note += " REFUTED: another run found a solution below that bound."
    columns["Seconds"] = lambda rows: number(rows["seconds"].mean(), 2)
    if table["status"].notna().any():
        columns[METRICS["seconds_to_close"]] = _seconds_to_close
    sections, subjects = defaultdict(list), {}
    for (data, penalty, method), rows in table.groupby(["data", "penalty", "method"], sort=False):
        title = f"{data}; {penalty or 'own penalty'}"
        sections[title].append([method, *(cell(rows) for cell in columns.values())])
        subjects[title, str(method)] = str(data), rows["series"].iloc[0]
    return Table("Gaps and certificates", note, ["Method", *columns], dict(sections), 1, subjects)


def _mean_gap(name: str, rows: pd.DataFrame) -> str:
    return percent(rows[name].mean()) + among(rows[name].count(), len(rows))


def _seconds_to_close(rows: pd.DataFrame) -> str:
    seconds = rows["seconds_to_close"]
    return number(seconds.mean(), 2) + among(seconds.count(), len(rows))


def among(count: int, total: int) -> str:
    """Marks a figure that only some of the runs have."""
    return f" in {count}" if 0 < count < total else ""


def _status(rows: pd.DataFrame) -> str:
    counts = rows["status"].mask(rows["refuted"].eq(True), "REFUTED").value_counts()
    if len(counts) == 1:
        return str(counts.index[0])
    return ", ".join(f"{count} {status}" for status, count in counts.items()) or ABSENT


def _assumption(rows: pd.DataFrame) -> str:
    certified, assumed = rows["status"].count(), rows["big_m"].dropna()
    own = ["its formulation"] * bool(rows["assumes"].notna().any())
    if assumed.empty:
        return "".join(own) or ("nothing" if certified else ABSENT)
    span = "–".join(dict.fromkeys(f"{value:.3g}" for value in (assumed.min(), assumed.max())))
    return ", ".join([f"M = {span}" + among(len(assumed), certified), *own])


def _means(table: pd.DataFrame, metrics: list[str]) -> Table:
    flagged = bool(RESTS_ON_M & set(metrics))
    sections = defaultdict(list)
    for (data, series), rows in table.groupby(["data", "series"], sort=False):
        finished = rows["outcome"].eq("ok").sum()
        cells = [
            mean_and_error(rows[m].mean(), rows[m].sem(), m in GAPS + SHARES)
            + among(rows[m].count(), finished)
            for m in metrics
        ]
        sections[str(data)].append([str(series), f"{finished}/{len(rows)}", *cells])
        if flagged:
            sections[str(data)][-1] += [_status(rows), _assumption(rows)]
    columns = ["Method", "Runs", *map(heading, metrics)]
    note = "Mean ± standard error, over the seeds that finished."
    if {"objective", "best_known", "lower_bound"} & set(metrics):
        note += " Each objective is under its own run's penalty, so compare gaps across penalties."
    return Table("Means", note, columns + ["Status", "Assumes"] * flagged, dict(sections))


def _failures(table: pd.DataFrame) -> Table:
    failed = table[table["outcome"] != "ok"].astype({"error": object}).fillna({"error": ""})
    sections = defaultdict(list)
    for (data, *cells), rows in failed.groupby(["data", "series", "outcome", "error"], sort=False):
        seeds = ", ".join(map(str, rows["seed"][:8])) + (", …" if len(rows) > 8 else "")
        sections[str(data)].append([*map(str, cells), seeds, str(len(rows))])
    columns = ["Method", "Outcome", "Error", "Seeds", "Runs"]
    return Table("Failures", "These runs are in no mean.", columns, dict(sections), n_text=4)
