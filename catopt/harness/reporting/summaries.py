"""The report's tables: gaps and certificates, means, and failures."""

from collections import defaultdict
from collections.abc import Callable
from functools import partial

import pandas as pd

from catopt.harness.metrics import METRICS
from catopt.harness.reporting.stored import StoredRun
from catopt.harness.reporting.tables import Table
from catopt.numerals import ABSENT, mean_and_error, number, percent

GAPS = ("gap_to_best", "gap_to_bound", "gap_to_bound_given_m", "gap", "net_gap")
RESTS_ON_M = {"lower_bound", "gap", "net_gap", "cluster_gap"}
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
    tables = {
        "gaps": _gaps(table[comparable(table, runs)]),
        "means": _means(table, shown_metrics(table, metrics)),
        "failures": _failures(table),
    }
    return {name: found for name, found in tables.items() if found.sections}


def shown_metrics(table: pd.DataFrame, wanted: list[str]) -> list[str]:
    return [name for name in wanted or _MAIN_METRICS if name in table]


def comparable(table: pd.DataFrame, runs: list[StoredRun]) -> pd.Series:
    """The runs of a study's penalty whose objectives may stand side by side.

    Methods can tune to different penalties. For each seed, only those count that agree with the
    penalty that was certified.
    """
    is_tuned = pd.Series([run.is_tuned for run in runs], table.index)
    cases = pd.MultiIndex.from_frame(table[["data", "penalty", "seed", "fitted_penalty"]])
    is_certified = cases.isin(cases[table["status"].notna()])
    return (table["penalty"] != "") & table["fitted_penalty"].notna() & (~is_tuned | is_certified)


def _gaps(table: pd.DataFrame) -> Table:
    columns: dict[str, Callable[[pd.DataFrame], str]] = {
        "Runs": lambda rows: str(len(rows)),
        "Objective": lambda rows: number(rows["objective"].mean(), 6),
        "Gap to best": lambda rows: percent(rows["gap_to_best"].mean()),
    }
    note = "Means over the seeds. The best is the best solution of any run on the same rows."
    for name in ("gap_to_bound", "gap_to_bound_given_m"):
        if name in table:
            columns[METRICS[name]] = partial(lambda name, rows: percent(rows[name].mean()), name)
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
    if table["refuted"].eq(True).any():
        note += " REFUTED: another run found a solution below that bound."
    columns["Seconds"] = lambda rows: number(rows["seconds"].mean(), 2)
    sections, subjects = defaultdict(list), {}
    for (data, penalty, method), rows in table.groupby(["data", "penalty", "method"], sort=False):
        heading = f"{data}; {penalty}"
        sections[heading].append([method, *(cell(rows) for cell in columns.values())])
        subjects[heading, str(method)] = str(data), rows["series"].iloc[0]
    return Table("Gaps and certificates", note, ["Method", *columns], dict(sections), 1, subjects)


def _status(rows: pd.DataFrame) -> str:
    counts = rows["status"].mask(rows["refuted"].eq(True), "REFUTED").value_counts()
    if len(counts) == 1:
        return str(counts.index[0])
    return ", ".join(f"{count} {status}" for status, count in counts.items()) or ABSENT


def _assumption(rows: pd.DataFrame) -> str:
    certified, assumed = rows["status"].count(), rows["big_m"].dropna()
    if assumed.empty:
        return "nothing" if certified else ABSENT
    span = "–".join(dict.fromkeys(f"{value:.3g}" for value in (assumed.min(), assumed.max())))
    return f"M = {span}" + (f" in {len(assumed)}" if len(assumed) < certified else "")


def _means(table: pd.DataFrame, metrics: list[str]) -> Table:
    flagged = bool(RESTS_ON_M & set(metrics))
    sections = defaultdict(list)
    for (data, series), rows in table.groupby(["data", "series"], sort=False):
        finished = f"{rows['outcome'].eq('ok').sum()}/{len(rows)}"
        cells = [mean_and_error(rows[m].mean(), rows[m].sem(), m in GAPS) for m in metrics]
        sections[str(data)].append([str(series), finished, *cells])
        if flagged:
            sections[str(data)][-1] += [_status(rows), _assumption(rows)]
    columns = ["Method", "Runs", *map(METRICS.__getitem__, metrics)]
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
