"""The scores that chose a penalty."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from catopt.errors import InputError
from catopt.numerals import number
from catopt.plots import style

_MOST_NAMED = 8
# The view takes in this many of the chosen path's scores, within this share of their range.
_SCORES_IN_VIEW, _SHARE_IN_VIEW = 8, 0.05


def tuning(tuned: Any, *, ax: Axes | None = None) -> Axes:
    """The score of each candidate, with a star on the chosen one.

    A full grid of two parameters is a heat map. Anything else is a curve for each path, with the
    standard errors of the chosen path. The view is of the scores near the least, and worse ones
    run off its top.

    Parameters
    ----------
    tuned : fitted estimator or Tuning
        An estimator that tuned a parameter, or the result of `heuristics.tuning.tune`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    table = getattr(tuned, "tuning_results_", getattr(tuned, "table", None))
    if not isinstance(table, pd.DataFrame):
        raise InputError("there are no scores to plot: fit an estimator with a parameter to tune")
    measure = getattr(tuned, "tuning_measure_", None) or tuned.measure
    parameters = table.columns[1 : table.columns.get_loc("score")]
    varied = [name for name in parameters if table[name].nunique() > 1] or ["lam"]
    sizes = table[varied].nunique()
    ax = style.axes(ax)
    if len(varied) == 2 and sizes.min() > 3 and sizes.prod() == len(table):
        _grid(ax, table, varied[0], varied[1], measure)
    else:
        _curves(ax, table, varied, measure)
    return ax


def _grid(ax: Axes, table: pd.DataFrame, across: str, up: str, measure: str) -> None:
    scores = table.pivot(index=up, columns=across, values="score")
    # The colours are spent on the better scores, or the corners would take them all.
    top = float(np.nanquantile(scores, 0.6))
    image = ax.imshow(scores, origin="lower", aspect="auto", cmap="viridis_r", vmax=top)
    style.natural_ticks(ax.figure.colorbar(image, ax=ax, label=measure, extend="max").ax.yaxis)
    for axis, values in [(ax.xaxis, scores.columns), (ax.yaxis, scores.index)]:
        places = range(0, len(values), 1 + len(values) // 8)
        axis.set_ticks(places, [number(values[place], 2) for place in places])
    best = table[table["chosen"]].iloc[0]
    _star(ax, scores.columns.get_loc(best[across]), scores.index.get_loc(best[up]))
    ax.set(xlabel=across, ylabel=up)


def _curves(ax: Axes, table: pd.DataFrame, varied: list[str], measure: str) -> None:
    best = table[table["chosen"]].iloc[0]
    own = table[table["path"] == best["path"]]
    along = next((name for name in varied if own[name].nunique() > 1), varied[0])
    paths = dict(list(table.dropna(subset="score").groupby("path")))
    few, handles = len(paths) <= _MOST_NAMED, {}
    for place, (path, rows) in enumerate(paths.items()):
        is_chosen = path == best["path"]
        shade = style.colour(place) if few else style.colour(0) if is_chosen else style.GREY
        width = 1.8 if is_chosen else 0.9
        line = ax.plot(rows[along], rows["score"], color=shade, linewidth=width)[0]
        if is_chosen:
            low, high = rows["score"] - rows["score_se"], rows["score"] + rows["score_se"]
            ax.fill_between(rows[along], low, high, color=shade, alpha=0.15, linewidth=0)
        if len(paths) > 1 and (few or is_chosen):
            handles[_path_name(rows, [name for name in varied if name != along], along)] = line
    _star(ax, best[along], best["score"])
    style.legend(ax, handles)
    ax.set(xlabel=along, ylabel=measure, xscale=style.scale_for(table[along].tolist()))
    _zoom(ax, table, own, along)
    style.natural_ticks(ax.xaxis)
    style.natural_ticks(ax.yaxis)


def _zoom(ax: Axes, table: pd.DataFrame, own: pd.DataFrame, along: str) -> None:
    """The empty model's score would otherwise flatten all that decided the choice."""
    best, scores = own[own["chosen"]].iloc[0], np.unique(own["score"].dropna())
    least, error = table["score"].min(), np.nan_to_num(best["score_se"])
    top = min(scores[:_SCORES_IN_VIEW][-1], least + _SHARE_IN_VIEW * (scores[-1] - least))
    top = max(top, best["score"] + 3 * error)
    if not 1e-9 * abs(least) < top - least < np.inf:
        return
    ax.set_ylim(least - max(1.2 * error, 0.08 * (top - least)), top + 0.15 * (top - least))
    # One candidate further on each side shows where the curves leave.
    places, near = np.unique(table[along]), table.loc[table["score"] <= top, along]
    first, last = np.searchsorted(places, [near.min(), near.max()])
    if len(ends := places[max(first - 1, 0) : last + 2]) > 1:
        scale = ax.xaxis.get_transform()
        low, high = scale.transform(ends[[0, -1]])
        ax.set_xlim(*scale.inverted().transform(low + (high - low) * np.array([-0.04, 1.04])))


def _path_name(rows: pd.DataFrame, names: list[str], along: str) -> str:
    first = rows.iloc[0]
    # A parameter that changes along an automatic path is a fixed multiple of the leading one.
    return ", ".join(
        f"{name} = {number(first[name])}"
        if rows[name].nunique() == 1
        else f"{name} = {number(first[name] / first[along])}·{along}"
        for name in names
    )


def _star(ax: Axes, x: Any, y: Any) -> None:
    ax.plot(x, y, "*", color=style.colour(1), markersize=14, markeredgecolor="white", zorder=4)
