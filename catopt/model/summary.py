"""A fit's clusters, laid out for a notebook or a console."""

import html
import itertools
import re
import textwrap
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from catopt.data import labels
from catopt.data.factor import name_parts
from catopt.model import table
from catopt.model.families import as_family
from catopt.model.penalties.grids import loss_scale

NOTEBOOK_ROWS = 100
_LEFT = 'style="text-align: left; vertical-align: top"'


class Summary:
    """The cluster table in a form for reading. `Solution.table` has the same as data."""

    def __init__(self, solution: Any, max_levels: int | None = 20) -> None:
        """`solution` is a `Solution`, whose module imports this one."""
        schema, layout, family = solution.schema, solution.layout, as_family(solution.family)
        multipliers = getattr(solution.penalty, "multipliers", None) or {}
        plain = replace(solution.penalty, multipliers=None) if multipliers else solution.penalty
        penalty = re.sub(r"\d+\.\d{7,}(e.\d+)?", lambda x: f"{float(x[0]):.6g}", str(plain))
        self.title = (
            f"{penalty}: {solution.n_clusters} clusters from "
            f"{layout.n_levels:,} levels, objective {solution.objective:.6g}"
        )
        frame = table.cluster_table(schema, layout, solution.beta, family, solution.intercept)
        cells = {"column": [labels.printable(name) for name in frame["column"]]}
        for name in filter(None, ["coef", family.ratio_name]):
            cells[name] = [f"{value:.4g}" for value in frame[name]]
        for name in _measures(frame):
            pairs = zip(frame[name], frame["n_levels"], strict=True)
            cells[name] = [_format(name, value) if n_levels else "" for value, n_levels in pairs]
        names = [
            labels.printable(table.join(name_parts(factor, members), max_levels))
            for term, factor in enumerate(schema.factors)
            for members in table.members_of(solution.labels(term))
        ]
        cells["levels"] = ["", *names, *[""] * len(schema.numeric)]
        self.headings = tuple(name.replace("_", " ") for name in cells)
        self.rows = list(zip(*cells.values(), strict=True))
        self.notes = [
            f"{labels.printable(factor.name)} was first cut at quantiles into "
            f"{sum(level is not None for level in factor.levels)} ranges, which its bands join."
            for factor in schema.factors
            if factor.is_cut
        ]
        listings = {"Ridge, in rows": _ridges_in_rows(solution)}
        listings |= {f"Multiples of {key}": multipliers.get(key, {}) for key in ("lam", "lam0")}
        for title, own in listings.items():
            items = [f"{labels.printable(name)} {_format(title, own[name])}" for name in own]
            self.notes += [f"{title}: {', '.join(items)}."] * bool(items)

    def __repr__(self) -> str:
        rows = [self.headings, *self.rows]
        widths = [max(map(len, cells)) for cells in zip(*rows, strict=True)]
        lines, previous = [self.title], None
        for column, *numbers, levels in rows:
            name = "" if column == previous else column
            lead = "  ".join([name.ljust(widths[0]), *map(str.rjust, numbers, widths[1:]), ""])
            wrapped = textwrap.wrap(levels, max(100 - len(lead), 40), break_on_hyphens=False)
            lines.append((lead + f"\n{' ' * len(lead)}".join(wrapped)).rstrip())
            previous = column
        return "\n".join(lines + [textwrap.fill(note, 100) for note in self.notes])

    def _repr_html_(self) -> str:
        return self.html()

    def html(self, max_rows: int | None = None) -> str:
        shown, notes = self.rows[:max_rows], self.notes
        if hidden := len(self.rows) - len(shown):
            notes = [f"{hidden:,} more rows are in the full table.", *notes]
        lines = ["<tr>" + "".join(f"<th {_LEFT}>{name}</th>" for name in self.headings) + "</tr>"]
        for column, group in itertools.groupby(shown, key=lambda row: row[0]):
            rows = list(group)
            lead = f'<th rowspan="{len(rows)}" {_LEFT}>{_escape(column)}</th>'
            for _, *numbers, levels in rows:
                cells = "".join(f"<td>{number}</td>" for number in numbers)
                lines.append(f"<tr>{lead}{cells}<td {_LEFT}>{_escape(levels)}</td></tr>")
                lead = ""
        wide = f'colspan="{len(self.headings)}" {_LEFT}'
        lines += [f"<tr><td {wide}>{_escape(note)}</td></tr>" for note in notes]
        return _table(self.title, lines)


def facts_html(title: str, facts: Iterable[tuple[str, str]]) -> str:
    row = f"<tr><th {_LEFT}>{{}}</th><td {_LEFT}>{{}}</td></tr>"
    return _table(title, [row.format(*map(_escape, fact)) for fact in facts])


def _table(title: str, rows: list[str]) -> str:
    caption = f"<caption>{_escape(title)}</caption>"
    return f'<table class="tex2jax_ignore mathjax_ignore">{caption}{"".join(rows)}</table>'


def _ridges_in_rows(solution: Any) -> dict[Any, float]:
    """For each factor, how many average rows a level needs to keep half its effect."""
    layout, penalty, family = solution.layout, solution.penalty, as_family(solution.family)
    mean = layout.tallies and layout.tallies.mean_response
    if mean is None or not penalty.fuses or not penalty.costs.ridge:
        return {}
    curvature = float(family.curvature(np.array([mean]), np.array([mean]))[0])
    one_row = loss_scale(family, penalty.squared_error_scale) * curvature / layout.tallies.rows[-1]
    terms = zip(layout.names, penalty.terms(layout)[: layout.n_factors], strict=False)
    return {name: float(f"{term.costs.ridge / one_row:.3g}") for name, term in terms if one_row > 0}


def _measures(frame: pd.DataFrame) -> list[str]:
    """The columns about the rows that say something. Older files hold only the shares."""
    if frame["rows"].isna().any():
        return ["share"]
    volume = "exposure" if "exposure" in frame else "weight"
    is_counted = volume == "weight" and (frame[volume] == frame["rows"]).all()
    return ["share", "rows", *([] if is_counted else [volume]), "observed"]


def _format(name: str, value: float) -> str:
    if name == "share":
        return f"{value:.1%}"
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e12 else f"{value:.4g}"


def _escape(text: str) -> str:
    # Not every notebook honours MathJax's classes, but none pairs dollars across elements.
    return html.escape(text).replace("$", "<span>$</span>")
