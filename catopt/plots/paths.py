"""How the coefficients change along a path."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy.optimize import isotonic_regression

from catopt.data import frames, labels
from catopt.errors import InputError
from catopt.model.families import Vector
from catopt.model.named import flattened
from catopt.model.table import join
from catopt.plots import style
from catopt.plots.coefficients import coefficients_of

_LINE_INCHES = 0.12  # of the names' text


def coefficient_paths(
    path: Sequence[Any] | pd.DataFrame,
    column: Hashable | None = None,
    *,
    groups: Sequence[Any] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot every coefficient against the penalty.

    The penalty falls to the right, where the largest coefficients are named. Lines meet where
    levels fuse.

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
    has_several = owners.nunique() > 1
    if groups is None:
        groups = owners if has_several else table.iloc[len(table) // 2]
    if len(groups) != table.shape[1]:
        raise InputError(f"groups must hold {table.shape[1]} labels, but has {len(groups)}")

    ax, table = style.axes(ax), table.sort_index()
    numbers = pd.factorize(pd.Series(list(groups)), use_na_sentinel=False)[0]
    shades = [style.colour(number) for number in numbers]
    for values, shade in zip(table.to_numpy().T, shades, strict=True):
        ax.plot(table.index, values, color=shade, linewidth=1, alpha=0.85)
    ax.set(xscale=style.scale_for(table.index), xlabel=style.plain(table.index.name or "lam"))
    ax.set_ylabel("coefficient" if column is None else f"coefficient of {style.plain(column, 30)}")
    ax.margins(x=0)
    ax.xaxis.set_inverted(True)
    style.natural_ticks(ax.xaxis)
    names = [_line_name(key, has_several) for key in table.columns]
    _name_lines(ax, table.iloc[0].to_numpy(), names, shades)
    return ax


def _line_name(key: Any, with_column: bool) -> str:
    column, level = (*key, "")[:2] if isinstance(key, tuple) else (key, "")
    parts = [column] if isinstance(level, str) and not level else [column, level][not with_column :]
    return ": ".join(map(labels.show, parts))


def _name_lines(ax: Axes, ends: Vector, names: list[str], shades: list[str]) -> None:
    """Name the lines right of the axes, as many as fit. Those that end together share a name."""
    room = max(int(style.inches(ax)[1] / _LINE_INCHES), 2)
    values = np.unique(ends)
    values = np.sort(values[np.abs(values).argsort(kind="stable")[-room:]])
    low, high = ax.get_ylim()
    # The nearest heights that are a line of text apart.
    spacing = np.arange(len(values)) / room
    heights = isotonic_regression((values - low) / (high - low) - spacing).x
    heights = heights.clip(0, 1 - spacing[-1]) + spacing
    members = [np.flatnonzero(ends == value) for value in values]
    texts = style.distinct(names, 22)
    for value, height, lines in zip(values, heights, members, strict=True):
        own = list(dict.fromkeys(texts[line] for line in lines))
        ax.annotate(
            join(own, None if len(join(own)) <= 22 else 1),
            (1, value),
            (1.04, height),
            xycoords=ax.get_yaxis_transform(),
            textcoords="axes fraction",
            arrowprops={"arrowstyle": "-", "color": style.GREY, "lw": 0.5, "relpos": (0, 0.5)},
            color=shades[lines[0]],
            fontsize="x-small",
            va="center",
        )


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
    keys = pd.MultiIndex.from_tuples([(name, labels.show(level)) for name, level in rows[0]])
    return pd.DataFrame([list(row.values()) for row in rows], index, keys)
