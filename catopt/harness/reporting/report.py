"""report.html: one file, with no script and nothing to fetch."""

import base64
import io
import itertools
import warnings
from collections import defaultdict
from typing import Any

import jinja2
import matplotlib
import pandas as pd
from matplotlib.figure import Figure

from catopt.harness.reporting import figures
from catopt.harness.reporting.stored import StoredRun
from catopt.harness.reporting.summaries import shown_metrics, summarise

_MOST_DETAILS = 20


def render(
    about: dict[str, Any], table: pd.DataFrame, runs: list[StoredRun], settings: dict[str, Any]
) -> str:
    """`about` has the study's `name`, `description` and `quick`."""
    against = settings["against"]
    metrics = shown_metrics(table, settings["metrics"])
    galleries = {
        f"Against {against}": figures.trends(table, runs, metrics, against) if against else (),
        "Coefficient paths": figures.paths(runs) if settings["paths"] else (),
        "Bounds over time": figures.bounds(runs),
        "Performance profiles": figures.profiles(table, runs),
    }
    # Text stays text, so that a browser's fonts draw the scripts that matplotlib's lack.
    look: Any = {"svg.fonttype": "none", "svg.hashsalt": "catopt", "text.usetex": False}
    with matplotlib.rc_context(look), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        images = {
            title: [
                (caption, figure.get_figwidth() > 6, _as_uri(figure))
                for caption, figure in itertools.islice(drawn, figures.MOST_FIGURES + 1)
            ]
            for title, drawn in galleries.items()
        }
    remarks: dict[str, dict[str, int]] = defaultdict(lambda: defaultdict(int))
    details: dict[str, str] = {}
    machines: dict[str, None] = {}
    for run in runs:
        record = run.record
        for text in [*record.get("notes", ()), *record.get("warnings", ())]:
            remarks[run.series()][text] += 1
        if record.get("details") and len(details) < _MOST_DETAILS:
            details.setdefault(f"{run.series()}: {record['error']}", record["details"])
        if "versions" in record:
            versions = ", ".join(f"{name} {number}" for name, number in record["versions"].items())
            machines["{platform}, {cores} cores; ".format(**record["machine"]) + versions] = None
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, ""),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template("report.html.jinja").render(
        results=about,
        outcomes=table["outcome"].value_counts().to_dict(),
        n_seeds=table["seed"].nunique(),
        n_refuted=int(table["refuted"].eq(True).sum()),
        tables=summarise(table, runs, settings["metrics"]),
        galleries={title: drawn for title, drawn in images.items() if drawn},
        most_figures=figures.MOST_FIGURES,
        remarks=remarks,
        details=details,
        machines=machines,
    )


def _as_uri(figure: Figure) -> str:
    image = io.BytesIO()
    figure.savefig(image, format="svg", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()
