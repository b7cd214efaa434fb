"""A fit's clusters, laid out for a notebook or a console."""

import html
import itertools
import textwrap
from typing import Any

from catopt.data import labels
from catopt.model.solution import Solution

HEADINGS = ("column", "coef", "share", "levels")


class Summary:
    """The cluster table in a form for reading. `Solution.table` has the same as data."""

    def __init__(self, solution: Solution, max_levels: int | None = 20) -> None:
        self.title = (
            f"{solution.penalty}: {solution.n_clusters} clusters from "
            f"{solution.layout.n_levels:,} levels, objective {solution.objective:.6g}"
        )
        self.rows = [("(intercept)", f"{solution.intercept:.4g}", "", "")]
        for row in solution.table().itertuples():
            share = f"{row.share:.1%}" if row.n_levels else ""
            levels = _list_levels(row.levels, max_levels)
            self.rows.append((labels.printable(row.column), f"{row.coef:.4g}", share, levels))

    def __repr__(self) -> str:
        rows = [HEADINGS, *self.rows]
        widths = [max(len(row[place]) for row in rows) for place in range(3)]
        lines, previous = [self.title], None
        for column, coef, share, levels in rows:
            name = "" if column == previous else column
            lead = f"{name:<{widths[0]}}  {coef:>{widths[1]}}  {share:>{widths[2]}}  "
            wrapped = textwrap.wrap(levels, max(100 - len(lead), 40), break_on_hyphens=False)
            lines.append((lead + f"\n{' ' * len(lead)}".join(wrapped)).rstrip())
            previous = column
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        left = 'style="text-align: left; vertical-align: top"'
        lines = ["<tr>" + "".join(f"<th {left}>{name}</th>" for name in HEADINGS) + "</tr>"]
        for column, group in itertools.groupby(self.rows, key=lambda row: row[0]):
            rows = list(group)
            lead = f'<th rowspan="{len(rows)}" {left}>{_escape(column)}</th>'
            for _, coef, share, levels in rows:
                cells = f"<td>{coef}</td><td>{share}</td><td {left}>{_escape(levels)}</td>"
                lines.append(f"<tr>{lead}{cells}</tr>")
                lead = ""
        caption = f"<caption>{_escape(self.title)}</caption>"
        return f'<table class="tex2jax_ignore mathjax_ignore">{caption}{"".join(lines)}</table>'


def _list_levels(levels: list[Any], limit: int | None) -> str:
    names = map(labels.printable, levels[:limit])
    shown = ", ".join(f'"{name}"' if "," in name else name for name in names)
    hidden = len(levels) - len(levels[:limit])
    return f"{shown} and {hidden:,} more" if hidden else shown


def _escape(text: str) -> str:
    # Not every notebook honours MathJax's classes, but none pairs dollars across elements.
    return html.escape(text).replace("$", "<span>$</span>")
