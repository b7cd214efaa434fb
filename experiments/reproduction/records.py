"""A study's measured results beside the paper's, as the cells of a table."""

import math
import re
from collections.abc import Callable
from pathlib import Path

import pandas as pd

from catopt.numerals import ABSENT, mean_and_error, number, percent

HERE = Path(__file__).parent
Cell = Callable[[pd.Series], str]


def load(study: str) -> pd.DataFrame:
    """A row for each data set and series, with `paper`: {metric: the paper's record}."""
    rows = pd.read_csv(HERE / "measured" / f"{study}.csv", skiprows=1, dtype={"penalty": object})
    rows["penalty"] = rows["penalty"].fillna("")
    # A study compares either penalties, each fitted by descent, or methods.
    by_method = "closed" in rows
    rows["series"] = rows["method"].where(by_method | rows["penalty"].eq(""), rows["penalty"])
    papers: dict[tuple[str, str], dict] = {}
    if (path := HERE / "published" / f"{study}.csv").exists():
        for record in pd.read_csv(path, skiprows=1, dtype={"mean": str}).itertuples():
            papers.setdefault((record.data, record.series), {})[record.metric] = record
    keys = list(zip(rows["data"], rows["series"], strict=True))
    if unmatched := papers.keys() - set(keys):
        raise ValueError(f"{study}: no measurement for the paper's {sorted(unmatched)}")
    return rows.assign(paper=[papers.get(key, {}) for key in keys])


def distance(row: pd.Series, metric: str) -> float:
    """Ours less the paper's, in standard errors of that difference, beyond the paper's rounding."""
    paper, own = row["paper"][metric], row[f"{metric}_se"]
    # Where a paper gives no spread, its runs are taken to vary as ours do.
    theirs = own * math.sqrt(row["runs"] / paper.runs) if math.isnan(paper.se) else paper.se
    difference = row[metric] - float(paper.mean)
    beyond = max(abs(difference) - 0.5 * 10.0 ** -len(paper.mean.partition(".")[2]), 0)
    return math.copysign(beyond / (math.hypot(own, theirs) or 1e-12), difference)


def compared(metric: str) -> Cell:
    """Ours, then the paper's in brackets. Ours is bold if they are over two errors apart."""

    def cell(row: pd.Series) -> str:
        text = mean(metric)(row)
        if metric not in row["paper"]:
            return text
        mark = "**" * (abs(distance(row, metric)) > 2)
        return f"{mark}{text}{mark} ({row['paper'][metric].mean})"

    return cell


def mean(metric: str, as_percent: bool = False) -> Cell:
    return lambda row: mean_and_error(row[metric], row[f"{metric}_se"], as_percent)


def paired(metric: str) -> Cell:
    """A mean difference, which is bold if it is over two of its standard errors."""
    return lambda row: "{0}{1}{0}".format(
        "**" * bool(abs(row[metric]) > 2 * row[f"{metric}_se"]), mean(metric)(row)
    )


def share(metric: str) -> Cell:
    return lambda row: percent(row[metric], 2)


def rough(metric: str) -> Cell:
    return lambda row: number(row[metric], 2)


def count(metric: str) -> Cell:
    return lambda row: f"{round(row[metric] * row['runs'])} of {row['runs']}"


def published(metric: str) -> Cell:
    return lambda row: row["paper"][metric].mean if metric in row["paper"] else ABSENT


def settings(label: str) -> str:
    """ "q = 2, r2 = 100" from "clusterlearn (q=2, r2=100)"."""
    inside = re.search(r"\((.*)\)$", label)
    return inside[1].replace("=", " = ") if inside else label


def markdown(headings: list[str], lines: list[list[str]]) -> str:
    rule = ["---"] * len(headings)
    return "\n".join(f"| {' | '.join(cells)} |" for cells in [headings, rule, *lines])


def by_series(rows: pd.DataFrame, cells: dict[str, Cell]) -> str:
    """For one data set: a line for each series, and a column for each cell."""
    lines = [[r["series"], *(cell(r) for cell in cells.values())] for _, r in rows.iterrows()]
    return markdown(["Method", *cells], lines)


def by_data(rows: pd.DataFrame, heading: str, cells: dict[str, tuple[str, Cell]], name=settings):
    """A line for each data set. Each column is a cell of one series."""
    lines = []
    for data, own in rows.groupby("data", sort=False):
        series = own.set_index("series")
        lines.append([name(data), *(cell(series.loc[which]) for which, cell in cells.values())])
    return markdown([heading, *cells], lines)


def grid(rows: pd.DataFrame, down: str, across: str, cell: Cell, heading: str = "Method") -> str:
    """One cell for each pair of values of two columns."""
    cells = {(row[down], row[across]): cell(row) for _, row in rows.iterrows()}
    columns = rows[across].unique()
    lines = [[d, *(cells.get((d, a), ABSENT) for a in columns)] for d in rows[down].unique()]
    return markdown([heading, *columns], lines)
