"""The report's figures. A series, which is a method under a penalty, has one colour in them all."""

import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from catopt import plots
from catopt.data import storage
from catopt.exact.certificate import TracePoint
from catopt.exact.goal import EXACT
from catopt.harness.describing.entries import show
from catopt.harness.metrics import GAPS, SHARES, heading
from catopt.harness.reporting.stored import StoredRun
from catopt.harness.reporting.summaries import RESTS_ON_M
from catopt.pages.page import Picture, new_axes, picture
from catopt.plots import style

# Clocks do not resolve less, and a ratio needs a positive time.
_INSTANT = 1e-6


class Drawn(NamedTuple):
    caption: str
    figure: Figure
    axis: str  # the one whose scale a reader of the report may change
    data: Iterable[str]  # the data sets that it is about, or none if it is about all


class Gallery:
    """`runs` are the rows of `table`."""

    def __init__(self, table: pd.DataFrame, runs: list[StoredRun]) -> None:
        self.table, self.runs = table.assign(series=[run.series() for run in runs]), runs
        self.series = {name: place for place, name in enumerate(self.table["series"].unique())}
        self.colours = style.colours(self.series, None)

    def by_kind(
        self, metrics: list[str], against: list[str], paths: bool
    ) -> dict[str, Iterator[Drawn]]:
        return {
            "against": self.trends(metrics, against) if against else iter(()),
            "paths": self.paths() if paths else iter(()),
            "gap": self.gaps(),
            "profile": self.profiles(),
        }

    def trends(self, metrics: list[str], keys: list[str]) -> Iterator[Drawn]:
        """Each metric against a crossed key: a figure for each data set, a line for each method.

        A second key has a column of plots for each of its values.
        """
        runs, key = self.runs, keys[0]
        table = self.table.assign(
            panel=[run.data.text(keys) for run in runs],
            line=[run.series(keys) for run in runs],
            across=pd.Series([run.value_of(key) for run in runs], self.table.index, dtype=object),
            facet=[run.setting(keys[1:]) for run in runs],
        ).dropna(subset="across")
        table["first"] = table.groupby("line")["series"].transform("first")  # it sets the colour
        values = list(table["across"].unique())
        for panel, rows in table.groupby("panel", sort=False):
            if not (drawn := [name for name in metrics if rows[name].notna().any()]):
                continue
            # A run that the second key does not cross belongs in every column.
            facets = [facet for facet in rows["facet"].unique() if facet] or [""]
            wide = len(facets) if any(facets) else min(len(drawn), 2 if len(drawn) == 4 else 3)
            high = -(-len(drawn) * len(facets) // wide)
            figure = Figure((1.2 + 3.1 * wide, 0.2 + 2.7 * high), layout="constrained")
            handles: dict[str, Any] = {}
            for name in drawn:
                axes: list[Axes] = []
                for facet in facets:
                    place = high, wide, len(figure.axes) + 1
                    ax = figure.add_subplot(*place, sharey=axes[0] if axes else None)
                    own = rows[rows["facet"].isin([facet, ""])].dropna(subset=name)
                    handles |= self._trend(style.axes(ax), own, name, values)
                    ax.set(xlabel=style.plain(key), title=style.plain(facet))
                    axes.append(ax)
                heights = [
                    y for ax in axes for line in ax.lines for y in np.ravel(line.get_ydata())
                ]
                axes[0].set(ylabel=style.plain(heading(name)), yscale=style.scale_for(heights))
                style.natural_ticks(axes[0].yaxis, name in GAPS + SHARES)
            style.legend_below(figure, handles)
            caption = f"{panel}: means and standard errors."
            if RESTS_ON_M & set(drawn) and rows["big_m"].notna().any():
                caption += " Some of these bounds assume an M: see the table of gaps."
            yield Drawn(caption, figure, "y", rows["data"])

    def _trend(
        self, ax: Axes, rows: pd.DataFrame, metric: str, values: list[Any]
    ) -> dict[Any, Any]:
        is_numeric = all(type(value) in (int, float) for value in values)
        places = {value: value if is_numeric else place for place, value in enumerate(values)}
        handles = {}
        noise = style.LEAST_GAP if metric in GAPS else EXACT * rows[metric].abs().max()
        for line, own in rows.groupby("line", sort=False):
            means = own[metric].groupby(own["across"].map(places)).agg(["mean", "sem"])
            mean = style.denoised(means["mean"], noise)
            # Where one seed alone is not zero, the mean less its error is zero but for rounding.
            low, high = (style.denoised(mean + sign * means["sem"], noise) for sign in (-1, 1))
            series = own["first"].iloc[0]
            look: dict[str, Any] = {"color": self.colours[series], "label": series}
            ax.vlines(means.index, low, high, **look)
            marker = style.marker(self.series[series])
            handles[line] = ax.plot(means.index, mean, marker=marker, markersize=4, **look)[0]
        if is_numeric:
            ax.set_xscale(style.scale_for(values))
            style.natural_ticks(ax.xaxis)
        else:
            style.name_ticks(ax, range(len(values)), map(show, values))
        return handles

    def gaps(self) -> Iterator[Drawn]:
        """The traces of each problem, at its first seed that has any."""
        problems: dict[Any, dict[int, dict[str, Any]]] = defaultdict(lambda: defaultdict(dict))
        for run, refuted in zip(self.runs, self.table["refuted"].eq(True), strict=True):
            if run.record.get("trace") and run.penalty:
                problems[run.data.text(), run.penalty.text()][run.seed][run.series()] = (
                    SimpleNamespace(
                        trace=[TracePoint(*point) for point in run.record["trace"]],
                        status="REFUTED" if refuted else run.record.get("status"),
                        assumes=run.record.get("assumes"),
                    )
                )
        for (data, penalty), seeds in problems.items():
            seed, traces = next(iter(seeds.items()))
            ax = plots.bounds_over_time(traces, colors=self.colours, ax=new_axes())
            yield Drawn(f"{data}; {penalty}; seed {seed}.", _figure_of(ax), "y", [data])

    def profiles(self) -> Iterator[Drawn]:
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
                yield Drawn(f"{caption} All data sets.", _figure_of(ax), "x", [])

    def paths(self) -> Iterator[Drawn]:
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
            yield Drawn(f"{name}; seed {run.seed}.", _figure_of(ax), "x", [run.data.text()])

    def picture(self, drawn: Drawn) -> Picture:
        """For the report. This changes the figure's scales."""
        rescale, data = partial(_rescale, drawn.axis), tuple(dict.fromkeys(drawn.data))
        return picture(drawn.caption, drawn.figure, rescale, self.series, data)


def save(figure: Figure, stem: Path) -> None:
    """As PDF and SVG, with text that stays text, and in fonts that publishers take."""
    look: Any = {"pdf.fonttype": 42, "svg.fonttype": "none", "text.usetex": False}
    with matplotlib.rc_context(look), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        for kind, date in ("pdf", "CreationDate"), ("svg", "Date"):
            with storage.atomic_path(stem.with_suffix(f".{kind}")) as temporary:
                figure.savefig(temporary, format=kind, metadata={date: None})


def _figure_of(ax: Axes) -> Figure:
    assert isinstance(ax.figure, Figure)
    return ax.figure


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


def _costs(rows: pd.DataFrame, values: pd.Series) -> pd.DataFrame:
    """Problems × series. Those compete only on the problems that all of them were given."""
    problem = ["data", "seed"]
    wide = rows.assign(cost=values).pivot(index=problem, columns="series", values="cost")
    given = rows.groupby(problem).size().reindex(wide.index) == wide.shape[1]
    return wide.loc[given, rows["series"].unique()]
