"""One factor's effects in two fits."""

from collections.abc import Hashable
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from catopt.errors import InputError
from catopt.model.comparison import Comparison
from catopt.numerals import number
from catopt.plots import style

# The heaviest moves are named, each by so many of its levels.
_MOST_MOVES, _MOST_LEVELS = 8, 3


def changes(found: Comparison, column: Hashable | None = None, *, ax: Axes | None = None) -> Axes:
    """Plot each level's effect in the second fit against that in the first.

    Levels that share a cluster in both fits make one disc, whose area is their weight. Those that
    moved are marked, and the heaviest of them named.

    Parameters
    ----------
    found : Comparison
        From `catopt.compare`.
    column : hashable, optional
        The factor. By default the one in which most weight moved.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    if not isinstance(found, Comparison):
        raise InputError(f"expected what catopt.compare returns, not a {type(found).__name__}")
    table = found.table()
    if table.empty or not table["levels"].any():
        raise InputError("the two fits have no level of a factor in common")
    if column is None:
        column = table[table["levels"] > 0].sort_values(["share_moved", "rms_change"]).index[-1]
    levels, ax = found.levels(column), style.axes(ax, (6.5, 4.5))
    grouped = levels.groupby(["cluster_first", "cluster_second"])
    cells = grouped.first().assign(share=grouped["share"].sum())
    cells = cells.sort_values("share", ascending=False)
    handles: dict[str, Any] = {}
    for name, is_moved in (("stayed", False), ("moved", True)):
        if len(own := cells[cells["moved"] == is_moved]):
            at, shade = (own["effect_first"], own["effect_second"]), style.colour(is_moved)
            ax.scatter(*at, 12 + 900 * own["share"], shade, alpha=0.65, linewidths=0, zorder=3)
            handles[name] = ax.scatter([], [], 50, shade, alpha=0.65, linewidths=0)
    for key, first, second in cells[cells["moved"]][:_MOST_MOVES][
        ["effect_first", "effect_second"]
    ].itertuples():
        members = levels.index[grouped.indices[key]]
        text = ", ".join(style.plain(level, 16) for level in members[:_MOST_LEVELS])
        text += f" and {len(members) - _MOST_LEVELS:,} more" * (len(members) > _MOST_LEVELS)
        side = 1 if second < first else -1  # away from the diagonal
        look: Any = {"textcoords": "offset points", "ha": "left" if side > 0 else "right"}
        ax.annotate(
            text, (first, second), (8 * side, -5 * side), va="center", size="x-small", **look
        )
    ends = cells[["effect_first", "effect_second"]].to_numpy()
    ends = np.array([ends.min(initial=0), ends.max(initial=0)])
    handles["no change"] = ax.plot(ends, ends, color=style.GREY, linewidth=0.8)[0]
    ax.margins(0.12)
    row = table.iloc[list(table.index).index(column)]
    ax.set_title(
        f"{style.plain(column, 30)}: {row['moved']:,.0f} of {row['levels']:,.0f} levels moved, "
        f"adjusted Rand {number(row['adjusted_rand'], 2)}"
    )
    ax.set(xlabel="effect in the first fit", ylabel="effect in the second fit")
    style.legend(ax, handles)
    return ax
