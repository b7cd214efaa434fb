"""report.html: one file, with nothing to fetch."""

from collections import defaultdict
from itertools import islice
from typing import Any

import pandas as pd

from catopt.harness.reporting.figures import Gallery
from catopt.harness.reporting.stored import StoredRun
from catopt.harness.reporting.summaries import shown_metrics, summarise
from catopt.pages import page

MOST_FIGURES = 12  # of each kind
_MOST_DETAILS = 20


def render(
    about: dict[str, Any], table: pd.DataFrame, runs: list[StoredRun], settings: dict[str, Any]
) -> str:
    """`about` has the study's `name`, `description` and `quick`."""
    against = settings["against"]
    metrics = shown_metrics(table, settings["metrics"])
    gallery = Gallery(table, runs)
    galleries = {
        f"Against {against}": gallery.trends(metrics, against) if against else (),
        "Coefficient paths": gallery.paths() if settings["paths"] else (),
        "The gap over time": gallery.gaps(),
        "Performance profiles": gallery.profiles(),
    }
    images = {title: list(islice(drawn, MOST_FIGURES + 1)) for title, drawn in galleries.items()}
    remarks: dict[str, dict[str, int]] = defaultdict(lambda: defaultdict(int))
    details: dict[str, str] = {}
    machines: dict[str, None] = {}
    for run in runs:
        record = run.record
        for text in [*record.get("notes", ()), *record.get("warnings", ())]:
            remarks[run.series()][text] += 1
        if error := run.reference.get("error"):
            remarks[run.series()][f"no certificate at the penalty that it chose: {error}"] += 1
        if record.get("details") and len(details) < _MOST_DETAILS:
            details.setdefault(f"{run.series()}: {record['error']}", record["details"])
        if "versions" in record:
            versions = ", ".join(f"{name} {number}" for name, number in record["versions"].items())
            machines["{platform}, {cores} cores; ".format(**record["machine"]) + versions] = None
    return page.render(
        __package__,
        "report.html.jinja",
        title=about["name"],
        data_sets=table["data"].unique(),
        series=gallery.series,
        colours=gallery.colours,
        results=about,
        outcomes=table["outcome"].value_counts().to_dict(),
        n_seeds=table["seed"].nunique(),
        n_refuted=int(table["refuted"].eq(True).sum()),
        tables=summarise(table, runs, settings["metrics"]),
        galleries={title: drawn for title, drawn in images.items() if drawn},
        most_figures=MOST_FIGURES,
        remarks=remarks,
        details=details,
        machines=machines,
    )
