"""Methods against settings: means, shifted geometric means and paired differences."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from catopt.data import labels
from catopt.errors import InputError
from catopt.harness.metrics import GAPS, SHARES, heading
from catopt.harness.reporting.stored import StoredRun
from catopt.harness.reporting.summaries import RESTS_ON_M, among
from catopt.harness.reporting.tables import Table
from catopt.numerals import ABSENT, mean_and_error, percent

_CELL = ["panel", "method", "setting"]
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Statistics:
    """`runs` are the rows of `table`. The rest are the keys of a `[[report.tables]]` entry."""

    table: pd.DataFrame
    runs: list[StoredRun]
    metrics: list[str]
    against: list[str]
    statistic: str
    baseline: str | None
    shift: float
    title: str | None = None

    def _placed(self) -> pd.DataFrame:
        """Each run's cell. The settings are the values of the keys, or else the data sets."""
        keys, runs = self.against, self.runs
        return pd.DataFrame(
            {
                "panel": [run.data.text(keys) if keys else "" for run in runs],
                "method": [run.series(keys) for run in runs],
                "setting": [run.setting(keys) if keys else run.data.text() for run in runs],
                "alone": [run.method.text(keys) for run in runs],
                "penalty": [run.penalty.text(keys) if run.penalty else "" for run in runs],
                "seed": [run.seed for run in runs],
            }
        )

    def _differences(self, placed: pd.DataFrame, values: pd.DataFrame) -> pd.DataFrame:
        """From the baseline's run on the same rows, and at the same penalty if it has several."""
        is_base = placed["method"].eq(self.baseline)
        is_base = is_base if is_base.any() else placed["alone"].eq(self.baseline)
        if not is_base.any():
            hint = labels.suggestion(str(self.baseline), dict.fromkeys(placed["method"]))
            raise InputError(f"the baseline {self.baseline!r} is none of the methods: {hint}")
        same = ["panel", "setting", "seed"]
        same += ["penalty"] * bool(placed[is_base].duplicated(same).any())
        base = values[is_base].set_axis(pd.MultiIndex.from_frame(placed.loc[is_base, same]))
        subtracted = base.reindex(pd.MultiIndex.from_frame(placed[same])).to_numpy()
        differences = values - subtracted
        return differences.mask(differences.abs() <= _ROUNDING * values.abs(), 0.0)[~is_base]

    def frame(self) -> pd.DataFrame:
        """A row for each cell and metric, as `Results.statistics` describes."""
        placed, values = self._placed(), self.table.reindex(columns=self.metrics).astype(float)
        if self.statistic == "difference":
            values = self._differences(placed, values)
        if self.statistic == "geometric":
            for name in (name for name in values if (values[name] + self.shift <= 0).any()):
                raise InputError(f"a geometric mean needs {name!r} plus the shift to be positive")
            values = values.add(self.shift).transform(np.log)
        long = placed.loc[values.index, _CELL].join(values).melt(_CELL, var_name="metric")
        groups = long.groupby([*_CELL, "metric"], sort=False)["value"]
        found = groups.agg(value="mean", se="sem", runs="count", given="size")
        if self.statistic == "geometric":
            mean = np.exp(found["value"])
            found["value"], found["se"] = mean - self.shift, mean * found["se"]
        return found

    def as_table(self) -> Table:
        found = self.frame()
        settings = list(found.index.unique("setting"))
        columns = [(setting, metric) for setting in settings for metric in self.metrics]
        cells = {key: self._cell(key[-1], *row) for key, *row in found.itertuples()}
        sections = defaultdict(list)
        for panel, method in dict.fromkeys(key[:2] for key in cells):
            row = [cells.get((panel, method, *column), ABSENT) for column in columns]
            sections[panel].append([method, *row])
        title = self.title or ", ".join(map(heading, self.metrics))
        if len(self.metrics) == 1:
            return Table(title, self._note(found), ["Method", *settings], dict(sections))
        names = ["Method", *(heading(metric) for _, metric in columns)]
        return Table(title, self._note(found), names, dict(sections), groups=settings)

    def _cell(self, metric: str, value: float, se: float, runs: int, given: int) -> str:
        if metric in SHARES and self.statistic == "mean":
            return percent(value) + among(runs, given)
        return mean_and_error(value, se, metric in GAPS + SHARES) + among(runs, given)

    def _note(self, found: Any) -> str:
        note = {
            "mean": "Mean ± standard error.",
            "geometric": f"Geometric mean, shifted by {self.shift:g}, ± standard error.",
            "difference": f"Mean paired difference from {self.baseline} ± standard error.",
        }[self.statistic]
        if found["runs"].between(1, found["given"] - 1).any():
            note += " A figure that only k runs have is marked as in k."
        if RESTS_ON_M & set(self.metrics):
            note += " Some bounds assume an M." * (
                "big_m" in self.table and bool(self.table["big_m"].count())
            )
            note += " Some assume their formulation." * bool(self.table["assumes"].notna().any())
        return note
