"""A study's stored runs as one table, and the files that show them."""

import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from catopt.data import storage
from catopt.errors import CatoptWarning, InputError
from catopt.harness import store
from catopt.harness.describing.entries import Entry, Label
from catopt.harness.describing.report import Statistic, as_list, check_against, read_statistic
from catopt.harness.metrics import METRICS
from catopt.harness.reporting.comparison import LEADING, own_metrics, tabulate
from catopt.harness.reporting.statistics import Statistics
from catopt.harness.reporting.stored import MANIFEST, StoredRun
from catopt.harness.reporting.summaries import shown_metrics, summarise
from catopt.harness.reporting.tables import Table
from catopt.model.solution import Solution

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from catopt.harness.reporting.figures import Drawn, Gallery

_NUMBERED = re.compile(r"(against|paths|gap|profile)-\d+\.(pdf|svg)|table-\d+\.tex")


def remove_outputs(folder: Path, names: Sequence[str] = ()) -> None:
    """An earlier study's tables and figures must not pass for this one's."""
    numbered = (path for own in ("figures", "tables") for path in (folder / own).glob("*"))
    for path in filter(lambda path: _NUMBERED.fullmatch(path.name), numbered):
        path.unlink()
    for name in names:
        (folder / name).unlink(missing_ok=True)


