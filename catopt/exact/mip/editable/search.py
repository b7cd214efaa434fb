"""The search of a `MipModel`: its record, and the solver's part in it."""

import math
import time
from collections.abc import Callable, Iterable
from typing import Any

from pyomo import core as pyo

from catopt.errors import SolverError
from catopt.exact.certificate import TracePoint
from catopt.exact.mip.components import check_time
from catopt.exact.mip.cuts import split_loss
from catopt.exact.mip.driver import run_solver, size_of
from catopt.exact.mip.editable.carried import Unconstrained
from catopt.exact.mip.editable.incumbent import Incumbent
from catopt.exact.mip.editable.state import ModelState
from catopt.exact.mip.formulation import name_of, premise_of
from catopt.exact.mip.loss import OBJECTIVE_SIZE
from catopt.exact.mip.objective import Objective
from catopt.exact.mip.solvers.program import Array, Job, LicenceError, Outcome
from catopt.exact.mip.solvers.session import Session
from catopt.exact.mip.translation import Translation
from catopt.exact.record import Record, refuse_bound


class ModelSearch(Record):
    """Here not every solution is feasible, and the objective may be the user's own."""

    def __init__(
        self,
        state: ModelState,
        gap: float,
        time_limit: float,
        progress: Callable[[TracePoint], None] | None,
    ) -> None:
        floor = state.floor if state.has_our_objective() else -math.inf
        super().__init__(state.penalty, floor, gap, time_limit, time.monotonic(), progress)
        self.state, self.premise = state, premise_of(state.assembly.formulation)
        self._latest: Array | None = None  # the solver's last point, which may break rows to come
        self.best: Incumbent | None = None
        self.carried: float | None = None  # the bound without the added constraints
        self._bound, self._is_solvers = floor, False
        self._with_cuts: tuple[Objective, Translation] | None = None

    @property
    def upper(self) -> float:
        return math.inf if self.best is None else self.best.objective

    @property
    def lower(self) -> float:
        return min(self._bound, self.upper)

    @property
    def big_m(self) -> float:
        return self.state.big_m

    @property
    def rests_on_a_guess(self) -> bool:
        return self._is_solvers and self.state.is_m_guessed

    @property
    def assumes(self) -> str | None:
        return self.premise if self._is_solvers else None

    def begin(self, translation: Translation) -> None:
        """Take the points that the model knows."""
        state = self.state
        self.best = Incumbent(
            state.problem, state.penalty, state.assembly, translation, self._on_better
        )
        state.take_known(self.best)

    def carry(self, bound: float) -> None:
        """Take a bound on the problem without the user's constraints."""
        self.carried = bound
        self._raise_bound(bound, is_solvers=False)

    def _raise_bound(self, bound: float, is_solvers: bool) -> None:
        """`bound` is on the true objective, or on the model's: those differ by the slack."""
        if (bound := float(bound - self.state.assembly.limits.slack)) > self._bound:
            self._bound, self._is_solvers = bound, is_solvers
            self._check()
            self._mark_if_news()

    def _on_better(self) -> None:
        self._check()
        self.mark()

    def _check(self) -> None:
        assert self.best is not None
        slack = 1e-6 * OBJECTIVE_SIZE * self.best.translation.unit
        refuse_bound(self._bound, self.upper, slack, self.premise)

    def add_cuts(self, free: Unconstrained) -> None:
        """Cuts hold for all coefficients, so for any model that only restricts them."""
        assert self.best is not None
        problem, built = self.state.problem, self.state.assembly
        if free.tangent is None or built.has_own_squares:
            return
        points = [free.beta, *([] if self.best.beta is None else [self.best.beta])]
        loss, cuts = split_loss(problem, self.state.penalty, built.loss, free.tangent, points)
        # Under a ridge a cut counts its term's squares, and a fixed coefficient has none.
        fixed = {problem.layout.term_of[k] for k, beta in enumerate(built.betas) if beta.fixed}
        cuts = [
            own for own in cuts if not (own.term in fixed and built.penalties[own.term].costs.ridge)
        ]
        if cuts:
            objective = built.write_objective(pyo.ConcreteModel(), loss, cuts, self.deadline)
            self._with_cuts = objective, Translation(built.model, self.deadline, objective)

    def solve_whole(self, session: Session) -> None:
        """Solve again for as long as the formulation has rows to add."""
        while self._solve_once(session) == "finished" and self._latest is not None:
            assert self.best is not None
            self.best.translation.load(self._latest)
            if self.closed or not self.state.assembly.add_violated_rows():
                break
            translation = self.state.translate(self.deadline)
            self.best.follow(translation)
            if self._with_cuts is not None:
                objective = self._with_cuts[0]
                self._with_cuts = objective, Translation(self.state.model, self.deadline, objective)

    def _solve_once(self, session: Session) -> Outcome | None:
        self.count_round()
        self._latest = None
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
        if outcome == "time_limit":
            self.run_out_of_time()
        if outcome == "killed":
            self.interrupt()
        return outcome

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

        def take_point(x: Array) -> None:
            translation.load(x)
            self._latest = best.translation.point()
            best.take_point(self._latest)

        def take_bound(reported: float) -> None:
            self._raise_bound(translation.bound(reported), is_solvers=True)

        # The gap is relative to the optimum, of which only the lower bound tells the least size.
        least = self.lower - self.floor if self.floor > -math.inf else 0.0
        tolerance = 0.5 * min(self.gap, 1) * least / translation.unit
        check_time(deadline)
        job = Job(program, start, tolerance, deadline - time.monotonic())
        if held is not None:
            return run_solver(self, session, job, take_point)

        def take_root(reported: float) -> None:
            slack = self.state.assembly.limits.slack
            self.measure(root_bound=float(translation.bound(reported) - slack))

        is_root, name = self.mip is None, name_of(self.state.assembly.formulation)
        self.measure(formulation=name, big_m=self.big_m, **size_of(program))
        return run_solver(
            self, session, job, take_point, take_bound, take_root if is_root else None
        )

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
