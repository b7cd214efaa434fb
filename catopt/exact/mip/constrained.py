"""The search of a `MipModel`: its bounds and their trace, and the solver's part in them."""

import math
import time
from collections.abc import Callable, Iterable
from contextlib import closing
from typing import Any

from pyomo import core as pyo

from catopt.errors import SolverError
from catopt.exact.certificate import TracePoint, gap_in_clusters, relative_gap
from catopt.exact.goal import Status
from catopt.exact.mip.carried import Unconstrained
from catopt.exact.mip.components import check_time
from catopt.exact.mip.cuts import split_loss
from catopt.exact.mip.formulation import Formulation
from catopt.exact.mip.incumbent import Incumbent
from catopt.exact.mip.loss import OBJECTIVE_SIZE
from catopt.exact.mip.objective import Objective
from catopt.exact.mip.solvers.program import Job, LicenceError, Outcome
from catopt.exact.mip.solvers.session import Session
from catopt.exact.mip.translation import Translation
from catopt.model.penalties import L0Fusion
from catopt.model.problem import Problem

_TRACE_INTERVAL = 0.05


class Search:
    """A `Tracker` will not do: here not every solution is feasible, and the objective may differ.

    `floor` is the least that the objective can be, or −∞.
    """

    def __init__(
        self,
        floor: float,
        big_m: float,
        gap: float,
        time_limit: float,
        progress: Callable[[TracePoint], None] | None,
    ) -> None:
        self.began = time.monotonic()
        self.deadline, self.gap = self.began + min(time_limit, 1e9), gap
        self.floor = self.lower = floor
        self.big_m, self._progress = big_m, progress
        self.status: Status = "time_limit"
        self.notes: list[str] = []
        self.trace: list[TracePoint] = []
        self.best: Incumbent | None = None
        self.carried: float | None = None  # the bound without the added constraints
        self.has_run_solver = False
        self._with_cuts: tuple[Objective, Translation] | None = None

    def begin(
        self,
        problem: Problem,
        penalty: L0Fusion,
        formulation: Formulation,
        translation: Translation,
    ) -> Incumbent:
        self.best = Incumbent(problem, penalty, formulation, translation, self._on_better)
        return self.best

    @property
    def remaining(self) -> float:
        return self.deadline - time.monotonic()

    @property
    def upper(self) -> float:
        return math.inf if self.best is None else self.best.objective

    @property
    def closed(self) -> bool:
        return self.upper < math.inf and self.gap_above(self.floor) <= self.gap

    @property
    def cluster_gap(self) -> float | None:
        if self.best is None or math.isinf(self.upper - self.lower):
            return None
        return gap_in_clusters(self.lower, self.upper, self.best.penalty)

    def gap_above(self, base: float) -> float:
        if self.upper == math.inf:
            return math.inf
        if self.floor > -math.inf:
            return relative_gap(self.lower, self.upper, base)
        # An objective with added terms has no known floor, and can be negative.
        return max(self.upper - self.lower, 0) / (abs(self.upper) or 1)

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def record(self) -> None:
        seconds, lower = time.monotonic() - self.began, min(self.lower, self.upper)
        point = TracePoint(seconds, lower, self.upper, self.gap_above(self.floor), self.big_m)
        self.trace.append(point)
        if self._progress is not None:
            self._progress(point)

    def _on_better(self) -> None:
        self._check()
        self.record()

    def raise_bound(self, bound: float) -> None:
        """`bound` is on the true objective, or on the model's: those differ by the slack."""
        assert self.best is not None
        if (bound := float(bound - self.best.formulation.limits.slack)) > self.lower:
            is_large = bound - self.lower > 0.3 * (self.upper - bound)
            self.lower = bound
            self._check()
            last = self.trace[-1].seconds if self.trace else -math.inf
            if is_large or time.monotonic() - self.began > last + _TRACE_INTERVAL:
                self.record()

    def _check(self) -> None:
        assert self.best is not None
        if self.lower > self.upper + 1e-6 * OBJECTIVE_SIZE * self.best.translation.unit:
            raise SolverError(
                f"solver fault: the lower bound {self.lower:.12g} exceeds the objective "
                f"{self.upper:.12g} of a feasible point"
            )

    def add_cuts(self, free: Unconstrained) -> None:
        """Cuts hold for all coefficients, so for any model that only restricts them."""
        assert self.best is not None
        problem, penalty, built = self.best.problem, self.best.penalty, self.best.formulation
        if free.tangent is None or not problem.family.is_least_squares:
            return
        point, shares = free.tangent
        points = [point, free.beta, *([] if self.best.beta is None else [self.best.beta])]
        loss, cuts = split_loss(problem, penalty, built.loss, shares, points)
        if penalty.ridge:  # a cut counts its term's squares, and a fixed coefficient has none
            fixed = {problem.layout.term_of[k] for k, v in built.model.beta.items() if v.fixed}
            cuts = [own for own in cuts if own.term not in fixed]
        if cuts:
            block, layout = pyo.ConcreteModel(), problem.layout
            objective = Objective(
                block, built.model, layout, penalty, loss, built.net, cuts, self.deadline
            )
            self._with_cuts = objective, Translation(built.model, self.deadline, objective)

    def solve_whole(self, session: Session) -> None:
        self.has_run_solver = True
        try:
            outcome = self.solve(session, self.deadline)
        except SolverError as error:
            if self._with_cuts is None or not isinstance(error.__cause__, LicenceError):
                raise
            self.note("the cuts were left out, since they make the model too large for the licence")
            self._with_cuts = None
            outcome = self.solve(session, self.deadline)
        if outcome in ("infeasible", "unbounded"):
            raise SolverError(self._no_optimum(outcome, session.name))
        if outcome == "killed":
            self.status = "interrupted"
        elif outcome in ("finished", "stopped") and self.remaining > 0:
            self.status = "gap_remains"

    def solve(
        self, session: Session, deadline: float, held: Iterable[Any] | None = None
    ) -> Outcome | None:
        """Run the solver. `held` variables keep their values, and then its bounds do not count."""
        best = self.best
        assert best is not None
        objective, translation = self._with_cuts or (None, best.translation)
        program = translation.program if held is None else translation.holding(held)
        start = None
        if best.beta is not None:
            best.restore()
            if objective is not None:
                objective.assign(best.beta)
            start = translation.point()
        # The gap is relative to the optimum, of which only the lower bound tells the least size.
        least = self.lower - self.floor if self.floor > -math.inf else 0.0
        tolerance = 0.5 * min(self.gap, 1) * least / translation.unit
        check_time(deadline)
        job = Job(session.name, program, start, tolerance, deadline - time.monotonic())
        with closing(session.solve(job)) as events:
            for kind, value in events:
                if kind == "point":
                    translation.load(value)
                    best.take_point(best.translation.point())
                elif kind == "bound" and held is None:
                    self.raise_bound(translation.bound(value))
                elif kind == "end":
                    return value
                if self.closed:
                    break
        return None

    def _no_optimum(self, outcome: str, solver: str) -> str:
        has_point = self.upper < math.inf
        if outcome == "unbounded":
            return (
                f"the model is {'unbounded' if has_point else 'unbounded or infeasible'}: give "
                "bounds to the variables that were added to the objective"
            )
        if has_point:
            return f"solver fault: {solver!r} calls the model infeasible, but it has a solution"
        return (
            f"the model is infeasible: no coefficients within M = {self.big_m:.6g} meet the added "
            "constraints. Relax them, or give a larger big_m"
        )
