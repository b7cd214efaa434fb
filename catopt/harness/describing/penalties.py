"""A study's penalties: fixed, along a path, or tuned."""

import builtins
from dataclasses import dataclass, fields
from typing import Any, Literal

from catopt.harness.describing.entries import MAX_GRID, Entry, Label
from catopt.heuristics.tuning.grids import ProblemScale
from catopt.heuristics.tuning.selection import Rule
from catopt.model.penalties import FusionPenalty, fusion_penalties
from catopt.model.problem import Problem


@dataclass(frozen=True)
class PenaltyPlan:
    """One variant of a `[[penalties]]` entry."""

    label: Label
    type: str
    kind: "builtins.type[FusionPenalty]"
    parameters: dict[str, Any]  # each a number, a list of them, or None to follow the data
    tune: Rule | None
    folds: int
    patience: int | None

    @property
    def fixed(self) -> FusionPenalty | None:
        """The penalty, if there is only one."""
        free = (value is None or isinstance(value, list) for value in self._searchable().values())
        return None if any(free) else self.kind(**self.parameters)

    @property
    def is_path(self) -> bool:
        return self.fixed is None and self.tune is None

    def paths(self, problem: Problem) -> list[list[Any]]:
        return self.kind.paths(ProblemScale(problem), **self.parameters)

    def _searchable(self) -> dict[str, Any]:
        return {key: value for key, value in self.parameters.items() if key != "grid"}


def read_penalty(entry: Entry) -> PenaltyPlan:
    entry.one_of("type")
    name, kind = entry.choose("type", fusion_penalties())
    parameters = kind(lam=0.0).parameters()
    extras = {field.name for field in fields(kind)} & {"standardize", "multipliers"}
    entry.allow([*parameters, *sorted(extras), "name", "tune", "folds", "patience"])
    if "lam" not in entry.values:
        raise entry.error("lam", 'is missing: give a number, a grid or "auto"')
    given = [key for key in parameters if key in entry.values]
    shown = {key: entry.values[key] for key in given if isinstance(entry.values[key], int | float)}
    size = 1
    for key in given:
        value = entry.take(key, int if key == "grid" else float | list[float] | Literal["auto"])
        values = [] if value == "auto" else value if isinstance(value, list) else [value]
        with entry.blame(key):
            checked = [getattr(kind(**{"lam": 0.0, key: number}), key) for number in values]
        parameters[key] = checked if isinstance(value, list) else next(iter(checked), None)
        size *= len(values) or 1
    if size > MAX_GRID:
        raise entry.error(None, f"the grid has {size:,} points, and the limit is {MAX_GRID:,}")
    if "standardize" in entry.values:
        parameters["standardize"] = shown["standardize"] = entry.take("standardize", bool)
    if "multipliers" in entry.values:
        with entry.blame("multipliers"):
            own = kind(**{"lam": 0.0, "multipliers": entry.values.pop("multipliers")})
        if multipliers := own.parameters().get("multipliers"):
            parameters["multipliers"] = shown["multipliers"] = multipliers
    tune = entry.take("tune", Rule)
    if "folds" in entry.values and tune != "cv":
        raise entry.error("folds", 'applies only with tune = "cv"')
    folds, patience = entry.take("folds", int, 5, least=2), entry.take("patience", int, least=1)
    label = entry.label("")
    if not label.name:
        label = Label(kind.__name__, shown | ({"tune": tune} if tune else {}) | label.crossed)
        label.crossed.pop("type", None)
    plan = PenaltyPlan(label, name, kind, parameters, tune, folds, patience)
    if tune and plan.fixed is not None:
        problem = "there is nothing to tune. A list is crossed; write a grid as { values = [...] }"
        raise entry.error("tune", problem)
    if patience and not tune:
        raise entry.error("patience", "applies only with tune")
    return plan
