"""The table of runs, with the comparisons that need several of them."""

from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd

from catopt.exact.certificate import relative_gap
from catopt.exact.goal import EXACT
from catopt.harness import store
from catopt.harness.metrics import GAPS, METRICS
from catopt.harness.reporting.stored import StoredRun
from catopt.model.objective import repriced
from catopt.model.penalties import Penalty
from catopt.model.solution import Solution

LEADING = ("data", "penalty", "method", "seed")
_TRAILING = ("outcome", "status", "solver", "refuted", "fitted_penalty", "error", "run")
_OF_SOME_CERTIFICATES = ("lower_bound", "cluster_gap", "big_m", "nodes", "seconds_to_close")
# A solution this far below a bound, as a share of its objective, is beyond solvers' tolerances.
_REFUTES = 1e-6


def tabulate(runs: list[StoredRun]) -> pd.DataFrame:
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
        if "solution" in run.reference:  # it takes part in the comparison, but has no row
            unlisted = run.reference["metrics"] | {"run": run.reference["key"]}
            same_rows[row["data"], run.seed].append((unlisted, run.reference["solution"]))
    for group in same_rows.values():
        _compare([row for row, _ in group], [store.unpack(packed) for _, packed in group])
    table = pd.DataFrame(rows)
    for name in table.columns.intersection(GAPS):  # rounding is no gap
        table[name] = table[name].mask(table[name] <= EXACT, 0.0)
    if "cluster_gap" in table:
        table.loc[table["net_gap"].eq(0) & table["cluster_gap"].notna(), "cluster_gap"] = 0.0
    settings = [name for name in table if name not in (*LEADING, *METRICS, *_TRAILING)]
    measured = [name for name in METRICS if name in table]
    if "net_gap" in table:  # these are empty if no run has one
        measured = [name for name in METRICS if name in (*measured, *_OF_SOME_CERTIFICATES)]
    return table.reindex(columns=[*LEADING, *settings, *measured, *_TRAILING])


def _own_column(prefix: str, key: str) -> str:
    return f"{prefix}_{key}" if key in (*LEADING, *METRICS, *_TRAILING) else key


def _compare(rows: list[dict[str, Any]], solutions: list[Solution]) -> None:
    """Set each run beside the best solution and bound that any run on the same rows reached."""
    for penalty in {solution.penalty for solution in solutions}:
        own = [(r, s) for r, s in zip(rows, solutions, strict=True) if s.penalty == penalty]
        for row, solution in own:
            # An estimator may have a problem of its own, with other columns or constraints.
            rivals = [other for other in solutions if _same_problem(other, solution)]
            best = min(_objective_under(penalty, other) for other in rivals)
            peers = [r for r, s in own if s in rivals]
            bounds = [r.get("unconditional_bound") for r in peers]
            row["fitted_penalty"], row["best_known"] = repr(penalty), best
            # Fits at other penalties are no yardstick: alone at its own, a run would always win.
            has_yardstick = any(r["run"] != row["run"] or "lower_bound" in r for r in peers)
            row["gap_to_best"] = relative_gap(best, solution.objective) if has_yardstick else np.nan
            if proved := [bound for bound in bounds if bound is not None]:
                row["gap_to_bound"] = relative_gap(max(proved), solution.objective)
            # A bound that some run's solution refutes had too small an M.
            assumed = [r["lower_bound"] for r in peers if "big_m" in r]
            if assumed := [bound for bound in assumed if bound <= best + _REFUTES * abs(best)]:
                row["gap_to_bound_given_m"] = relative_gap(
                    max(assumed + proved), solution.objective
                )
            if "lower_bound" in row:
                row["refuted"] = bool(best < row["lower_bound"] - _REFUTES * abs(best))


def _same_problem(one: Solution, other: Solution) -> bool:
    return (
        one.family == other.family
        and one.schema.names == other.schema.names
        and one.layout.parents.keys() == other.layout.parents.keys()
        and one.layout.shapes == other.layout.shapes
        and all(
            one.schema.factors[factor].levels == other.schema.factors[factor].levels
            for factor, shape in one.layout.shapes.items()
            if shape.is_ordered
        )
        and all(
            np.array_equal(getattr(one.layout, name), getattr(other.layout, name))
            for name in ("starts", "penalized", "pinned")
        )
    )


def _objective_under(penalty: Penalty, solution: Solution) -> float:
    return (solution if penalty == solution.penalty else repriced(solution, penalty)).objective