def _by_name(drawn: "dict[str, list[Drawn]]") -> "dict[str, Figure]":
    figures = {}
    for kind, own in drawn.items():
        for number, (caption, figure, *_) in enumerate(own, 1):
            figure.set_label(caption)
            figures[f"{kind}-{number}"] = figure
    return figures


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
        report = stored["report"]
        self._metrics, self._draws_paths = list(report["metrics"]), bool(report["paths"])
        # Version 1 has one key at most, and no tables.
        self._against, self._chosen = as_list(report["against"]), list(report.get("tables", ()))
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
        groups = self.table.groupby(list(LEADING[:3]), sort=False)
        return groups[self._checked(metrics)].agg(["mean", "sem"])

    def _checked(self, metrics: str | Sequence[str] | None) -> list[str]:
        present = [name for name in METRICS if name in self.table]
        present += own_metrics(self._runs).values()
        for name in (name for name in as_list(metrics) if name not in present):
            raise InputError(f"no run has the metric {name!r}: choose from {', '.join(present)}")
        return as_list(metrics) or present

    def statistics(
        self,
        metrics: str | Sequence[str],
        statistic: Statistic | None = None,
        *,
        against: str | Sequence[str] | None = None,
        shift: float = 1.0,
        baseline: str | None = None,
    ) -> pd.DataFrame:
        """Metrics of each method in each setting, over the seeds.

        Parameters
        ----------
        metrics : str or list of str
            The mean of "hit_optimum" or "closed" is a share of the runs.
        statistic : {"mean", "geometric", "difference"}, optional
            The mean; the shifted geometric mean; or the mean difference from `baseline` on the
            same rows. By default the first, or the last if there is a baseline.
        against : str or list of str, optional
            One or two crossed keys, whose values are the settings. By default the data sets are.
        shift : float, default 1
            Added before the logarithm of a geometric mean, and taken off after it.
        baseline : str, optional
            A method's label.

        Returns
        -------
        DataFrame
            A row for each `panel` (the data, less the keys), `method`, `setting` and `metric`, with
            its `value`, the standard error `se`, the `runs` that have it, and the runs `given`.
        """
        return self._statistics(metrics, statistic, against, shift, baseline).frame().reset_index()

    def latex_table(
        self,
        metrics: str | Sequence[str],
        statistic: Statistic | None = None,
        *,
        against: str | Sequence[str] | None = None,
        shift: float = 1.0,
        baseline: str | None = None,
    ) -> str:
        """`statistics` for a paper, with a row for each method and a column for each setting.

        Parameters
        ----------
        metrics, statistic, against, shift, baseline : as for statistics
            Several metrics stand side by side under each setting.

        Returns
        -------
        str
            A tabular environment, which needs the package booktabs.
        """
        return self._statistics(metrics, statistic, against, shift, baseline).as_table().tabular()

    def _statistics(
        self, metrics: Any, statistic: Any, against: Any, shift: Any, baseline: Any
    ) -> Statistics:
        given = {"statistic": statistic, "shift": shift, "baseline": baseline}
        entry = Entry("", {name: value for name, value in given.items() if value is not None})
        settings = read_statistic(entry, as_list(metrics))
        return Statistics(
            self.table, self._runs, self._checked(metrics), self._keys(against), **settings
        )

    def _keys(self, against: Any) -> list[str]:
        labels = (label for run in self._runs for label in (run.data, run.penalty, run.method))
        crossed = {key for label in filter(None, labels) for key in label.crossed}
        check_against(Entry("", {}), as_list(against), crossed)
        return as_list(against)

    def figures(
        self, metrics: str | Sequence[str] | None = None, against: str | Sequence[str] | None = None
    ) -> "dict[str, Figure]":
        """The report's figures, newly drawn.

        Parameters
        ----------
        metrics, against : str or list of str, optional
            What to plot against which one or two crossed keys. By default, as in the study.

        Returns
        -------
        dict
            Matplotlib figures by the names of their files, such as "against-1" and "profile-2".
            A figure's `get_label()` is its caption.
        """
        return _by_name(self._drawn(metrics, against)[1])

    def _drawn(
        self, metrics: Any = None, against: Any = None
    ) -> "tuple[Gallery, dict[str, list[Drawn]]]":
        from catopt.harness.reporting.figures import Gallery

        shown = shown_metrics(self.table, self._runs, self._metrics)
        keys = self._against if against is None else self._keys(against)
        gallery = Gallery(self.table, self._runs)
        kinds = gallery.by_kind(
            self._checked(metrics) if metrics else shown, keys, self._draws_paths
        )
        return gallery, {kind: list(drawn) for kind, drawn in kinds.items()}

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
        """Write `FILES` into the folder, and the figures and chosen tables into folders there."""
        from catopt.data.files import csv_text
        from catopt.harness.reporting.figures import save
        from catopt.harness.reporting.report import render

        storage.write_text(self.folder / "results.csv", csv_text(self.table))
        remove_outputs(self.folder)
        tables, (gallery, drawn) = self._named_tables(), self._drawn()
        for name, figure in _by_name(drawn).items():
            (self.folder / "figures").mkdir(exist_ok=True)
            save(figure, self.folder / "figures" / name)
        for name in (name for name in tables if name.startswith("table-")):
            (self.folder / "tables").mkdir(exist_ok=True)
            storage.write_text(self.folder / "tables" / f"{name}.tex", tables[name].tabular())
        about = {"name": self.name, "description": self.description, "quick": self.quick}
        page = render(about | {"against": self._against}, gallery, drawn, tables)
        for name, text in zip(
            self.FILES[1:], (page, self.to_markdown(), self.to_latex()), strict=True
        ):
            storage.write_text(self.folder / name, text)

    def _named_tables(self) -> dict[str, Table]:
        tables = summarise(self.table, self._runs, self._metrics)
        failures = {"failures": tables.pop("failures")} if "failures" in tables else {}
        for number, settings in enumerate(self._chosen, 1):
            try:
                tables[f"table-{number}"] = Statistics(
                    self.table, self._runs, **settings
                ).as_table()
            except InputError as error:  # the runs are done, so the rest must still be written
                warnings.warn(f"report.tables[{number}]: {error}", CatoptWarning, stacklevel=2)
        return tables | failures

    def _tables(self) -> list[Table]:
        return list(self._named_tables().values())

    def __repr__(self) -> str:
        counts = self.table["outcome"].value_counts().items()
        return f"Results({self.name!r}: {', '.join(f'{n:,} {outcome}' for outcome, n in counts)})"
