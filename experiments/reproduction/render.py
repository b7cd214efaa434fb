"""Writes the tables and figures of docs/reproduction.md from `measured/` and `published/`."""

import re
from pathlib import Path

import tables
from matplotlib.figure import Figure
from records import load

from catopt.harness.metrics import METRICS
from catopt.plots import style

DOCS = Path(__file__).parents[2] / "docs"
FIGURES = {
    "clusterlearn-figures.png": ("2", "3"),
    "clusterlearn-appendix.png": ("H.1", "H.2", "H.3", "H.4", "H.5"),
}
PANELS = ("test_r2", "purity", "n_clusters")


def filled(page: str) -> str:
    """The page, with each table between its markers made afresh."""

    def table(marker: re.Match) -> str:
        return f"<!-- table: {marker[1]} -->\n\n{getattr(tables, marker[1])()}\n\n<!-- end -->"

    return re.sub(r"<!-- table: (\w+) -->.*?<!-- end -->", table, page, flags=re.DOTALL)


def draw(names: tuple[str, ...]) -> Figure:
    """A row of panels for each of the ClusterLearn paper's figures."""
    figure, handles = Figure((10, 2.5 * len(names)), layout="constrained"), {}
    for name, axes in zip(names, figure.subplots(len(names), len(PANELS)), strict=True):
        rows = load(f"clusterlearn_figure_{name.lower().replace('.', '')}")
        across = "n" if "n" in rows else "sigma"
        axes[0].set_title(f"Figure {name}", loc="left")
        for metric, ax in zip(PANELS, map(style.axes, axes), strict=True):
            if metric not in rows:
                ax.set_visible(False)
                continue
            for place, (series, own) in enumerate(rows.groupby("series", sort=False)):
                # As in the paper: the elastic net fuses nothing, and would flatten the others.
                if series != "Elastic net" or metric == "test_r2":
                    look = {"color": style.colour(place), "marker": style.marker(place), "ms": 3}
                    values = own[across], own[metric], own[f"{metric}_se"]
                    handles[series] = ax.errorbar(*values, linewidth=1, **look)
            ax.set(xlabel="training rows" if across == "n" else "σ", ylabel=METRICS[metric])
    style.legend_below(figure, handles)
    return figure


if __name__ == "__main__":
    page = DOCS / "reproduction.md"
    page.write_text(filled(page.read_text(encoding="utf-8")), encoding="utf-8")
    for file, names in FIGURES.items():
        draw(names).savefig(DOCS / file, dpi=90)
