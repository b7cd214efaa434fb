"""How near the heuristic came to what was proved."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from catopt.errors import InputError
from catopt.exact.certificate import Certificate
from catopt.plots import style


def exact_against_approximate(
    certificates: Sequence[Certificate] | Mapping[Any, Certificate], *, ax: Axes | None = None
) -> Axes:
    """For each problem, how far the warm start and the lower bound lie from the best solution.

    The optimum lies in the bar. The best solution is called exact only where it was proved optimal.
    Heights are percentages of the best objective, so that problems with different penalties can
    share the axes.

    Parameters
    ----------
    certificates : sequence or mapping of Certificate
        A sequence of certificates, or {name: certificate}.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    items = [certificates] if isinstance(certificates, Certificate) else certificates
    named = items if isinstance(items, Mapping) else dict(enumerate(items, 1))
    if not named or not all(isinstance(item, Certificate) for item in named.values()):
        raise InputError("expected one or more certificates")
    ax, places = style.axes(ax), np.arange(len(named))
    start, upper, lower = np.array(
        [(c.heuristic_objective, c.upper_bound, c.lower_bound) for c in named.values()]
    ).T
    above, below = 100 * style.denoised(
        np.array([start - upper, lower - upper]) / np.where(upper > 0, upper, 1)
    )
    assumed = np.array([c.big_m is not None or bool(c.assumes) for c in named.values()])
    condition = "as assumed" if any(c.assumes for c in named.values()) else "if M holds"
    ax.axhline(0, color=style.GREY, linewidth=0.8)
    handles: dict[str, Any] = {
        "approximate": ax.scatter(places, above, 40, style.colour(1), zorder=3),
    }
    closed = np.array([c.status in ("optimal", "optimal_given_m") for c in named.values()])
    for marked, text, shade in [
        (closed & ~assumed, "exact", style.colour(0)),
        (closed & assumed, f"exact, {condition}", style.colour(5)),
        (~closed, "best found, not proved", style.colour(6)),
    ]:
        if marked.any():
            handles[text] = ax.scatter(places[marked], 0 * places[marked], 300, shade, marker="_")
    for marked, text, hatch in [(~assumed, "", None), (assumed, f", {condition}", "///")]:
        if marked.any():
            handles[f"down to the lower bound{text}"] = ax.bar(
                places[marked], below[marked], 0.4, color=style.colour(0), alpha=0.3, hatch=hatch
            )
    style.name_ticks(ax, places, named)
    ax.use_sticky_edges = False
    ax.autoscale(axis="y")
    ax.set(xlim=(-0.6, len(named) - 0.4), ylabel="% above the best solution found")
    style.legend(ax, handles)
    return ax
