"""A study's methods: reading their entries, checking them against the data, and calling them."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from catopt.data import labels
from catopt.datasets import Dataset
from catopt.harness.describing.builtin import STARTS
from catopt.harness.describing.entries import Entry, Label, show, signature
from catopt.harness.describing.fingerprints import fingerprint
from catopt.harness.describing.functions import Function
from catopt.harness.describing.kinds import SUPPLIED, Kind, UserFunction, kinds_including
from catopt.harness.describing.penalties import PenaltyPlan
from catopt.harness.describing.shapes import has_shapes
from catopt.harness.describing.sources import Source
from catopt.harness.describing.trial import Trial

# These say how long a method works or what it reports. Every other key changes what it is.
_EFFORT = (
    *("restarts", "time_limit", "gap", "tol", "threads", "trees", "log"),
    *("folds", "patience", "n_lams", "lam_ratio", "df", "path"),
)
_LONGEST_VALUE = 30  # characters, in a label


@dataclass(frozen=True, eq=False)
class Method:
    """One variant of a `[[methods]]` entry."""

    label: Label
    where: str
    kind: Kind
    arguments: dict[str, Any]
    takes_penalty: bool
    penalties: list[str] | None  # the names of those that it runs with, or None for all

    @functools.cached_property
    def key(self) -> str:
        return fingerprint([self.kind.type, self.kind.code, self.arguments])

    def load(self) -> Callable[[Trial], Any]:
        """Do the imports, and return what is to be timed."""
        function = self.kind.load()
        asked = [name for name in SUPPLIED if name in signature(function)]

        def call(trial: Trial) -> Any:
            given = {name: trial if name == "trial" else getattr(trial, name) for name in asked}
            return function(**given, **self.arguments)

        return call

    def check(self, source: Source, sample: Dataset, plan: PenaltyPlan | None) -> None:
        """Refuse a combination that could only fail."""
        entry, data = Entry(self.where, self.arguments), f"the data {source.label.text()!r}"
        rule = plan.tune if plan else self.arguments.get("tune")
        if rule == "validation" and not source.sizes[1]:
            raise entry.error(None, f'tune = "validation" needs the key validation in {data}')
        if rule == "oracle" and sample.coef is None:
            raise entry.error("tune", f"'oracle' needs true coefficients, which {data} lacks")
        if plan and plan.is_path and not self.kind.runs_paths:
            raise entry.error(
                "penalties",
                f"only 'solve' and 'certify' can run the path {plan.label.text()!r}: tune that "
                "penalty, or name the others here",
            )
        if plan and "multipliers" in plan.parameters:
            own = plan.kind(**{"lam": 0.0, "multipliers": plan.parameters["multipliers"]})
            with Entry(f"the penalty {plan.label.text()!r}, on {data}", {}).blame():
                own.check(sample.problem(**{"ordered": ()} | source.shapes).layout)
        if has_shapes(source.shapes):
            self.kind.check_shapes(entry, data, plan)
        self.kind.check(entry, sample, data, plan)


def find_starter(method: Method, methods: list[Method]) -> Method | None:
    """The method whose fit this one starts from."""
    if (name := method.kind.starts_from(method.arguments)) is None:
        return None
    entry, others = Entry(method.where, {}), {m.label.text(): m for m in methods if m is not method}
    if name not in others:
        hint = labels.suggestion(name, [*STARTS, *others])
        raise entry.error("start", f"{name!r} is no built-in start, and no other method: {hint}")
    if others[name].kind.starts_from(others[name].arguments):
        raise entry.error("start", f"{name!r} itself starts from another method")
    return others[name]


def read_method(entry: Entry, folder: Path) -> Method:
    key = entry.one_of("type", "function")
    kind: Kind
    if key == "function":
        with entry.blame(key):
            kind = UserFunction(Function.find(entry.values.pop(key), folder))
        default_name = kind.name
    else:
        kind = entry.choose(key, kinds_including(entry.values[key]))[1]
        default_name = Label(kind.name, _settings(entry, kind)).text()
        if isinstance(own := entry.values.get("formulation"), str) and ":" in own:
            with entry.blame("formulation"):
                entry.values["formulation"] = Function.find(own, folder)
        if isinstance(log := entry.values.get("log"), str) and log:
            entry.values["log"] = str(folder / log)
    label, penalties = entry.label(default_name, [key]), entry.take("penalties", list[str])
    takes_penalty = kind.takes_penalty()
    if penalties is not None and not takes_penalty:
        raise entry.error("penalties", f"{kind.name} takes no penalty from the study")
    return Method(label, entry.where, kind, kind.read(entry), takes_penalty, penalties)


def _settings(entry: Entry, kind: Kind) -> dict[str, str]:
    """The values that set a method apart from its type's default. Crossed ones show anyway."""
    takes, shown = kind.keys(), {}
    for key, value in entry.values.items():
        if key not in takes or key in _EFFORT or key in entry.crossed:
            continue
        if (text := show(value)) != show(takes[key].default):
            shown[key] = text if len(text) <= _LONGEST_VALUE else text[:_LONGEST_VALUE] + "…"
    return shown
