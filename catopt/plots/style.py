"""What the figures share: axes, colours, and names that stay plain text."""

import itertools
import math
import operator
import re
import textwrap
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.transforms import offset_copy

from catopt.data import labels
from catopt.numerals import number

# Okabe and Ito's palette, which colour-blind readers can tell apart, less its faint yellow.
# Five darker ones of Paul Tol's follow.
COLOURS: tuple[str, ...] = (
    "#0072b2",
    "#d55e00",
    "#009e73",
    "#cc79a7",
    "#e69f00",
    "#56b4e9",
    "#000000",
)
COLOURS += ("#882255", "#999933", "#332288", "#44aa99", "#661100")
MARKERS = "os^Dv"
GREY = "#8c8c8c"
#: Smaller gaps are rounding or a solver's tolerance, and are drawn as zero.
LEAST_GAP = 1e-6
_LETTERS_PER_INCH = 12  # in a legend


def axes(ax: Axes | None, size: tuple[float, float] = (7.5, 3.8)) -> Axes:
    """`ax`, or the axes of a new pyplot figure, with a light frame."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=size, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def colour(place: int) -> str:
    return COLOURS[place % len(COLOURS)]


def marker(place: int) -> str:
    return MARKERS[place % len(MARKERS)]


def colours(names: Iterable[Any], given: Mapping[Any, Any] | None) -> dict[Any, Any]:
    """A colour for each name: the one given, or else the next that is free."""
    chosen = dict(given or {})
    free = itertools.cycle([c for c in COLOURS if c not in list(chosen.values())] or COLOURS)
    return {name: chosen[name] if name in chosen else next(free) for name in names}


def plain(label: Any, width: int = 80) -> str:
    """A name on one line, which matplotlib will not read as mathematics. Both its ends are kept."""
    return _escaped(_shortened(labels.show(label), width))


def distinct(names: Iterable[Any], width: int) -> list[str]:
    """As `plain`. If names would then look alike, the long ones keep only the words that differ."""
    texts = [_printable(labels.show(name)) for name in names]
    shown = {text: _shortened(text, width) for text in texts}
    if len(set(shown.values())) < len(shown):
        shown |= _differences([text for text in shown if len(text) > width], width)
    return [_escaped(shown[text]) for text in texts]


def _differences(texts: list[str], width: int) -> dict[str, str]:
    """Each text, cut down to the words at which it parts from the others."""
    words = {text: re.findall(rf"[\w.=-]{{1,{width - 2}}}|.", text) for text in texts}
    following = defaultdict(set)
    for own in words.values():
        for place, word in enumerate([*own, ""]):
            following["".join(own[:place])].add(word)

    def cut(own: list[str]) -> str:
        kept = (w if len(following["".join(own[:p])]) > 1 else "…" for p, w in enumerate(own))
        return re.sub("…+", "…", "".join(kept))

    return {text: cut(own) for text, own in words.items()}


def _printable(text: str) -> str:
    return "".join(c if c.isprintable() else " " for c in text)


def _shortened(text: str, width: int) -> str:
    text, tail = _printable(text), (width - 1) // 3
    return text if len(text) <= width else f"{text[: width - 1 - tail]}…{text[-tail:]}"


def _escaped(text: str) -> str:
    return text.replace("$", r"\$")


def name_ticks(ax: Axes, places: Any, names: Iterable[Any]) -> None:
    """Names along the x axis, turned if they would touch."""
    texts = distinct(names, 24)
    ax.set_xticks(places, texts)
    letters_per_inch = len(texts) * (max(map(len, texts)) + 1) / inches(ax)[0]
    look: dict[str, Any] = {"fontsize": "x-small"} if letters_per_inch > 10 else {}
    if letters_per_inch > 15:
        slanted = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
        look |= slanted if len(texts) <= 25 else {"rotation": 90}
    for text in ax.get_xticklabels():
        text.set(**look)


def inches(ax: Axes) -> tuple[float, float]:
    """The width and height of the axes, before any layout."""
    return ax.bbox.width / ax.figure.dpi, ax.bbox.height / ax.figure.dpi


def legend(ax: Axes, handles: Mapping[Any, Any], clearance: float = 0.0) -> None:
    """A legend from {name: artist}, `clearance` inches right of the axes so as to hide nothing."""
    if not handles:
        return
    figure: Any = ax.figure
    if figure.get_layout_engine() is None and ax.get_legend() is None:
        left, bottom, width, height = ax.get_position().bounds
        ax.set_position((left, bottom, 0.7 * width, height))  # nothing else would make room
    beside = offset_copy(ax.transAxes, figure, x=clearance)
    can_grow = figure.get_layout_engine() is not None and len(figure.axes) == 1
    width = 24
    if can_grow and max(len(labels.show(name)) for name in handles) > 4 * width:
        figure.figure.set_figwidth(figure.figure.get_figwidth() + width / _LETTERS_PER_INCH)
        width *= 2
    place = {"loc": "upper left", "bbox_to_anchor": (1, 1), "bbox_transform": beside}
    drawn = _legend(ax, handles, width, **place)
    if can_grow:
        # A layout would squeeze the axes to nothing for a legend that is taller than they are.
        needed = drawn.get_window_extent().height / figure.dpi + 0.7
        figure.figure.set_figheight(max(figure.figure.get_figheight(), needed))


def legend_below(figure: Figure, handles: Mapping[Any, Any]) -> None:
    """One legend for all the axes of a figure, which grows to hold it."""
    width = int(_LETTERS_PER_INCH * figure.get_figwidth())
    across = max(1, min(4, width // (8 + max(map(len, handles)))))
    drawn = _legend(figure, handles, width, loc="outside lower center", ncols=across)
    figure.set_figheight(figure.get_figheight() + drawn.get_window_extent().height / figure.dpi)


def _legend(owner: Any, handles: Mapping[Any, Any], width: int, **options: Any) -> Any:
    """Names are wrapped and never cut, since any part may be what tells two apart."""
    # Set afterwards, since matplotlib would drop a name that begins with "_".
    blanks = [" "] * len(handles)
    drawn = owner.legend(list(handles.values()), blanks, fontsize="small", frameon=False, **options)
    for text, name in zip(drawn.get_texts(), handles, strict=True):
        text.set_text(_escaped(_wrapped(_printable(labels.show(name)), width)))
    return drawn


def _wrapped(text: str, width: int) -> str:
    """Lines break between clauses where they can."""
    lines: list[str] = []
    for clause in re.split(r"(?<=[,:]) | (?=\()", text):
        if lines and len(lines[-1]) + len(clause) < width:
            lines[-1] += f" {clause}"
        else:
            lines += textwrap.wrap(clause, width)
    return "\n".join(lines)


def denoised(values: Any, noise: float = LEAST_GAP) -> Any:
    """Zero for what is no larger than `noise`, which would otherwise set the axis."""
    return np.where(np.abs(values) <= noise, 0.0, values)


def scale_for(values: Sequence[float]) -> str:
    """A log scale for positive values that span more than a factor of 30."""
    return "log" if len(values) and 0 < 30 * min(values) < max(values) else "linear"


def natural_ticks(axis: Any, as_percent: bool = False) -> None:
    """Ticks such as 0.002 and 5%. Call it once the axis has its scale and its limits."""
    unit, scale = ("%", 100) if as_percent else ("", 1)
    axis.set_major_formatter(lambda value, _: number(scale * value, 9).replace("-", "−") + unit)
    if axis.get_scale() == "log":
        axis.set_minor_formatter(ticker.NullFormatter())
        decades = abs(math.log10(operator.truediv(*axis.get_view_interval())))
        if decades < 0.7:
            axis.set_major_locator(ticker.MaxNLocator(5))
        else:
            axis.set_major_locator(
                ticker.LogLocator(subs=(1, 2, 5) if decades < 2 else (1,), numticks=7)
            )
