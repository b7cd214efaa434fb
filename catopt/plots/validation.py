"""A fit against held-out rows."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from catopt.errors import InputError
from catopt.heuristics.tuning.validation import Validation
from catopt.numerals import number, percent
from catopt.plots import style
from catopt.plots.levels import MOST_NAMES


def calibration(found: Validation, *, ax: Axes | None = None) -> Axes:
    """Plot the observed and the predicted mean of each decile. The right axis shows the lift.

    Parameters
    ----------
    found : Validation
        From `validate`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    ax = _draw(_checked(found).deciles, ax, "-", clearance=0.7)
    ax.set_xticks(range(len(found.deciles)), map(str, found.deciles.index))
    if (mean := found.total["actual"] / found.total.iloc[1]) > 0:
        ax.secondary_yaxis("right", (lambda y: y / mean, lambda lift: lift * mean), ylabel="lift")
    ax.set_xlabel("decile of the prediction")
    ax.set_title(f"{percent(found.deviance_explained)} of the deviance explained")
    return ax


def actual_against_expected(
    found: Validation, column: Hashable | None = None, *, ax: Axes | None = None
) -> Axes:
    """Plot the observed and the predicted mean of each cluster of one factor.

    Parameters
    ----------
    found : Validation
        From `validate`.
    column : hashable, optional
        The factor. By default that of the cluster which is furthest off.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    if (clusters := _checked(found).clusters).empty:
        raise InputError("the fit has no factor to plot")
    if column is None:
        column = clusters["column"][clusters["z"].abs().fillna(0).idxmax()]
    ax = _draw(own := found.factor(column), ax, "")
    if len(own) <= MOST_NAMES:
        style.name_ticks(ax, range(len(own)), own["label"])
    ax.set_xlabel(style.plain(column, 50))
    ax.set_title(f"The largest miss, in standard errors: {number(own['z'].abs().max(), 2)}")
    return ax


def _checked(found: Any) -> Validation:
    if not isinstance(found, Validation):
        raise InputError(f"expected what validate returns, not a {type(found).__name__}")
    return found


def _draw(table: pd.DataFrame, ax: Axes | None, line: str, clearance: float = 0.0) -> Axes:
    ax, places = style.axes(ax), np.arange(len(table))
    volumes = table["exposure" if "exposure" in table else "weight"]
    observed, predicted = table["actual"] / volumes, table["expected"] / volumes
    errors = ((observed - predicted) / table["z"]).abs().fillna(0)
    look: dict[str, Any] = {"marker": "_", "markersize": 16, "linestyle": line, "linewidth": 1}
    handles = {
        "observed, ± 2 standard errors": ax.errorbar(
            places, observed, 2 * errors, fmt="o", color=style.colour(0), markersize=4
        ),
        "predicted": ax.plot(places, predicted, color=style.colour(1), markeredgewidth=2, **look)[
            0
        ],
    }
    ax.set(xlim=(-0.6, len(table) - 0.4), ylabel="mean response")
    style.legend(ax, handles, clearance)
    return ax
