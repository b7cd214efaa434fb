"""A study's stored runs as one table, with the comparisons that need several of them."""

import math
from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from catopt.data import storage
from catopt.errors import InputError
from catopt.exact.certificate import relative_gap
from catopt.harness import store
from catopt.harness.entries import Label, show
from catopt.harness.metrics import METRICS
from catopt.harness.study import Study
from catopt.model.penalties import Penalty
from catopt.model.solution import Solution

_MANIFEST = "study.json"
_LEADING = ("data", "penalty", "method", "seed")
_TRAILING = ("outcome", "status", "solver", "refuted", "fitted_penalty", "error", "run")
# A solution this far below a bound, as a share of its objective, is beyond solvers' tolerances.
_REFUTES = 1e-6


class StoredRun(NamedTuple):
    key: str
    seed: int
    data: Label
    penalty: Label | None
    method: Label
    is_tuned: bool
    record: store.Record
    shows_penalty: bool  # False where it would tell no two methods apart

    def series(self, without: str | None = None) -> str:
        """The penalty and the method in words, as in a legend."""
        if self.penalty and self.method.text(without) == "solve":
            return self.penalty.text(without)
        if self.penalty is None or not self.shows_penalty:
            return self.method.text(without)
        return f"{self.penalty.text(without)}, {self.method.text(without)}"


def write_manifest(folder: Path, study: Study) -> None:
    places: dict[int, int] = {}
    labels: list[dict[str, Any]] = []

    def place(label: Label) -> int:
        if id(label) not in places:
            places[id(label)] = len(labels)
            crossed = {k: v if _is_plain(v) else show(v) for k, v in label.crossed.items()}
            labels.append({"name": label.name, "crossed": crossed})
        return places[id(label)]

    runs = [
        {
            "key": run.key,
            "seed": run.seed,
            "data": place(run.source.label),
            "penalty": run.plan and place(run.plan.label),
            "method": place(run.method.label),
            "is_tuned": bool(run.plan and run.plan.tune),
        }
        for run in study.runs
    ]
    about = {key: getattr(study, key) for key in ("name", "description", "quick", "timeout")}
    body = {**about, "report": study.report, "labels": labels, "runs": runs}
    storage.write_document(folder / _MANIFEST, "study", body)


def _is_plain(value: Any) -> bool:
    return isinstance(value, int | str) or (isinstance(value, float) and math.isfinite(value))


class Results:
    """What a study's folder holds. The study may be unfinished.

    Attributes:
        table: One row per run, as in `results.csv`. A run not yet done has the outcome "pending".
    """

    FILES = ("results.csv", "report.html", "tables.md", "tables.tex")

    def __init__(self, folder: storage.PathLike) -> None:
        self.folder = Path(folder)
        listed = storage.read_document(self.folder / _MANIFEST, "study", self._read_manifest)
        pending = {"outcome": "pending"}
        varied = len({run[3] and run[3].text() for run in listed}) > 1
        self._runs = [
            StoredRun._make(
                [*run, store.read_run(self.folder, run[0], self._timeout) or pending, varied]
            )
            for run in listed
        ]
        self.table = _tabulate(self._runs)

    def _read_manifest(self, stored: dict[str, Any]) -> list[tuple[Any, ...]]:
        self.name, self.description = str(stored["name"]), str(stored["description"])
        self.quick, self._timeout = bool(stored["quick"]), stored["timeout"]
        self._report = {key: stored["report"][key] for key in ("metrics", "against", "paths")}
        labels = [Label(label["name"], dict(label["crossed"])) for label in stored["labels"]]
        return [
            (
                str(run["key"]),
                int(run["seed"]),
                labels[run["data"]],
                None if run["penalty"] is None else labels[run["penalty"]],
                labels[run["method"]],
                bool(run["is_tuned"]),
            )
            for run in stored["runs"]
        ]

    def solution(self, run: str) -> Solution:
        """The fusion solution of the run with this key, from the table's column `run`."""
        record = next((stored.record for stored in self._runs if stored.key == run), {})
        if "solution" not in record:
            raise InputError(f"there is no run {run!r} with a stored solution")
        return store.unpack(record["solution"])

    def means(self, metrics: list[str] | None = None) -> pd.DataFrame:
        """The mean and standard error of each metric, over the seeds that finished."""
        present = [name for name in METRICS if name in self.table]
        for name in (name for name in metrics or () if name not in present):
            raise InputError(f"no run has the metric {name!r}: choose from {', '.join(present)}")
        groups = self.table.groupby(list(_LEADING[:3]), sort=False)
        return groups[metrics or present].agg(["mean", "sem"])

    def to_markdown(self) -> str:
        """The report's tables."""
        return "\n".join(table.markdown() for table in self._tables())

    def to_latex(self) -> str:
        """The report's tables, for the packages booktabs and longtable."""
        return "\n".join(table.latex() for table in self._tables())

    def write(self) -> None:
        """Write the `FILES` into the folder."""
        from catopt.data.files import csv_text
        from catopt.harness.report import render

        texts = (
            lambda: csv_text(self.table),
            lambda: render(self, self._runs, self._report),
            self.to_markdown,
            self.to_latex,
        )
        for name, text in zip(self.FILES, texts, strict=True):
            storage.write_text(self.folder / name, text())

    def _tables(self) -> list[Any]:
        from catopt.harness.summaries import summarise

        return list(summarise(self.table, self._runs, self._report["metrics"]).values())

    def __repr__(self) -> str:
        counts = self.table["outcome"].value_counts().items()
        return f"Results({self.name!r}: {', '.join(f'{n:,} {outcome}' for outcome, n in counts)})"


