"""A study's stored runs as one table, and the files that show them."""

from pathlib import Path
from typing import Any

import pandas as pd

from catopt.data import storage
from catopt.errors import InputError
from catopt.harness import store
from catopt.harness.describing.entries import Label
from catopt.harness.metrics import METRICS
from catopt.harness.reporting.comparison import LEADING, tabulate
from catopt.harness.reporting.stored import MANIFEST, StoredRun
from catopt.harness.reporting.summaries import summarise
from catopt.model.solution import Solution


class Results:
    """The runs that a study's folder holds.

    The study may be unfinished.

    Parameters
    ----------
    folder : str or path-like
        The folder that `run_study` wrote to.

    Attributes
    ----------
    table : DataFrame
        One row per run, as in `results.csv`. A run not yet done has the outcome "pending".
    folder : Path
        The study's folder.
    name, description : str
        As the study gave them.
    quick : bool
        Whether the study used its quick setting.
    FILES : tuple of str
        The names of the files that `write` makes.
    """

    FILES = ("results.csv", "report.html", "tables.md", "tables.tex")

    def __init__(self, folder: storage.PathLike) -> None:
        self.folder = Path(folder)
        listed = storage.read_document(self.folder / MANIFEST, "study", self._read_manifest)
        varied = len({run[3] and run[3].text() for run in listed}) > 1

        def read(key: str | None) -> store.Record:
            if key is None:
                return {}
            return store.read_run(self.folder, key, self._timeout) or {"outcome": "pending"}

        self._runs = [
            StoredRun._make([*run, read(run[0]), read(self._references.get(run[0])), varied])
            for run in listed
        ]
        self.table = tabulate(self._runs)

    def _read_manifest(self, stored: dict[str, Any]) -> list[tuple[Any, ...]]:
        self.name, self.description = str(stored["name"]), str(stored["description"])
        self.quick, self._timeout = bool(stored["quick"]), stored["timeout"]
        self._report = {key: stored["report"][key] for key in ("metrics", "against", "paths")}
        self._references = dict(stored.get("references", {}))
        labels = [Label(label["name"], dict(label["crossed"])) for label in stored["labels"]]
        return [
            (
                str(run["key"]),
                int(run["seed"]),
                labels[run["data"]],
                None if run["penalty"] is None else labels[run["penalty"]],
                labels[run["method"]],
                bool(run["is_tuned"]),
            )
            for run in stored["runs"]
        ]

    def solution(self, run: str) -> Solution:
        """The fusion solution that a run stored.

        Parameters
        ----------
        run : str
            The run's key, from the table's column `run`.

        Returns
        -------
        Solution
            The run's fit. It is an error if the run stored none.
        """
        record = next((stored.record for stored in self._runs if stored.key == run), {})
        if "solution" not in record:
            raise InputError(f"there is no run {run!r} with a stored solution")
        return store.unpack(record["solution"])

    def certificates(self, run: str) -> pd.DataFrame:
        """What a run of `certify` on a grid proved at each penalty.

        Parameters
        ----------
        run : str
            The run's key, from the table's column `run`.

        Returns
        -------
        DataFrame
            A row for each penalty: its parameters, then `Certificate.summary`.
        """
        record = next((stored.record for stored in self._runs if stored.key == run), {})
        if "certificates" not in record:
            raise InputError(f"there is no run {run!r} that certified a grid")
        return pd.DataFrame(record["certificates"])

    def means(self, metrics: list[str] | None = None) -> pd.DataFrame:
        """The mean and standard error of each metric, over the seeds that finished.

        Parameters
        ----------
        metrics : list of str, optional
            The metrics' names. By default, all that the table has.

        Returns
        -------
        DataFrame
            A row for each data set, penalty and method. Each metric has columns "mean" and "sem".
        """
        present = [name for name in METRICS if name in self.table]
        for name in (name for name in metrics or () if name not in present):
            raise InputError(f"no run has the metric {name!r}: choose from {', '.join(present)}")
        groups = self.table.groupby(list(LEADING[:3]), sort=False)
        return groups[metrics or present].agg(["mean", "sem"])

    def to_markdown(self) -> str:
        """The report's tables, in Markdown.

        Returns
        -------
        str
            The text of `tables.md`.
        """
        return "\n".join(table.markdown() for table in self._tables())

    def to_latex(self) -> str:
        """The report's tables, in LaTeX.

        Returns
        -------
        str
            The text of `tables.tex`. It needs the packages booktabs and longtable.
        """
        return "\n".join(table.latex() for table in self._tables())

    def write(self) -> None:
        """Write `results.csv`, `report.html`, `tables.md` and `tables.tex` into the folder."""
        from catopt.data.files import csv_text
        from catopt.harness.reporting.report import render

        about = {"name": self.name, "description": self.description, "quick": self.quick}
        texts = (
            lambda: csv_text(self.table),
            lambda: render(about, self.table, self._runs, self._report),
            self.to_markdown,
            self.to_latex,
        )
        for name, text in zip(self.FILES, texts, strict=True):
            storage.write_text(self.folder / name, text())

    def _tables(self) -> list[Any]:
        return list(summarise(self.table, self._runs, self._report["metrics"]).values())

    def __repr__(self) -> str:
        counts = self.table["outcome"].value_counts().items()
        return f"Results({self.name!r}: {', '.join(f'{n:,} {outcome}' for outcome, n in counts)})"
