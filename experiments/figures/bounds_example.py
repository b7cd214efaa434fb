"""Draws the worked example of docs/bounds.md, whose code checks the numbers used here."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from catopt.plots import style

BLUE, ORANGE = style.COLOURS[:2]
OPTIMUM = 2.74
BOUNDS = {"before\nbranching": 2.416, "case:\nA split": 2.74, "case:\nA fused": 3.54}


def draw_contours(ax: Axes) -> None:
    a, b = np.meshgrid(np.linspace(-0.5, 9, 300), np.linspace(-1.5, 7, 300))
    loss = 0.1 * (a - 3) ** 2 + 0.1 * (b - 2) ** 2 + 0.15 * (a + b - 5) ** 2
    minorant = 0.1 * (a - 4.2) ** 2 + 0.1 * (b - 3.2) ** 2 - 0.384
    ax.contourf(a, b, loss, [-1, 0.64], colors=BLUE, alpha=0.15)
    ax.contour(a, b, loss, [0.64], colors=BLUE)
    ax.contour(a, b, minorant, [0.64], colors=ORANGE, linestyles="dashed")
    ax.plot([-0.5, 5.7], [4.7, -1.5], ":", color=style.GREY)
    ax.plot([3, 4.2], [2, 0], "ko", markersize=5)
    ax.text(2.8, 2.2, "least\nsquares", ha="center")
    ax.text(3.9, -0.3, "best fit", ha="right", va="top")
    ax.text(5.3, -0.9, "equal along this line", color="dimgrey")
    ax.text(1.35, 3.4, "loss", color=BLUE, weight="bold")
    ax.text(4.2, 5.4, "minorant", color=ORANGE, weight="bold", ha="center")
    ax.set(xlabel="a, the effect of A", ylabel="b, the effect of B", aspect="equal")
    ax.set_title("Contours at the best fit's loss, 0.64")


def draw_bounds(ax: Axes) -> None:
    ax.axhline(OPTIMUM, color=BLUE)
    ax.text(2.5, OPTIMUM + 0.02, "best fit", color=BLUE, weight="bold", ha="right")
    ax.vlines(0, min(BOUNDS.values()), OPTIMUM, color=style.GREY, linestyles="dotted")
    ax.text(0.07, 2.57, "gap", color="dimgrey")
    ax.plot(list(BOUNDS), list(BOUNDS.values()), "o", color=ORANGE, markersize=8)
    for place, bound in enumerate(BOUNDS.values()):
        ax.text(place, bound - 0.06, bound, ha="center", va="top")
    ax.set(xlim=(-0.5, 2.5), ylim=(2.2, 3.7), ylabel="objective", title="Lower bounds")


if __name__ == "__main__":
    figure = Figure(figsize=(8.4, 3.9), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(4, 3))
    draw_contours(style.axes(left))
    draw_bounds(style.axes(right))
    figure.savefig(Path(__file__).parents[2] / "docs" / "bounds-example.png", dpi=90)
