"""Solves one assembled model for `certify`, and passes on what the solver finds."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from catopt.exact.goal import EXACT
from catopt.exact.mip.assembly import Assembly
from catopt.exact.mip.driver import run_solver, size_of
from catopt.exact.mip.formulation import name_of
from catopt.exact.mip.loss import OBJECTIVE_SIZE
from catopt.exact.mip.solvers.program import Array, Job, Outcome
from catopt.exact.mip.solvers.session import Session
from catopt.exact.mip.translation import BOUND_MARGIN, Translation
from catopt.exact.record import fault, refuse_bound
from catopt.exact.tracker import Tracker
from catopt.model.families import Vector
from catopt.model.solution import Solution


@dataclass
class Attempt:
    tracker: Tracker
    session: Session
    assembly: Assembly
    known: Solution
    start: Vector  # the known solution, in the form that the model holds
    is_warm: bool
    has_fixed: bool  # whether presolve has fixed coefficients at zero
    measures: bool  # whether it counts in the certificate's `mip`
    take: Callable[[Vector], bool]  # is offered each partition, and returns True to stop
    #: The solver's last partition.
    latest: Vector | None = None

    def run(self) -> Outcome | None:
        """Solve, and again for as long as the formulation has rows to add."""
        tracker, outcome = self.tracker, self._solve()
        while outcome == "finished" and self.latest is not None and not tracker.closed:
            if tracker.remaining <= 0 or not self.assembly.add_violated_rows():
                break
            outcome = self._solve()
        if outcome in ("infeasible", "unbounded"):
            what = f"{self.session.name!r} calls the model {outcome}, but it has an optimum"
            raise fault(what, tracker.premise)
        if outcome == "time_limit":
            tracker.run_out_of_time()
        if outcome == "killed":
            tracker.interrupt()
        return outcome

    def _solve(self) -> Outcome | None:
        tracker, assembly, self.latest = self.tracker, self.assembly, None
        translation = Translation(assembly.model, tracker.deadline, assembly.objective)
        # The margin on the solver's bound takes its part of the gap first.
        gap = max(tracker.gap - BOUND_MARGIN / OBJECTIVE_SIZE, min(tracker.gap, EXACT))
        tolerance, slack = 0.5 * gap * OBJECTIVE_SIZE, assembly.limits.slack
        job = Job(translation.program, self._start(translation), tolerance, tracker.remaining)

        def take_point(x: Array) -> bool:
            if tracker.remaining <= 0:
                return False
            translation.load(x)
            self.latest = assembly.partition()
            return self._offer(self.latest)

        def take_bound(reported: float) -> None:
            self._report(translation.bound(reported) - slack)

        def take_root(reported: float) -> None:
            tracker.measure(root_bound=float(translation.bound(reported) - slack))

        big_m, name = assembly.limits.big_m, name_of(assembly.formulation)
        is_root = self.measures and (tracker.mip is None or tracker.mip.big_m != big_m)
        if is_root:
            tracker.measure(formulation=name, root_bound=None, big_m=big_m)
        if self.measures:
            tracker.measure(**size_of(translation.program))
        tracker.count_round()
        wanted = take_root if is_root else None
        return run_solver(tracker, self.session, job, take_point, take_bound, wanted)

    def _start(self, translation: Translation) -> Array | None:
        self.assembly.assign(self.start)
        if not (self.is_warm and self.assembly.limits.holds(self.start)):
            return None
        if self.tracker.premise and (broken := translation.first_broken(1e-5)):
            self.tracker.note(f"the formulation's start breaks {broken}, so the solver had none")
            return None
        return translation.point()

    @property
    def _may_miss_solutions(self) -> bool:
        """Fixing spares the global optima only.

        If M cuts those off, a later solution within M can lie outside the model, and below its
        bound, through no fault of the solver or the formulation.
        """
        return self.assembly.limits.big_m is not None and self.has_fixed

    def _report(self, bound: float) -> None:
        tracker, big_m = self.tracker, self.assembly.limits.big_m
        if self.assembly.limits.holds(self.start):
            self._refuse(bound, self.known.objective)
        if self._may_miss_solutions:
            bound = min(bound, tracker.upper)
        tracker.raise_bound(bound, np.inf if big_m is None and tracker.premise else big_m)

    def _offer(self, beta: Vector) -> bool:
        stops = self.take(beta)
        if self.tracker.assumes and not self._may_miss_solutions:
            self._refuse(self.tracker.conditional, self.tracker.upper)
        return stops

    def _refuse(self, bound: float, objective: float) -> None:
        slack = 1e-6 * (objective - self.tracker.floor)
        refuse_bound(bound, objective, slack, self.tracker.premise)
