"""Certificates: how the gap closed."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes

from catopt.errors import InputError
from catopt.exact.certificate import TracePoint
from catopt.exact.goal import CLOSED
from catopt.model.families import Vector
from catopt.numerals import percent
from catopt.plots import style


def bounds_over_time(
    certificates: Any,
    *,
    show: Literal["gap", "bounds"] = "gap",
    colors: Mapping[Any, Any] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the gap between the bounds on the optimum, against time.

    A line is dotted while the lower bound assumes an M, a limit on the size of the coefficients.
    The legend says how each search ended.

    Parameters
    ----------
    certificates : Certificate, MipResult, sequence or mapping
        A `Certificate`, a `MipResult` or the `trace` of one, or those by name.
    show : {"gap", "bounds"}, default "gap"
        "gap" is `net_gap` on a log scale, whose foot stands for zero. "bounds" draws the upper
        bound solid and the lower dashed.
    colors : mapping, optional
        {name: colour}, so that a method keeps its colour from one figure to the next.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    if show not in ("gap", "bounds"):
        raise InputError(f"show must be 'gap' or 'bounds', not {show!r}")
    named = certificates if isinstance(certificates, Mapping) else {"": certificates}
    traces = {name: _trace(item) for name, item in named.items()}
    if not traces:
        raise InputError("expected one or more certificates")
    ax, shades, handles, keys = style.axes(ax), style.colours(traces, colors), {}, {}
    gaps = style.denoised([point.net_gap for trace in traces.values() for point in trace])
    foot = 10 ** np.floor(np.log10(gaps[gaps > 0].min(initial=1e-3)) - 1)
    for name, trace in traces.items():
        seconds, lower, upper, gap = np.array([point[:4] for point in trace]).T
        is_own = bool(getattr(named[name], "assumes", None))
        assumed = np.array([is_own or point.big_m is not None for point in trace])
        what = "if its formulation holds" if is_own else "if M holds"
        look: dict[str, Any] = {
            "color": shades[name],
            "label": str(name),
        }
        if show == "gap":
            lower = upper = np.maximum(style.denoised(gap), foot)
            kinds = [(~assumed, "-", ""), (assumed, ":", what)]
        else:
            ax.plot(seconds, upper, drawstyle="steps-post", **look)
            kinds = [(~assumed, "--", "lower bound"), (assumed, ":", f"lower bound, {what}")]
        for marked, dashes, key in (kind for kind in kinds if kind[0].any()):
            ax.plot(*_steps(seconds, lower, marked), linestyle=dashes, **look)
            if key:
                keys[key] = ax.plot([], [], dashes, color=style.GREY)[0]
        status = getattr(named[name], "status", None)
        fill = shades[name] if status in (*CLOSED, None) else "white"
        end = ax.plot(seconds[-1:], upper[-1:], "o-", markerfacecolor=fill, **look)[0]
        handles[_ending(name, status, trace[-1]) + " (assumes its formulation)" * is_own] = end
    style.legend(ax, handles | keys)
    ends = [trace[-1].seconds for trace in traces.values()]
    ax.set(xlabel="seconds", xscale=style.scale_for(ends))
    style.natural_ticks(ax.xaxis)
    if show == "gap":
        _gap_axis(ax, foot, bool((gaps == 0).any()))
    else:
        ax.set_ylabel("objective")
        _zoom(ax, list(traces.values()))
        style.natural_ticks(ax.yaxis)
    return ax


def _steps(seconds: Vector, values: Vector, marked: Any) -> tuple[Vector, Vector]:
    """For each marked point alone, the step to it and the stretch for which it holds."""
    across = np.c_[seconds, seconds, np.r_[seconds[1:], seconds[-1]]]
    up = np.c_[np.r_[values[0], values[:-1]], values, values]
    return across.ravel(), np.where(marked[:, None], up, np.nan).ravel()


def _ending(name: Any, status: str | None, last: TracePoint) -> str:
    words = [
        status and status.replace("_", " ").replace("given m", "given M"),
        f"net gap {percent(last.net_gap, 2)}",
    ]
    assumption = "" if last.big_m is None else f" (assumes M = {last.big_m:.3g})"
    return f"{name}: " * (name != "") + ", ".join(filter(None, words)) + assumption


def _gap_axis(ax: Axes, foot: float, is_closed: bool) -> None:
    ax.set(yscale="log", ylabel="net gap", ylim=(foot / 2 if is_closed else 5 * foot, 2))
    style.natural_ticks(ax.yaxis, as_percent=True)
    if is_closed:
        ticks = 10.0 ** np.arange(0, np.log10(foot) + 0.5, -1)
        ax.set_yticks([*ticks, foot], [*map(ax.yaxis.get_major_formatter(), ticks), "closed"])
        ax.minorticks_off()


def _zoom(ax: Axes, traces: list[Sequence[TracePoint]]) -> None:
    """Leave the trivial first bounds out of view, or they would flatten the rest."""
    top, bottom = -np.inf, np.inf
    for trace in traces:
        _, lower, upper = np.array([point[:3] for point in trace]).T
        bottom = min(bottom, min(lower[lower > lower[0]], default=lower[0]))
        top = max(top, max(upper[upper < upper[0]], default=upper[0]))
    if 1e-9 * abs(top) < top - bottom < np.inf:
        ax.set_ylim(bottom - 0.12 * (top - bottom), top + 0.12 * (top - bottom))


def _trace(item: Any) -> Sequence[TracePoint]:
    trace = getattr(item, "trace", item)
    if not isinstance(trace, Sequence) or not trace or not isinstance(trace[0], TracePoint):
        raise InputError(f"expected a Certificate with a trace, not {type(item).__name__}")
    return trace
