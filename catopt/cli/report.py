"""What `fit` and `certify` print about a solution."""

import textwrap
from pathlib import Path
from typing import Any

import pandas as pd

from catopt.cli import console
from catopt.data import labels
from catopt.data.files import Rows
from catopt.heuristics.tuning.stability import Stability
from catopt.heuristics.tuning.validation import Validation
from catopt.model.solution import Solution
from catopt.model.summary import Summary
from catopt.numerals import number

_LEVELS_SHOWN = 24
_BY_COLUMN = ("multipliers", "categorical", "ordered", "monotone", "interactions")


def describe(solution: Solution, rows: Rows) -> dict[str, Any]:
    """The data and the coefficients, for --json."""
    clusters = solution.table().to_dict("records")
    for cluster in clusters:
        cluster["levels"] = labels.to_json(tuple(cluster["levels"]))
    return {
        "objective": solution.objective,
        "loss": solution.loss,
        "converged": bool(solution.converged),
        "family": solution.family,
        "classes": labels.to_json(solution.classes),
        "target": rows.roles.target,
        "n_rows": len(rows.X),
        "n_dropped": len(rows.kept) - len(rows.X),
        "factors": {factor.name: len(factor.levels) for factor in solution.schema.factors},
        "numeric": list(solution.schema.numeric),
        "n_clusters": solution.n_clusters,
        "intercept": solution.intercept,
        "clusters": clusters,
    }


def describe_stability(found: Stability) -> dict[str, Any]:
    fit, columns = found.solution, ["stays", "low", "high"]
    by_level = {
        factor.name: {"levels": labels.to_json(factor.levels), "adjusted_rand": index}
        | found.levels(factor.name)[["effect", *columns]].to_dict("list")
        for factor, index in zip(fit.schema.factors, found.adjusted_rand, strict=True)
    }
    settings = {"n_draws": found.n_draws, "coverage": found.coverage}
    return settings | {"factors": by_level, "numeric": found.slopes.to_dict("index")}


def describe_validation(found: Validation) -> dict[str, Any]:
    names = ("deviance", "null_deviance", "deviance_explained")
    tables = {name: getattr(found, name).to_dict("records") for name in ("deciles", "clusters")}
    return (
        {name: getattr(found, name) for name in names} | {"total": found.total.to_dict()} | tables
    )


def table_text(table: pd.DataFrame) -> str:
    return table.rename(index=labels.printable).to_string(float_format=number) + "\n"


def print_solution(solution: Solution, rows: Rows, all_levels: bool) -> None:
    """Which columns were read as what, then one line per cluster."""
    print_facts(data_facts(solution, rows))
    print(f"\n{Summary(solution, None if all_levels else _LEVELS_SHOWN)}\n")


def data_facts(solution: Solution, rows: Rows) -> dict[str, str]:
    schema, dropped = solution.schema, len(rows.kept) - len(rows.X)
    target = f"{rows.roles.target} ({solution.family})"
    if solution.classes:
        target += ": log-odds of {1} against {0}".format(*map(labels.show, solution.classes))
    factors = [f"{factor.name} ({len(factor.levels):,} levels)" for factor in schema.factors]
    return {
        "Rows": f"{len(rows.X):,}" + (f" ({dropped:,} dropped)" if dropped else ""),
        "Target": target,
        "Factors": ", ".join(factors) or "none",
        "Numeric": ", ".join(map(str, schema.numeric)) or "none",
    }


def written(save: Path | None, page: Path | None) -> dict[str, str]:
    return {name: str(path) for name, path in (("Saved", save), ("Report", page)) if path}


def print_facts(facts: dict[str, str]) -> None:
    """Aligned names and values. Long values wrap on a terminal, and stay whole in a pipe."""
    indent = max(map(len, facts)) + 2
    width = max(console.out.width - indent, 20) if console.out.is_terminal else None
    for name, value in facts.items():
        text = labels.printable(value)
        lines = textwrap.wrap(text, width, break_on_hyphens=False) if width else [text]
        print(name.ljust(indent) + f"\n{' ' * indent}".join(lines))


def parameters_text(parameters: dict[str, Any]) -> str:
    """The summary and the facts about the data show those that are by column."""
    shown = {
        k: f"{v:.6g}" if isinstance(v, float) else v
        for k, v in parameters.items()
        if k not in _BY_COLUMN
    }
    return ", ".join(f"{name} = {value}" for name, value in shown.items() if value is not None)
