"""Performance profiles (Dolan and Moré, 2002)."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from catopt.errors import InputError
from catopt.plots import style


def performance_profile(
    costs: pd.DataFrame, *, colors: Mapping[Any, Any] | None = None, ax: Axes | None = None
) -> Axes:
    """For each method, the share of problems that it solves within a factor of the least cost.

    Parameters
    ----------
    costs : DataFrame
        A row for each problem and a column for each method, of positive costs such as seconds. A
        missing or infinite cost means that the method did not solve the problem.
    colors : mapping, optional
        {method: colour}, so that a method keeps its colour from one figure to the next.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    if costs.empty or (costs <= 0).any(axis=None):
        raise InputError("costs must be a frame of positive numbers, with at least one row")
    costs = costs.astype(float).replace(np.inf, np.nan)
    ratios = costs.div(costs.min(axis="columns"), axis="index")
    largest = float(ratios.fillna(1).max(axis=None))
    end = max(largest**1.08, 1.0001)
    ax, handles = style.axes(ax), {}
    shades = style.colours(ratios, colors)
    for number, (name, column) in enumerate(ratios.items()):
        steps = np.r_[1, np.sort(column.dropna()), end]
        # Costs that differ only by rounding are ties.
        shares = np.searchsorted(steps[1:-1], steps * (1 + 1e-9), "right") / len(column)
        # A colour that comes round again gets other dashes.
        dashes = ("-", "--", "-.", ":")[(number + number // len(style.COLOURS)) % 4]
        drawn = ax.step(steps, shares, dashes, where="post", color=shades[name], label=str(name))
        handles[name] = drawn[0]
    ax.set(xscale=style.scale_for([1, end]), xlim=(1, end), ylim=(-0.03, 1.03))
    if ax.get_xscale() == "linear":
        ax.locator_params(axis="x", nbins=5)
    style.natural_ticks(ax.xaxis)
    ax.set(xlabel="within this factor of the best", ylabel="share of problems")
    style.legend(ax, handles)
    return ax
