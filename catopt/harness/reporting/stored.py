"""The list of a study's runs, as `study.json` holds it."""

import math
from collections.abc import Collection
from pathlib import Path
from typing import Any, NamedTuple

from catopt.data import storage
from catopt.harness import store
from catopt.harness.describing.entries import Label, show
from catopt.harness.describing.study import Study

MANIFEST = "study.json"


class StoredRun(NamedTuple):
    key: str
    seed: int
    data: Label
    penalty: Label | None
    method: Label
    is_tuned: bool
    record: store.Record
    reference: store.Record  # of a certificate at the penalty that it chose; empty if none is due
    shows_penalty: bool  # False where it would tell no two methods apart

    def series(self, without: Collection[str] = ()) -> str:
        """The penalty and the method in words, as in a legend."""
        if self.penalty and self.method.text(without) == "solve":
            return self.penalty.text(without)
        if self.penalty is None or not self.shows_penalty:
            return self.method.text(without)
        return f"{self.penalty.text(without)}, {self.method.text(without)}"

    def value_of(self, key: str) -> Any:
        """That of a crossed key, or None if none of its entries crosses that."""
        labels = filter(None, [self.data, self.penalty, self.method])
        return next((label.crossed[key] for label in labels if key in label.crossed), None)

    def setting(self, keys: list[str]) -> str:
        values = ((key, self.value_of(key)) for key in keys)
        return ", ".join(f"{key}={show(value)}" for key, value in values if value is not None)


def write_manifest(folder: Path, study: Study, references: dict[str, str]) -> None:
    """`references` gives, by a tuned run's key, the key of the certificate at its penalty."""
    places: dict[int, int] = {}
    labels: list[dict[str, Any]] = []

    def place(label: Label) -> int:
        if id(label) not in places:
            places[id(label)] = len(labels)
            crossed = {k: v if _is_plain(v) else show(v) for k, v in label.crossed.items()}
            labels.append({"name": label.name, "crossed": crossed})
        return places[id(label)]

    runs = [
        {
            "key": run.key,
            "seed": run.seed,
            "data": place(run.source.label),
            "penalty": run.plan and place(run.plan.label),
            "method": place(run.method.label),
            "is_tuned": bool(run.plan and run.plan.tune),
        }
        for run in study.runs
    ]
    about = {key: getattr(study, key) for key in ("name", "description", "quick", "timeout")}
    body = {
        **about,
        "report": study.report,
        "labels": labels,
        "runs": runs,
        "references": references,
    }
    storage.write_document(folder / MANIFEST, "study", body)


def _is_plain(value: Any) -> bool:
    return isinstance(value, int | str) or (isinstance(value, float) and math.isfinite(value))