def _tabulate(runs: list[StoredRun]) -> pd.DataFrame:
    rows, same_rows = [], defaultdict(list)
    for run in runs:
        record = run.record
        sections = {"data": run.data, "penalty": run.penalty, "method": run.method}
        row: dict[str, Any] = {
            key: label.text() if label else "" for key, label in sections.items()
        }
        row["seed"] = run.seed
        for section, label in sections.items():
            for key, value in label.crossed.items() if label else ():
                row[_own_column(section, key)] = value
        row |= {_own_column("chosen", k): v for k, v in record.get("chosen", {}).items()}
        row |= record.get("metrics", {}) | {"run": run.key}
        row |= {
            key: record[key] for key in ("outcome", "status", "solver", "error") if key in record
        }
        rows.append(row)
        if "solution" in record:
            same_rows[row["data"], run.seed].append((row, record["solution"]))
    for group in same_rows.values():
        _compare([row for row, _ in group], [store.unpack(packed) for _, packed in group])
    table = pd.DataFrame(rows)
    settings = [name for name in table if name not in (*_LEADING, *METRICS, *_TRAILING)]
    measured = [name for name in METRICS if name in table]
    if "lower_bound" in table and "big_m" not in table:
        measured.insert(measured.index("net_gap") + 1, "big_m")
    return table.reindex(columns=[*_LEADING, *settings, *measured, *_TRAILING])


def _own_column(prefix: str, key: str) -> str:
    return f"{prefix}_{key}" if key in (*_LEADING, *METRICS, *_TRAILING) else key


def _compare(rows: list[dict[str, Any]], solutions: list[Solution]) -> None:
    """Set each run beside the best solution and bound that any run on the same rows reached."""
    for penalty in {solution.penalty for solution in solutions}:
        own = [(r, s) for r, s in zip(rows, solutions, strict=True) if s.penalty == penalty]
        for row, solution in own:
            # An estimator may have a problem of its own, with other columns or constraints.
            rivals = [other for other in solutions if _same_problem(other, solution)]
            best = min(_objective_under(penalty, other) for other in rivals)
            bounds = [r.get("unconditional_bound") for r, s in own if s in rivals]
            row["fitted_penalty"], row["best_known"] = repr(penalty), best
            row["gap_to_best"] = relative_gap(best, solution.objective)
            if proved := [bound for bound in bounds if bound is not None]:
                row["gap_to_bound"] = relative_gap(max(proved), solution.objective)
            if "lower_bound" in row:
                row["refuted"] = bool(best < row["lower_bound"] - _REFUTES * abs(best))


def _same_problem(one: Solution, other: Solution) -> bool:
    return (
        one.family == other.family
        and one.schema.names == other.schema.names
        and one.layout.parents.keys() == other.layout.parents.keys()
        and all(
            np.array_equal(getattr(one.layout, name), getattr(other.layout, name))
            for name in ("starts", "penalized", "pinned")
        )
    )


def _objective_under(penalty: Penalty, solution: Solution) -> float:
    """Re-score without the rows: a change of penalty changes the loss only by its scale."""
    if penalty == solution.penalty:
        return solution.objective
    loss = solution.loss
    if solution.family == "gaussian":
        loss *= penalty.squared_error_scale / solution.penalty.squared_error_scale
    return loss + penalty.value(solution.layout, solution.beta)
