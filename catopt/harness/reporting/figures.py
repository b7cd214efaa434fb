"""The report's figures. A series, which is a method under a penalty, has one colour in them all."""

from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from types import SimpleNamespace
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from catopt import plots
from catopt.exact.certificate import TracePoint
from catopt.exact.goal import EXACT
from catopt.harness.describing.entries import show
from catopt.harness.metrics import GAPS, METRICS
from catopt.harness.reporting.stored import StoredRun
from catopt.harness.reporting.summaries import RESTS_ON_M
from catopt.pages.page import Picture, new_axes, picture
from catopt.plots import style

# Clocks do not resolve less, and a ratio needs a positive time.
_INSTANT = 1e-6


class Gallery:
    """`runs` are the rows of `table`."""

    def __init__(self, table: pd.DataFrame, runs: list[StoredRun]) -> None:
        self.table, self.runs = table.assign(series=[run.series() for run in runs]), runs
        self.series = {name: place for place, name in enumerate(self.table["series"].unique())}
        self.colours = style.colours(self.series, None)

    def trends(self, metrics: list[str], key: str) -> Iterator[Picture]:
        """Each metric against a crossed key: a figure for each data set, a line for each method."""
        runs = self.runs
        table = self.table.assign(
            panel=[run.data.text(without=key) for run in runs],
            line=[run.series(without=key) for run in runs],
            across=pd.Series([_value_of(run, key) for run in runs], self.table.index, dtype=object),
        ).dropna(subset="across")
        values = list(table["across"].unique())
        for panel, rows in table.groupby("panel", sort=False):
            if not (drawn := [name for name in metrics if rows[name].notna().any()]):
                continue
            wide = min(len(drawn), 2 if len(drawn) == 4 else 3)
            high = -(-len(drawn) // wide)
            figure = Figure((1.2 + 3.1 * wide, 0.2 + 2.7 * high), layout="constrained")
            handles: dict[str, Any] = {}
            for position, name in enumerate(drawn, 1):
                ax = style.axes(figure.add_subplot(high, wide, position))
                handles |= self._trend(ax, rows.dropna(subset=name), name, values)
                ax.set_xlabel(style.plain(key))
            style.legend_below(figure, handles)
            caption = f"{panel}: means and standard errors."
            if RESTS_ON_M & set(drawn) and rows["big_m"].notna().any():
                caption += " Some of these bounds assume an M: see the table of gaps."
            yield self._picture(caption, figure, "y", rows["data"])

    def _trend(
        self, ax: Axes, rows: pd.DataFrame, metric: str, values: list[Any]
    ) -> dict[Any, Any]:
        is_numeric = all(type(value) in (int, float) for value in values)
        places = {value: value if is_numeric else place for place, value in enumerate(values)}
        handles, heights = {}, []
        noise = style.LEAST_GAP if metric in GAPS else EXACT * rows[metric].abs().max()
        for line, own in rows.groupby("line", sort=False):
            means = own[metric].groupby(own["across"].map(places)).agg(["mean", "sem"])
            mean = style.denoised(means["mean"], noise)
            # Where one seed alone is not zero, the mean less its error is zero but for rounding.
            low, high = (style.denoised(mean + sign * means["sem"], noise) for sign in (-1, 1))
            series = own["series"].iloc[0]
            look: dict[str, Any] = {"color": self.colours[series], "label": series}
            ax.vlines(means.index, low, high, **look)
            marker = style.marker(self.series[series])
            handles[line] = ax.plot(means.index, mean, marker=marker, markersize=4, **look)[0]
            heights += mean.tolist()
        ax.set(ylabel=METRICS[metric], yscale=style.scale_for(heights))
        style.natural_ticks(ax.yaxis, metric in GAPS)
        if is_numeric:
            ax.set_xscale(style.scale_for(values))
            style.natural_ticks(ax.xaxis)
        else:
            style.name_ticks(ax, range(len(values)), map(show, values))
        return handles

    def gaps(self) -> Iterator[Picture]:
        """The traces of each problem, at its first seed that has any."""
        problems: dict[Any, dict[int, dict[str, Any]]] = defaultdict(lambda: defaultdict(dict))
        for run, refuted in zip(self.runs, self.table["refuted"].eq(True), strict=True):
            if run.record.get("trace") and run.penalty:
                problems[run.data.text(), run.penalty.text()][run.seed][run.series()] = (
                    SimpleNamespace(
                        trace=[TracePoint(*point) for point in run.record["trace"]],
                        status="REFUTED" if refuted else run.record.get("status"),
                    )
                )
        for (data, penalty), seeds in problems.items():
            seed, traces = next(iter(seeds.items()))
            ax = plots.bounds_over_time(traces, colors=self.colours, ax=new_axes())
            yield self._picture(f"{data}; {penalty}; seed {seed}.", ax, "y", [data])

    def profiles(self) -> Iterator[Picture]:
        """Performance profiles. A run that failed never solves its problem."""
        table, found = self.table, {}
        has_objective = (table["penalty"] != "") & table["fitted_penalty"].notna()
        is_certified = has_objective & table["status"].notna()

        def peers(marked: pd.Series) -> Any:
            """For each penalty, its marked runs and the failed ones of the same series."""
            same = table["series"].isin(table.loc[marked, "series"])
            return table[marked | (same & (table["outcome"] != "ok"))].groupby(
                "penalty", sort=False
            )

        gaps = table.get("gap_to_best", pd.Series(index=table.index, dtype=float))
        for penalty, rows in peers(has_objective & gaps.notna()):
            # Over the best at the run's own penalty, since tuned runs may have chosen others.
            ratios = 1 / (1 - gaps[rows.index])
            found[f"Objective on the same rows, under {penalty}."] = _costs(rows, ratios)
        races = {}
        for penalty, rows in peers(is_certified):
            caption = f"Time to close the gap, under {penalty}."
            if rows["big_m"].notna().any():
                caption += " Some of these bounds assume an M: see the table of gaps."
            seconds = rows["seconds_to_close"].clip(lower=_INSTANT)
            races[caption] = _costs(rows, seconds.where(rows["refuted"].ne(True)))
        if "seconds" in table and not any(frame.shape[1] > 1 for frame in races.values()):
            seconds = table["seconds"].clip(lower=_INSTANT)
            races["Time to finish, for the same rows."] = _costs(table, seconds)
        for caption, frame in (found | races).items():
            if len(frame) and frame.shape[1] > 1:
                ax = plots.performance_profile(frame, colors=self.colours, ax=new_axes())
                yield self._picture(f"{caption} All data sets.", ax, "x", [])

    def paths(self) -> Iterator[Picture]:
        """The first stored path of each method on each data set, coloured by the true clusters."""
        first: dict[str, StoredRun] = {}
        for run in self.runs:
            if run.record.get("path"):
                first.setdefault(f"{run.data.text()}; {run.series()}", run)
        for name, run in first.items():
            path = run.record["path"]
            keys = [path[key] for key in ("columns", "levels") if key in path]
            frame = pd.DataFrame(path["coef"], path["lam"], pd.MultiIndex.from_arrays(keys))
            ax = plots.coefficient_paths(frame, groups=path["truth"], ax=new_axes())
            yield self._picture(f"{name}; seed {run.seed}.", ax, "x", [run.data.text()])

    def _picture(self, caption: str, drawn: Figure | Axes, axis: str, data: Any) -> Picture:
        rescale = partial(_rescale, axis)
        return picture(caption, drawn, rescale, self.series, tuple(dict.fromkeys(data)))


def _rescale(name: str, figure: Figure, scale: str) -> None:
    """Put the axis `name` of each plot on this scale, unless a logarithm would hide a point."""
    for ax in figure.axes:
        axis = getattr(ax, f"{name}axis")
        values = (value for line in ax.lines for value in getattr(line, f"get_{name}data")())
        if scale != axis.get_scale() and (scale == "linear" or not any(v <= 0 for v in values)):
            as_percent = axis.get_major_formatter()(1, 0).endswith("%")
            ax.set(**{f"{name}scale": scale})
            ax.autoscale(axis=name)  # type: ignore[arg-type]
            style.natural_ticks(axis, as_percent)


def _value_of(run: StoredRun, key: str) -> Any:
    labels = (label for label in (run.data, run.penalty, run.method) if label)
    return next((label.crossed[key] for label in labels if key in label.crossed), None)


def _costs(rows: pd.DataFrame, values: pd.Series) -> pd.DataFrame:
    """Problems × series. Those compete only on the problems that all of them were given."""
    problem = ["data", "seed"]
    wide = rows.assign(cost=values).pivot(index=problem, columns="series", values="cost")
    given = rows.groupby(problem).size().reindex(wide.index) == wide.shape[1]
    return wide.loc[given, rows["series"].unique()]
