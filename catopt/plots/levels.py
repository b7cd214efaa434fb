"""One factor's fused levels, beside what their rows hold."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from catopt.data import frames
from catopt.data.schema import Factor
from catopt.errors import InputError
from catopt.heuristics.tuning.stability import SURE, Stability
from catopt.model.families import Vector, as_family
from catopt.model.named import solution_of
from catopt.model.objective import expected_totals
from catopt.model.problem import Problem, check_problem
from catopt.model.shapes import Shape
from catopt.model.solution import Solution
from catopt.numerals import number, percent
from catopt.plots import style
from catopt.plots.coefficients import coefficients_of

# More names than this cannot be read along an axis.
MOST_NAMES = 60
# A longer ordered factor has this many of its levels named.
N_LANDMARKS = 8
_BARS = 0.16  # of the axes' height
_STRAYS = 0.01  # of the weight: means of small levels that may lie out of view, at each end


def fused_levels(
    fit: Any,
    column: Hashable | None = None,
    *,
    reference: Any = None,
    sort: bool = False,
    observed: bool = True,
    stability: Stability | None = None,
    problem: Problem | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot one factor's coefficients, with a colour for each cluster.

    An ordered factor's bands are drawn as steps. Bars along the foot show each level's rows, weight
    or exposure, and crosses its observed mean, against the right axis. Those means ignore the other
    columns, so they need not follow the coefficients. Dashes show the fitted means, which they
    should follow.

    Parameters
    ----------
    fit : Solution, Certificate or fitted estimator
        The fit to draw.
    column : hashable, optional
        The factor. By default the one whose coefficients spread most.
    reference : Solution, Certificate or fitted estimator, optional
        Another fit, such as an unpenalised one, drawn in grey. It is shifted to the same mean,
        since the intercept makes a factor's height arbitrary.
    sort : bool, default False
        Order the levels by their coefficients, not by their names. An ordered factor keeps its
        own order.
    observed : bool, default True
        Draw the levels' sizes and means, if the fit holds them.
    stability : Stability, optional
        Of this fit. Each level gets its range as a line, and one that is not sure is hollow.
    problem : Problem, optional
        The fit's rows, for the fitted means. An estimator holds its own.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> import catopt
    >>> from catopt import datasets, plots
    >>> problem = datasets.make_scope_univariate(n=200).problem()
    >>> fit = catopt.solve(problem, catopt.L0Fusion(lam=0.1))
    >>> ax = plots.fused_levels(fit, "x1", ax=Figure().subplots())
    >>> ax.get_title()
    '20 levels in 4 clusters'
    """
    coef = coefficients_of(fit)
    factors = {name: values for name, values in coef.items() if isinstance(values, pd.Series)}
    if not factors:
        raise InputError("the fit has no factor to plot")
    if column is None:
        column = max(factors, key=lambda name: np.ptp(factors[name].to_numpy()))
    if column in coef and column not in factors:
        raise InputError(f"{column!r} is numeric, and has no levels to plot")
    values = _column(factors, column)
    is_ordered = _ordered_factor(fit, column) is not None
    order = np.arange(len(values))
    if sort and not is_ordered:
        order = values.to_numpy().argsort(kind="stable")
    values = values.iloc[order]
    other = None if reference is None else _effects_at(reference, column, values.index)

    ax, places, heights = style.axes(ax), np.arange(len(values)), values.to_numpy()
    has_missing = is_ordered and len(values) > 1 and values.index[-1] is None
    clusters = Shape(is_ordered, has_missing).labels(heights)
    size = 36 if len(values) <= MOST_NAMES else 7
    _draw_clusters(ax, heights, clusters, is_ordered, has_missing)
    shades = [style.colour(cluster) for cluster in clusters]
    handles = {"fused": ax.scatter(places, heights, size, shades, zorder=3, label="fused")}
    solution = solution_of(fit)
    if stability is not None:
        handles |= _draw_ranges(ax, stability, solution, column, order, shades, size)
    if other is not None:
        other += (values - other).mean()
        ring: dict[str, Any] = {
            "facecolors": "none",
            "edgecolors": style.GREY,
            "label": "reference",
        }
        handles["reference"] = ax.scatter(places, other, 0.6 * size, **ring)
    if observed and isinstance(solution, Solution) and solution.layout.tallies is not None:
        expected = getattr(fit, "_expected", None)
        if problem is not None:
            check_problem(problem)
            if problem.schema != solution.schema:
                raise InputError("problem must have the fit's own columns and levels")
            expected = expected_totals(problem, solution)
        drawn = _draw_observed(ax, solution, expected, column, order, heights, size)
        style.legend(ax, handles | drawn, clearance=0.85)
    elif len(handles) > 1:
        style.legend(ax, handles)
    if len(values) > MOST_NAMES and is_ordered:
        places = np.linspace(0, len(values) - 1, N_LANDMARKS).round().astype(int)
    if len(places) <= MOST_NAMES:
        style.name_ticks(ax, places, values.index[places])
    else:
        ax.set_xticks([])
    count = len(np.unique(clusters))
    noun = ("band" if is_ordered else "cluster") + "s" * (count != 1)
    ax.set_title(f"{len(values):,} level{'s' * (len(values) != 1)} in {count:,} {noun}")
    ax.set(xlabel=style.plain(column, 50), ylabel="coefficient")
    return ax


