"""The one front end to `tune`, for the estimators, the baselines and studies."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Literal, get_args

from catopt.errors import InputError
from catopt.heuristics.tuning.held_out import HeldOut
from catopt.heuristics.tuning.results import Tuning
from catopt.heuristics.tuning.scoring import CRITERIA, Criterion
from catopt.heuristics.tuning.search import tune
from catopt.model.problem import Problem

Rule = Literal["validation", "cv", Criterion]


@dataclasses.dataclass(frozen=True)
class Selection:
    """How to choose among candidates: the keyword arguments of `tune`."""

    options: dict[str, Any]

    @classmethod
    def by_rule(cls, rule: str, problem: Problem, rows: Any, folds: int, seed: int) -> "Selection":
        """`rows` are the validation rows, or None. "auto" uses them if there are any."""
        if rule not in (rules := ("auto", *get_args(Rule))):
            raise InputError(f"unknown tune {rule!r}: choose from {', '.join(rules)}")
        if rule == "validation" and rows is None:
            raise InputError("tune='validation' needs validation rows")
        if rule in CRITERIA:
            return cls({"criterion": rule})
        if rule == "cv" or rows is None:
            return cls({"cv": folds, "random_state": seed})
        optional = (getattr(rows, name, None) for name in ("sample_weight", "offset"))
        return cls({"validation": HeldOut.encode(problem, rows.X, rows.y, *optional)})

    def choose(
        self,
        problem: Problem,
        paths: Sequence[Sequence[Any]],
        fit_path: Callable[..., Sequence[Any]],
        refine: Callable[[Any, Any], Any] | None = None,
        **more: Any,
    ) -> tuple[Any, Any, Tuning | None]:
        """The candidate to keep, its fit, and the tuning if there was a choice.

        A lone candidate is fitted by `refine(candidate, None)`, if there is that.
        """
        if sum(map(len, paths)) > 1:
            tuning = tune(problem, paths, fit_path, refine=refine, **self.options, **more)
            return tuning.best, tuning.fit, tuning
        [[candidate]] = paths
        if refine is not None:
            return candidate, refine(candidate, None), None
        return candidate, fit_path(problem, [candidate], stop=lambda _: False)[0], None
