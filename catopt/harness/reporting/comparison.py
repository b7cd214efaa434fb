"""The table of runs, with the comparisons that need several of them."""

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from catopt.exact.certificate import TracePoint, relative_gap
from catopt.exact.goal import CLOSED, EXACT
from catopt.exact.measures import primal_integral
from catopt.harness import store
from catopt.harness.metrics import GAPS, METRICS
from catopt.harness.reporting.stored import StoredRun
from catopt.model.objective import repriced
from catopt.model.penalties import Penalty
from catopt.model.solution import Solution

LEADING = ("data", "penalty", "method", "seed")
_TRAILING = ("outcome", "status", "solver", "assumes", "refuted", "fitted_penalty", "error", "run")
_OF_SOME_CERTIFICATES = ("lower_bound", "cluster_gap", "big_m", "nodes", "seconds_to_close")
# A solution this far below a bound, as a share of its objective, is beyond solvers' tolerances.
_REFUTES = 1e-6
# And one this near the optimum, as a share of the part that can vary, is the optimum.
_HITS = 1e-7


def tabulate(runs: list[StoredRun]) -> pd.DataFrame:
    rows, same_rows, own = [], defaultdict(list), own_metrics(runs)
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
        row |= {own[name]: value for name, value in record.get("own_metrics", {}).items()}
        row |= {key: record[key] for key in _TRAILING if record.get(key) is not None}
        rows.append(row)
        if "solution" in record:
            same_rows[row["data"], run.seed].append((row, record))
        if "solution" in run.reference:  # it takes part in the comparison, but has no row
            unlisted = run.reference["metrics"] | {"run": run.reference["key"]}
            same_rows[row["data"], run.seed].append((unlisted, run.reference))
    for group in same_rows.values():
        _compare([_Entry(*pair, store.unpack(pair[1]["solution"])) for pair in group])
    for row in (row for row in rows if "status" in row):
        row["closed"] = float(row["status"] in CLOSED and not row.get("refuted"))
    table = pd.DataFrame(rows)
    for name in table.columns.intersection(GAPS):  # rounding is no gap
        table[name] = table[name].mask(table[name] <= EXACT, 0.0)
    if "cluster_gap" in table:
        table.loc[table["net_gap"].eq(0) & table["cluster_gap"].notna(), "cluster_gap"] = 0.0
    others = {*LEADING, *METRICS, *own.values(), *_TRAILING}
    settings = [name for name in table if name not in others]
    measured = [name for name in METRICS if name in table]
    if "net_gap" in table:  # these are empty if no run has one
        measured = [name for name in METRICS if name in (*measured, *_OF_SOME_CERTIFICATES)]
    return table.reindex(columns=[*LEADING, *settings, *measured, *own.values(), *_TRAILING])


def own_metrics(runs: list[StoredRun]) -> dict[str, str]:
    """The column of each metric that functions gave. It never takes the name of another."""
    taken = {*LEADING, *METRICS, *_TRAILING}
    for run in runs:
        for label in filter(None, [run.data, run.penalty, run.method]):
            taken |= label.crossed.keys()
        taken |= run.record.get("chosen", {}).keys()
    names = (name for run in runs for name in run.record.get("own_metrics", ()))
    return {name: f"own_{name}" if name in taken else name for name in names}


def _own_column(prefix: str, key: str) -> str:
    return f"{prefix}_{key}" if key in (*LEADING, *METRICS, *_TRAILING) else key


class _Entry(NamedTuple):
    row: dict[str, Any]
    record: store.Record
    solution: Solution


def _compare(entries: list[_Entry]) -> None:
    """Set each run beside the best solution and bound that any run on the same rows reached."""
    for own in entries:
        row, solution, penalty = own.row, own.solution, own.solution.penalty
        # An estimator may have a problem of its own, with other columns or constraints.
        rivals = [other for other in entries if _same_problem(other.solution, solution)]
        best = min(_objective_under(penalty, other.solution) for other in rivals)
        peers = [other for other in rivals if other.solution.penalty == penalty]
        row["fitted_penalty"], row["best_known"] = repr(penalty), best
        # Fits at other penalties are no yardstick: alone at its own, a run would always win.
        has_yardstick = any(r["run"] != row["run"] or "lower_bound" in r for r, *_ in peers)
        row["gap_to_best"] = relative_gap(best, solution.objective) if has_yardstick else np.nan
        _against_bounds(own, peers, best)
        _against_best(own, best)


def _against_bounds(own: _Entry, peers: list[_Entry], best: float) -> None:
    """A bound that rests on a formulation, or that a function gave, serves no other run."""
    row, solution, ceiling = own.row, own.solution, best + _REFUTES * abs(best)
    proved = [r["unconditional_bound"] for r, *_ in peers if "unconditional_bound" in r]
    if proved:
        row["gap_to_bound"] = relative_gap(max(proved), solution.objective)
    # A bound that some run's solution refutes had too small an M.
    sound = [
        peer
        for peer in peers
        if peer.row.get("lower_bound", np.inf) <= ceiling and not peer.record.get("assumes")
    ]
    if assumed := [r["lower_bound"] for r, *_ in sound if "big_m" in r]:
        row["gap_to_bound_given_m"] = relative_gap(max(assumed + proved), solution.objective)
    if any(peer.record["status"] in CLOSED for peer in sound):
        floor = solution.penalty.floor(solution.layout)
        row["hit_optimum"] = float(relative_gap(best, solution.objective, floor) <= _HITS)


def _against_best(own: _Entry, best: float) -> None:
    row, record, solution = own
    if record.get("is_constrained"):  # a `MipResult` bounds a model that others need not keep to
        return
    if (bound := row.get("lower_bound", row.get("unchecked_bound"))) is not None:
        row["refuted"] = bool(best < bound - _REFUTES * abs(best))
    if "root_bound" in row:
        floor = solution.penalty.floor(solution.layout)
        row["root_gap"] = relative_gap(row["root_bound"], best, floor)
    if trace := [TracePoint(*point) for point in record.get("trace", ())]:
        row["primal_integral"] = primal_integral(trace, best, trace[-1].seconds)


def _same_problem(one: Solution, other: Solution) -> bool:
    return (
        one.family == other.family
        and one.schema.names == other.schema.names
        and [(f.views, f.special) for f in one.schema.factors]
        == [(f.views, f.special) for f in other.schema.factors]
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
