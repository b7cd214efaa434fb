"""What a method is given during one run, and what it gives back."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np

from catopt.datasets import Dataset
from catopt.exact.certificate import Certificate
from catopt.exact.mip.editable.result import MipResult
from catopt.harness.describing.penalties import PenaltyPlan
from catopt.heuristics.path import solve_path
from catopt.heuristics.solve import solve
from catopt.heuristics.tuning.selection import Selection
from catopt.model.penalties import FusionPenalty
from catopt.model.problem import Problem
from catopt.model.solution import Solution


@dataclass
class Answer:
    """A method's result, before it is scored."""

    fit: Any = None  # a Solution, or anything with `predict`; None for a path alone
    certificate: Certificate | None = None
    path: Sequence[Any] = ()
    certificates: Sequence[Certificate] = ()  # along the path
    # False for an estimator's solution, whose problem may have options of its own.
    is_of_problem: bool = True
    # The coefficients of a fit that is not a Solution itself, scored by the harness.
    scored: Solution | None = None
    #: What a function says of its own run, which the harness cannot check.
    bound: float | None = None
    metrics: dict[str, float] = field(default_factory=dict)
    mip_result: MipResult | None = None
    n_unclosed: int | None = None  # of the fits that were to be exact


@dataclass(eq=False)
class Trial:
    train: Dataset
    validation: Dataset | None
    test: Dataset | None
    seed: int
    plan: PenaltyPlan | None
    unpenalized: tuple[str, ...]
    start: Any = None  # the fit of the method that this one starts from
    name: str = "run"  # for its files
    shapes: dict[str, Any] = field(default_factory=dict)  # arguments of `Problem`

    def __post_init__(self) -> None:
        self._began = _now()

    def elapsed(self) -> list[float]:
        """Wall and processor seconds on the clock."""
        return (_now() - self._began).tolist()

    @contextmanager
    def off_the_clock(self) -> Iterator[None]:
        stopped = self.elapsed()
        yield
        self._began = _now() - stopped

    @cached_property
    def problem(self) -> Problem:
        return self.fresh_problem()

    def fresh_problem(self) -> Problem:
        """For work off the clock, which must not leave the method its moments ready."""
        return self.train.problem(unpenalized=self.unpenalized, **self.shapes)

    @cached_property
    def penalty(self) -> FusionPenalty:
        """The run's one penalty. Choosing it is no part of the method's time."""
        assert self.plan is not None
        return self.plan.fixed or FusionPenalty.require(self.tuned.penalty)

    @cached_property
    def tuned(self) -> Solution:
        """The fit at the penalty that tuning chooses."""
        with self.off_the_clock():
            return self.tuned_fit(self.fresh_problem(), "descent")

    def tuned_fit(self, problem: Problem, algorithm: str, restarts: int | None = None) -> Solution:
        """Choose a penalty. Paths use descent, so a search follows only at the chosen point."""
        plan = self.plan
        assert plan is not None and plan.tune is not None
        fit_path = partial(solve_path, algorithm="descent" if algorithm == "search" else algorithm)
        paths = plan.paths(problem)
        fit = self.select(problem, paths, fit_path, plan.tune, plan.folds, plan.patience)
        if algorithm != "search":
            return fit
        return solve(problem, fit.penalty, fit, restarts=restarts, random_state=self.seed)

    def select(
        self,
        problem: Problem,
        paths: Sequence[Sequence[Any]],
        fit_path: Callable[..., Sequence[Any]],
        rule: str,
        folds: int,
        patience: int | None = None,
    ) -> Any:
        """The fit at the candidate that `rule` chooses."""
        selection = Selection.by_rule(rule, problem, self.validation, folds, self.seed)
        return selection.choose(problem, paths, fit_path, patience=patience)[1]


def _now() -> np.ndarray:
    return np.array([time.perf_counter(), time.process_time()])
