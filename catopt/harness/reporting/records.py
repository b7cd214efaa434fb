"""The library's records, and how a method's runs stand against them."""

from typing import Any

import pandas as pd

from catopt.datasets import Instance
from catopt.exact.certificate import relative_gap
from catopt.harness.reporting.tables import Table
from catopt.numerals import number, percent

# A record must be beaten by this share of the objective, which is more than rounding.
_MARGIN = 1e-8
# Solvers' tolerances can move a bound by about this share.
_CONTRADICTS = 1e-6


def listing(instances: list[Instance]) -> Table:
    columns = ["Instance", "Class", "Family", "Rows", "Coefficients", "Objective", "Bound", "Gap"]
    rows = [
        [
            *(own.name, own.difficulty, own.family, f"{own.n_rows:,}", f"{own.n_coefficients:,}"),
            *(number(value, 10) for value in (own.objective, own.lower_bound)),
            percent(relative_gap(own.lower_bound, own.objective)),
        ]
        for own in instances
    ]
    return Table("The library", "Every bound is proved with no assumption.", columns, {"": rows}, 3)


def standings(table: pd.DataFrame, instances: list[Instance]) -> Table:
    """`table` has one run of each instance."""
    runs = table.reindex(
        columns=[*{*table, "objective", "unconditional_bound", "unchecked_bound", "seconds"}]
    ).set_index("data")
    rows, beaten = [], []
    for own in instances:
        run = runs.loc[own.name]
        if run["fitted_penalty"] != repr(own.penalty):  # its objective is of another problem
            run = run.mask(run.index.isin(["objective", "unconditional_bound"]))
        verdicts = _verdicts(run, own) if run["outcome"] == "ok" else [str(run["outcome"])]
        beaten += [f"{own.name} ({v[6:]})" for v in verdicts if v.startswith("beats")]
        figures = run["objective"], own.objective, run["unconditional_bound"], own.lower_bound
        cells = [*(number(value, 10) for value in figures), number(run["seconds"], 2)]
        rows.append([own.name, "; ".join(verdicts), *cells])
    note = f"Records beaten: {', '.join(beaten)}." if beaten else "No record was beaten."
    note += " Only a bound that assumes nothing can beat one."
    columns = ["Instance", "Verdict", "Objective", "Record", "Bound", "Record", "Seconds"]
    return Table("Against the records", note, columns, {"": rows}, n_text=2)


def _verdicts(run: Any, record: Instance) -> list[str]:
    objective, bound, size = run["objective"], run["unconditional_bound"], abs(record.objective)
    if objective < record.lower_bound - _CONTRADICTS * size:
        return ["CONTRADICTS the proved bound"]
    if (
        run[["unconditional_bound", "unchecked_bound"]] > record.objective + _CONTRADICTS * size
    ).any():
        return ["its bound is REFUTED by the best known solution"]
    if pd.isna(objective):
        found = ["no objective at this penalty"]
    elif objective < record.objective - _MARGIN * size:
        found = ["beats the objective"]
    elif objective <= record.objective + _MARGIN * size:
        found = ["ties"]
    else:
        found = [f"{percent(relative_gap(record.objective, objective))} above"]
    if bound > record.lower_bound + _MARGIN * size:
        found.append("beats the bound")
    elif run["unchecked_bound"] > record.lower_bound + _MARGIN * size:
        found.append("claims a higher bound, unchecked")
    return found
