"""Certificates: how the bounds closed, and how near the heuristic came."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from catopt.errors import InputError
from catopt.exact.certificate import Certificate, TracePoint
from catopt.plots import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def bounds_over_time(certificates: Any, *, ax: "Axes | None" = None) -> "Axes":
    """Plot the bounds on the optimum against time.

    The upper bound is solid. The lower bound is dashed, or dotted while it assumes an M, a limit on
    the size of the coefficients.

    Parameters
    ----------
    certificates : Certificate, MipResult, sequence or mapping
        A `Certificate`, a `MipResult` or the `trace` of one, or those by name.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    named = certificates if isinstance(certificates, Mapping) else {"": certificates}
    traces = {str(name): _trace(item) for name, item in named.items()}
    ax, handles = style.axes(ax), {}
    for number, (name, trace) in enumerate(traces.items()):
        seconds, lower, upper = np.array([point[:3] for point in trace]).T
        assumed = np.array([point.big_m is not None for point in trace])
        line: dict[str, Any] = {
            "color": style.colour(number),
            "drawstyle": "steps-post",
            "linewidth": 1.5,
        }
        drawn = ax.plot(seconds, upper, marker=style.marker(number), markevery=[-1], **line)
        handles[f"{name}{_assumption(trace[-1].big_m)}" if name else "upper bound"] = drawn[0]
        for marked, dashes, text in [(~assumed, "--", ""), (assumed, ":", ", if M holds")]:
            if marked.any():
                # Each stretch runs on to the next point, so that the steps join up.
                shown = marked | np.r_[False, marked[:-1]]
                ax.plot(seconds, np.where(shown, lower, np.nan), linestyle=dashes, **line)
                shade = style.GREY if name else line["color"]
                key = f"lower bound{text if name or not text else _assumption(_last_m(trace))}"
                handles[key] = ax.plot([], [], dashes, color=shade)[0]
    _zoom(ax, list(traces.values()))
    ends = [trace[-1].seconds for trace in traces.values()]
    style.legend(ax, dict(sorted(handles.items(), key=lambda item: item[0].startswith("lower b"))))
    ax.set(xlabel="seconds", ylabel="objective", xscale=style.scale_for(ends))
    return ax


def exact_against_approximate(
    certificates: Sequence[Certificate] | Mapping[Any, Certificate], *, ax: "Axes | None" = None
) -> "Axes":
    """For each problem, how far the warm start and the lower bound lie from the best solution.

    The optimum lies in the bar. Heights are percentages of the best objective, so that problems
    with different penalties can share the axes.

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
    percent = 100 / np.where(upper > 0, upper, 1)
    assumed = np.array([c.big_m is not None for c in named.values()])
    ax.axhline(0, color=style.GREY, linewidth=0.8)
    handles: dict[str, Any] = {
        "approximate": ax.scatter(places, (start - upper) * percent, 40, style.colour(1), zorder=3),
        "exact": ax.scatter(places, 0 * places, 300, style.colour(0), marker="_", zorder=2),
    }
    for marked, text, hatch in [(~assumed, "", None), (assumed, ", if M holds", "///")]:
        if marked.any():
            depths = ((lower - upper) * percent)[marked]
            handles[f"down to the lower bound{text}"] = ax.bar(
                places[marked], depths, 0.4, color=style.colour(0), alpha=0.3, hatch=hatch
            )
    names = [style.plain(name, 24) for name in named]
    ax.set_xticks(places, names, rotation=90 if sum(map(len, names)) + len(names) > 75 else 0)
    ax.use_sticky_edges = False
    ax.set(xlim=(-0.6, len(named) - 0.4), ylabel="% above the best solution found")
    style.legend(ax, handles)
    return ax


def _zoom(ax: "Axes", traces: list[Sequence[TracePoint]]) -> None:
    """Leave the trivial first bounds out of view, or they would flatten the rest."""
    top, bottom = -np.inf, np.inf
    for trace in traces:
        _, lower, upper = np.array([point[:3] for point in trace]).T
        bottom = min(bottom, min(lower[lower > lower[0]], default=lower[0]))
        top = max(top, max(upper[upper < upper[0]], default=upper[0]))
    if 1e-9 * abs(top) < top - bottom < np.inf:
        ax.set_ylim(bottom - 0.12 * (top - bottom), top + 0.12 * (top - bottom))
        ax.ticklabel_format(axis="y", useOffset=False)


def _trace(item: Any) -> Sequence[TracePoint]:
    trace = getattr(item, "trace", item)
    if not isinstance(trace, Sequence) or not trace or not isinstance(trace[0], TracePoint):
        raise InputError(f"expected a Certificate with a trace, not {type(item).__name__}")
    return trace


def _last_m(trace: Sequence[TracePoint]) -> float | None:
    return next((point.big_m for point in reversed(trace) if point.big_m is not None), None)


def _assumption(big_m: float | None) -> str:
    return "" if big_m is None else f" (assumes M = {big_m:.3g})"
