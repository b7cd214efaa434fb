"""The report's figures. They use no pyplot, so they need no display and leave no state."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from catopt import plots
from catopt.exact.certificate import TracePoint
from catopt.harness.describing.entries import show
from catopt.harness.metrics import METRICS
from catopt.harness.reporting.stored import StoredRun
from catopt.harness.reporting.summaries import RESTS_ON_M, comparable
from catopt.plots import style

#: Each figure with its caption.
Figures = Iterator[tuple[str, Figure]]
MOST_FIGURES = 12
# Clocks do not resolve less, and a ratio needs a positive time.
_INSTANT = 1e-6


def trends(table: pd.DataFrame, runs: list[StoredRun], metrics: list[str], key: str) -> Figures:
    """Each metric against a crossed key: a figure for each data set, a line for each method."""
    table = table.assign(
        panel=[run.data.text(without=key) for run in runs],
        series=[run.series(without=key) for run in runs],
        across=pd.Series([_value_of(run, key) for run in runs], table.index, dtype=object),
    ).dropna(subset="across")
    numbers = {name: number for number, name in enumerate(table["series"].unique())}
    values = list(table["across"].unique())
    is_numeric = all(type(value) in (int, float) for value in values)
    places = {value: value if is_numeric else place for place, value in enumerate(values)}
    for panel, rows in table.groupby("panel", sort=False):
        if not (drawn := [name for name in metrics if rows[name].notna().any()]):
            continue
        wide = min(len(drawn), 2 if len(drawn) == 4 else 3)
        high = -(-len(drawn) // wide)
        figure, handles = _figure(1.2 + 3.1 * wide, 0.2 + 2.7 * high), {}
        for position, name in enumerate(drawn, 1):
            ax = style.axes(figure.add_subplot(high, wide, position))
            known = rows.dropna(subset=name)
            groups = known[name].groupby([known["series"], known["across"].map(places)])
            means = groups.agg(["mean", "sem"])
            for series in known["series"].unique():
                line, number = means.loc[series], numbers[series]
                look: dict[str, Any] = {
                    "color": style.colour(number),
                    "marker": style.marker(number),
                    "ms": 4,
                }
                handles[series] = ax.errorbar(line.index, line["mean"], line["sem"], **look)
            ax.set(xlabel=style.plain(key), ylabel=METRICS[name])
            ax.set_yscale(style.scale_for(means["mean"].tolist()))
            if is_numeric:
                ax.set_xscale(style.scale_for(values))
            else:
                ax.set_xticks(range(len(values)), [style.plain(show(v), 16) for v in values])
        across = max(1, min(4, 30 * wide // (8 + max(map(len, handles)))))
        figure.set_figheight(figure.get_figheight() + 0.21 * -(-len(handles) // across))
        style.legend(figure, handles, loc="outside lower center", ncols=across)
        caption = f"{panel}: means and standard errors."
        if RESTS_ON_M & set(drawn) and rows["big_m"].notna().any():
            caption += " Some of these bounds assume an M: see the table of gaps."
        yield caption, figure


def _value_of(run: StoredRun, key: str) -> Any:
    labels = (label for label in (run.data, run.penalty, run.method) if label)
    return next((label.crossed[key] for label in labels if key in label.crossed), None)


def bounds(runs: list[StoredRun]) -> Figures:
    """The traces of each problem, at its first seed that has any."""
    problems: dict[str, dict[int, dict[str, Any]]] = defaultdict(lambda: defaultdict(dict))
    for run in runs:
        if run.record.get("trace") and run.penalty:
            trace = [TracePoint(*point) for point in run.record["trace"]]
            problems[f"{run.data.text()}; {run.penalty.text()}"][run.seed][run.method.text()] = (
                trace
            )
    for name, seeds in problems.items():
        seed, traces = next(iter(seeds.items()))
        yield f"{name}; seed {seed}.", _whole(plots.bounds_over_time(traces, ax=_axes()))


def profiles(table: pd.DataFrame, runs: list[StoredRun]) -> Figures:
    """Performance profiles. A run that failed never solves its problem."""
    table = table.assign(series=[run.series() for run in runs])
    is_comparable = comparable(table, runs)

    def costs(rows: pd.DataFrame, values: pd.Series, by: str) -> pd.DataFrame:
        problem = ["data", "seed", "penalty"] if by == "method" else ["data", "seed"]
        wide = rows.assign(cost=values).pivot(index=problem, columns=by, values="cost")
        # Methods compete only on the problems that all of them were given.
        given = rows.groupby(problem).size().reindex(wide.index) == wide.shape[1]
        return wide.loc[given, rows[by].unique()]

    def peers(marked: pd.Series) -> pd.DataFrame:
        """The marked runs, and the failed ones of the same methods."""
        same = table["method"].isin(table.loc[marked, "method"]) & (table["penalty"] != "")
        return table[marked | (same & (table["outcome"] != "ok"))]

    found = {}
    if is_comparable.any():
        rows = peers(is_comparable & (table["objective"] > 0))
        found["Objective, for the same rows and penalty."] = costs(
            rows, rows["objective"], "method"
        )
    if (is_certified := is_comparable & table["status"].notna()).any():
        rows = peers(is_certified)
        proved = rows["status"].eq("optimal") & rows["refuted"].ne(True)
        caption = "Time to prove optimality."
        if rows["big_m"].notna().any():
            caption += " Some of these proofs assume an M: see the table of gaps."
        found[caption] = costs(rows, rows["seconds"].clip(lower=_INSTANT).where(proved), "method")
    if "seconds" in table and not any(frame.shape[1] > 1 for frame in list(found.values())[1:]):
        seconds = table["seconds"].clip(lower=_INSTANT)
        found["Time to finish, for the same rows."] = costs(table, seconds, "series")
    for caption, frame in found.items():
        if len(frame) and frame.shape[1] > 1:
            yield caption, _whole(plots.performance_profile(frame, ax=_axes()))


def paths(runs: list[StoredRun]) -> Figures:
    """The first stored path of each method on each data set, coloured by the true clusters."""
    first: dict[str, StoredRun] = {}
    for run in runs:
        if run.record.get("path"):
            first.setdefault(f"{run.data.text()}; {run.series()}", run)
    for name, run in first.items():
        path = run.record["path"]
        frame = pd.DataFrame(path["coef"], path["lam"], path["columns"])
        ax = plots.coefficient_paths(frame, groups=path["truth"], ax=_axes())
        yield f"{name}; seed {run.seed}.", _whole(ax)


def _figure(width: float, height: float) -> Figure:
    return Figure((width, height), layout="constrained")


def _axes() -> Axes:
    return _figure(5.2, 3.4).add_subplot()


def _whole(ax: Axes) -> Figure:
    assert isinstance(ax.figure, Figure)
    return ax.figure
