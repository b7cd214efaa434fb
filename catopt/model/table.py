"""The table of a fit's clusters: their names, their rows and their effects."""

import json
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from catopt.data import labels
from catopt.data.factor import name_parts
from catopt.data.schema import Schema
from catopt.model.families import Family, Vector
from catopt.model.layout import Layout

INTERCEPT = "(intercept)"


def cluster_table(
    schema: Schema, layout: Layout, beta: Vector, family: Family, intercept: float | None = None
) -> pd.DataFrame:
    """As `Solution.table`. If the intercept is given, it is the first row."""
    tallies = layout.tallies
    sums = np.full((3, layout.n_levels + 1), np.nan)
    if tallies is not None:
        sums[:] = tallies.rows, tallies.volumes, tallies.responses
    records: list[tuple[Any, ...]] = []
    if intercept is not None:
        records.append((INTERCEPT, 0, intercept, 0, 1.0, [], "base", *sums[:, -1]))
    for term, factor in enumerate(schema.factors):
        span = layout.span(term)
        for cluster, members in enumerate(members_of(layout.labels(term, beta))):
            value = float(beta[span][members[0]])
            share = float(layout.level_weights[span][members].sum())
            levels = [factor.levels[code] for code in members]
            label, own = join(name_parts(factor, members)), sums[:, span][:, members].sum(axis=1)
            records.append((factor.name, cluster, value, len(levels), share, levels, label, *own))
    for name, value in zip(schema.numeric, beta[layout.n_levels :].tolist(), strict=True):
        records.append((name, 0, value, 0, 1.0, [], "per unit", *sums[:, -1]))
    volume = "weight" if tallies is None else tallies.volume_name
    columns = ["column", "cluster", "coef", "n_levels", "share", "levels", "label"]
    table = pd.DataFrame(records, columns=[*columns, "rows", volume, "observed"])
    table["observed"] /= table[volume].where(table[volume] > 0)
    if tallies is not None:
        table["rows"] = table["rows"].astype(np.int64)
    if family.ratio_name is not None:
        with np.errstate(over="ignore"):  # a numeric column in tiny units has a huge slope
            table[family.ratio_name] = np.exp(table["coef"].to_numpy(dtype=float))
    return table


def for_csv(table: pd.DataFrame) -> pd.DataFrame:
    """With the names first, and the levels last as JSON, in which "01234" is not 1234."""
    first = ["column", "cluster", "label"]
    flat = table[[*first, *(name for name in table if name not in (*first, "levels"))]]
    levels = [json.dumps(labels.to_json(tuple(own)), ensure_ascii=False) for own in table["levels"]]
    return flat.assign(column=[labels.show(name) for name in table["column"]], levels=levels)


def heaviest_levels(schema: Schema, layout: Layout, beta: Vector) -> dict[Hashable, Any]:
    """For each factor, a level of the cluster with most exposure, or else most weight."""
    volumes = layout.level_weights if layout.tallies is None else layout.tallies.volumes
    found = {}
    for term, factor in enumerate(schema.factors):
        clusters = layout.labels(term, beta)
        heaviest = np.bincount(clusters, volumes[layout.span(term)]).argmax()
        found[factor.name] = factor.levels[int((clusters == heaviest).argmax())]
    return found


def members_of(clusters: NDArray[np.intp]) -> list[NDArray[np.intp]]:
    """The codes of each cluster's levels, ascending."""
    return np.split(np.argsort(clusters, kind="stable"), np.cumsum(np.bincount(clusters))[:-1])


def join(parts: Sequence[str], limit: int | None = None) -> str:
    """At most `limit` of the parts, and how many more there are."""
    shown = parts[:limit]
    hidden = len(parts) - len(shown)
    return ", ".join(shown) + (f" and {hidden:,} more" if hidden else "")
