"""What the figures share: axes, colours, and names that stay plain text."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from catopt.data import labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's palette, which colour-blind readers can tell apart, less its faint yellow.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
MARKERS = "os^Dv"
GREY = "#8c8c8c"


def axes(ax: "Axes | None", size: tuple[float, float] = (6.4, 3.8)) -> "Axes":
    """`ax`, or the axes of a new pyplot figure, with a light frame."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=size, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def colour(number: int) -> str:
    return COLOURS[number % len(COLOURS)]


def marker(number: int) -> str:
    return MARKERS[number % len(MARKERS)]


def plain(label: Any, width: int = 80) -> str:
    """A name on one line, which matplotlib will not read as mathematics."""
    text = "".join(c if c.isprintable() else " " for c in labels.show(label))
    return (text if len(text) <= width else text[: width - 1] + "…").replace("$", r"\$")


def legend(owner: Any, handles: Mapping[Any, Any], **options: Any) -> None:
    """A legend on axes or a figure, from {name: artist}. It keeps names that begin with "_"."""
    if handles:
        look = {"fontsize": "small", "edgecolor": "none", "framealpha": 0.85}
        drawn = owner.legend(list(handles.values()), [" "] * len(handles), **look, **options)
        for text, name in zip(drawn.get_texts(), handles, strict=True):
            text.set_text(plain(name))


def scale_for(values: Sequence[float]) -> str:
    """A log scale for positive values that span more than a factor of 30."""
    return "log" if len(values) and 0 < 30 * min(values) < max(values) else "linear"