def _draw_clusters(
    ax: Axes, heights: Vector, clusters: Any, is_ordered: bool, has_missing: bool
) -> None:
    firsts = np.unique(clusters, return_index=True)[1]
    shades = [style.colour(cluster) for cluster in range(len(firsts))]
    if is_ordered:
        steps = heights[: len(heights) - has_missing]
        edges = np.arange(len(steps) + 1) - 0.5
        ax.stairs(steps, edges, baseline=None, color=style.GREY, label="bands")
        starts = np.flatnonzero(np.diff(clusters, prepend=-1))
        shades = [shades[cluster] for cluster in clusters[starts]]
        ends = np.append(starts[1:], len(heights))
        ax.hlines(heights[starts], starts - 0.5, ends - 0.5, shades, linewidth=2.5)
    elif len(firsts) <= MOST_NAMES:
        ax.hlines(heights[firsts], -0.5, len(heights) - 0.5, shades, linewidth=1, alpha=0.35)


def _draw_ranges(
    ax: Axes, found: Stability, fit: Any, column: Hashable, order: Any, shades: Any, size: float
) -> dict[str, Any]:
    is_own = isinstance(found, Stability) and isinstance(fit, Solution)
    if not (is_own and np.array_equal(found.solution.beta, fit.beta)):
        raise InputError("stability must be what catopt.stability found for this very fit")
    table, places = found.levels(column).iloc[order], np.arange(len(order))
    heights = fit.coef[column].to_numpy()[order]
    low, high = (
        table[end].to_numpy() + heights - table["effect"].to_numpy() for end in ("low", "high")
    )
    name, width = f"{percent(found.coverage)} of the draws", 2.5 if size > 10 else 0.7
    handles = {name: ax.vlines(places, low, high, shades, linewidth=width, alpha=0.4, label=name)}
    if (is_loose := table["stays"].to_numpy() < SURE).any():
        name, at = f"stays in under {percent(SURE)}", (places[is_loose], heights[is_loose])
        ax.scatter(*at, 0.45 * size, "white", linewidths=0, zorder=4, label=name)
        return handles | {name: ax.scatter([], [], 36, "white", edgecolors=style.GREY)}
    return handles


