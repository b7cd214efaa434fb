"""report.html: one file, with nothing to fetch."""

from collections import defaultdict
from typing import Any

from catopt.harness.reporting.figures import Drawn, Gallery
from catopt.harness.reporting.tables import Table
from catopt.pages import page

MOST_FIGURES = 12  # of each kind
_MOST_DETAILS = 20
_TITLES = {
    "against": "Against {}",
    "paths": "Coefficient paths",
    "gap": "The gap over time",
    "profile": "Performance profiles",
}


def render(
    about: dict[str, Any],
    gallery: Gallery,
    drawn: dict[str, list[Drawn]],
    tables: dict[str, Table],
) -> str:
    """`about` has the study's `name`, `description`, `quick` and `against`."""
    table, runs, against = gallery.table, gallery.runs, " and ".join(about["against"])
    images = {
        _TITLES[kind].format(against): list(map(gallery.picture, own[: MOST_FIGURES + 1]))
        for kind, own in drawn.items()
    }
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
        tables=tables,
        galleries={title: own for title, own in images.items() if own},
        most_figures=MOST_FIGURES,
        remarks=remarks,
        details=details,
        machines=machines,
    )
