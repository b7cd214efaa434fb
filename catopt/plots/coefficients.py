"""Fused levels, and how they change along a path."""

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from catopt.data import frames
from catopt.data.schema import Factor
from catopt.errors import InputError
from catopt.model.shapes import Shape
from catopt.plots import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# More names than this cannot be read along an axis.
MOST_NAMES = 60
# A longer ordered factor has this many of its levels named.
N_LANDMARKS = 8


def fused_levels(
    fit: Any,
    column: Hashable | None = None,
    *,
    reference: Any = None,
    sort: bool = False,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot one factor's coefficients, with a colour for each cluster.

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
    if sort and not is_ordered:
        values = values.sort_values(kind="stable")
    other = None if reference is None else _effects_at(reference, column, values.index)

    ax = style.axes(ax)
    places, heights = np.arange(len(values)), values.to_numpy()
    has_missing = is_ordered and len(values) > 1 and values.index[-1] is None
    clusters = Shape(is_ordered, has_missing).labels(heights)
    firsts = np.unique(clusters, return_index=True)[1]
    centres = heights[firsts]
    size = 42 if len(values) <= MOST_NAMES else 9
    shades = [style.colour(cluster) for cluster in clusters]
    if len(centres) <= MOST_NAMES:
        colours = [style.colour(cluster) for cluster in range(len(centres))]
        starts, ends = (firsts, [*firsts[1:], len(values)]) if is_ordered else (0, len(values))
        ax.hlines(centres, starts - 0.5, np.subtract(ends, 0.5), colours, linewidth=1, alpha=0.35)
    dots = ax.scatter(places, heights, size, shades, zorder=3)
    if other is not None:
        other += (values - other).mean()
        rings = ax.scatter(places, other, 0.6 * size, facecolors="none", edgecolors=style.GREY)
        style.legend(ax, {"fused": dots, "reference": rings})
    if len(values) > MOST_NAMES and is_ordered:
        places = np.linspace(0, len(values) - 1, N_LANDMARKS).round().astype(int)
    if len(places) <= MOST_NAMES:
        names = [style.plain(level, 24) for level in values.index[places]]
        crowded = sum(map(len, names)) + len(names) > 75
        ax.set_xticks(places, names, rotation=90 if crowded else 0)
    noun = ("band" if is_ordered else "cluster") + "s" * (len(centres) != 1)
    ax.set_title(f"{len(values):,} levels in {len(centres):,} {noun}")
    ax.set(xlabel=style.plain(column), ylabel="coefficient")
    return ax


def coefficient_paths(
    path: Sequence[Any] | pd.DataFrame,
    column: Hashable | None = None,
    *,
    groups: Sequence[Any] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot every coefficient against the penalty.

    Lines meet where levels fuse.

    Parameters
    ----------
    path : sequence of Solution, or DataFrame
        The solutions of `solve_path`, or a frame with a row for each value of the penalty.
    column : hashable, optional
        Draw only this column's coefficients.
    groups : sequence, optional
        A label for each line, to colour by. By default its column or, for a lone factor, its
        cluster half-way along the path.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    table = path if isinstance(path, pd.DataFrame) else _path_table(path)
    owners = table.columns.get_level_values(0)
    if column is not None:
        if column not in owners:
            raise frames.unknown_column(column, list(owners.unique()))
        table, owners = table.loc[:, owners == column], owners[owners == column]
    if table.empty:
        raise InputError("the path has no coefficients to plot")
    by_column = groups is None and owners.nunique() > 1
    if groups is None:
        groups = owners if by_column else table.iloc[len(table) // 2]
    if len(groups) != table.shape[1]:
        raise InputError(f"groups must hold {table.shape[1]} labels, but has {len(groups)}")

    ax, table = style.axes(ax), table.sort_index()
    numbers, names = pd.factorize(pd.Series(list(groups)), use_na_sentinel=False)
    handles = {}
    for number, name in enumerate(names):
        values = table.to_numpy()[:, numbers == number]
        lines = ax.plot(table.index, values, color=style.colour(number), linewidth=1, alpha=0.85)
        handles[name] = lines[0]
    if by_column and len(handles) <= len(style.COLOURS):
        style.legend(ax, handles)
    ax.set(xscale=style.scale_for(table.index), xlabel=style.plain(table.index.name or "lam"))
    ax.set_ylabel("coefficient" if column is None else f"coefficient of {style.plain(column)}")
    return ax


def coefficients_of(fit: Any) -> Mapping[Hashable, Any]:
    """The `coef` of a solution, or of the one that a certificate or an estimator holds."""
    coef = getattr(_solution_of(fit), "coef", None)
    if not isinstance(coef, Mapping):
        raise InputError(
            f"expected a Solution, a Certificate or a fitted estimator, not {type(fit).__name__}"
        )
    return coef


def flattened(coef: Mapping[Hashable, Any]) -> dict[tuple[Hashable, Any], float]:
    """{(column, level): coefficient}, where a numeric column has the level ""."""
    return {
        (name, level): float(value)
        for name, values in coef.items()
        for level, value in (values.items() if isinstance(values, pd.Series) else [("", values)])
    }


def _solution_of(fit: Any) -> Any:
    return getattr(fit, "solution", getattr(fit, "solution_", fit))


def _ordered_factor(fit: Any, column: Hashable) -> Factor | None:
    factors = getattr(getattr(_solution_of(fit), "schema", None), "factors", ())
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


def _path_table(solutions: Sequence[Any]) -> pd.DataFrame:
    rows = [flattened(coefficients_of(solution)) for solution in solutions]
    if not rows:
        raise InputError("the path has no solutions")
    penalties = [vars(solution.penalty) for solution in solutions]
    numeric = [key for key, value in penalties[0].items() if isinstance(value, float)]
    along = next((key for key in numeric if len({p[key] for p in penalties}) > 1), "lam")
    index = pd.Index([penalty[along] for penalty in penalties], name=along)
    if index.has_duplicates:
        raise InputError(f"a value of {along} is repeated: plot one path of a grid at a time")
    return pd.DataFrame([list(row.values()) for row in rows], index, [name for name, _ in rows[0]])