def _draw_observed(
    ax: Axes,
    solution: Solution,
    expected: Vector | None,
    column: Hashable,
    order: Any,
    heights: Vector,
    size: float,
) -> dict[str, Any]:
    """The levels' sizes and means. Through the link, the means share the coefficients' axis."""
    tallies, family = solution.layout.tallies, as_family(solution.family)
    assert tallies is not None
    span = solution.layout.span(solution.schema.names.index(column))
    rows, volumes, responses = (sums[span][order] for sums in tallies[:3])
    with np.errstate(divide="ignore", invalid="ignore"):
        linked = np.array(family.link(responses / volumes))
    places, is_finite = np.arange(len(order)), np.isfinite(linked)
    shift, (low, high) = solution.intercept, ax.dataLim.intervaly
    if is_finite.any():
        shift = np.average((linked - heights)[is_finite], weights=volumes[is_finite])
        rising = np.flatnonzero(is_finite)[linked[is_finite].argsort()]
        shares = volumes[rising].cumsum() / volumes[rising].sum()
        ends = linked[rising[shares.searchsorted([_STRAYS, 1 - _STRAYS])]] - shift
        low, high = min(low, ends[0]), max(high, ends[1])
    pad = 0.08 * (high - low or 1.0)
    low, high, linked = low - pad, high + pad, linked - shift
    ax.set_ylim(low - 1.3 * _BARS * (high - low) / (1 - _BARS), high + pad / 2)
    handles: dict[str, Any] = {}
    for marked, marker, name in [
        ((low <= linked) & (linked <= high), "+", "observed mean"),
        (linked > high, "2", "mean above the view"),
        (linked < low, "1", "mean below the view"),
    ]:
        if marked.any():
            look: dict[str, Any] = {"marker": marker, "linewidths": 0.8, "label": name}
            at = places[marked], linked[marked].clip(low, high)
            handles[name] = ax.scatter(*at, max(size, 14), "#555555", **look)
    if expected is not None:
        with np.errstate(divide="ignore", invalid="ignore"):
            fitted = family.link(expected[span][order] / volumes) - shift
        shown, name = (low <= fitted) & (fitted <= high), "fitted mean"
        look = {"marker": "_", "linewidths": 1, "label": name, "zorder": 2}
        handles[name] = ax.scatter(places[shown], fitted[shown], 2.5 * size, "#c00000", **look)
    right = ax.secondary_yaxis("right", ylabel="observed mean" if expected is None else "mean")
    ticks = [tick for tick in ax.get_yticks() if low <= tick <= high]  # none beside the bars
    ax.set_yticks(ticks)
    right.set_ticks(ticks)
    right.yaxis.set_major_formatter(lambda eta, _: number(family.mean(np.array([eta + shift]))[0]))

    is_counted = tallies.volume_name == "weight" and (volumes == rows).all()
    unit = "rows" if is_counted else tallies.volume_name
    half = 0.4 if len(order) <= MOST_NAMES else 0.5
    outline = np.add.outer(places, [-half, -half, half, half]).ravel()
    tops = np.outer(_BARS * volumes / (volumes.max() or 1), [0, 1, 1, 0]).ravel()
    handles[f"{unit}, up to {number(volumes.max())}"] = ax.fill_between(
        outline, tops, color="#d4d4d4", linewidth=0, transform=ax.get_xaxis_transform(), label=unit
    )
    return handles


def _ordered_factor(fit: Any, column: Hashable) -> Factor | None:
    factors = getattr(getattr(solution_of(fit), "schema", None), "factors", ())
    return next((f for f in factors if f.name == column and f.order is not None), None)


def _effects_at(fit: Any, column: Hashable, levels: pd.Index) -> pd.Series:
    """A fit's coefficients for another's levels, or NaN where it has none."""
    values, factor = _column(coefficients_of(fit), column), _ordered_factor(fit, column)
    if not isinstance(values, pd.Series):
        raise InputError(f"{column!r} is numeric in the reference, and has no levels to plot")
    # Not `reindex`, which refuses intervals that touch and knows of no nearest band.
    codes = (factor or Factor(column, tuple(values.index))).place(list(levels))
    return pd.Series(np.append(values, np.nan)[codes], levels)


def _column(coef: Mapping[Hashable, Any], column: Hashable) -> pd.Series:
    if column not in coef:
        raise frames.unknown_column(column, list(coef))
    return coef[column]
