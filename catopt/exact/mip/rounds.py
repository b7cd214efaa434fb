"""Certifies by the MIP: rounds of row generation, and of enlarging M."""

import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from importlib import import_module

import numpy as np

from catopt.errors import InputError, SolverError
from catopt.exact.big_m import HEADROOM, assumed_m, largest_coefficient
from catopt.exact.bounds.root import Presolve
from catopt.exact.larger_m import LargerMs
from catopt.exact.mip import limits as ranges
from catopt.exact.mip.curved_loss import loss_for
from catopt.exact.mip.cuts import Cuts, split_evenly, split_loss
from catopt.exact.mip.formulation import Formulation, check_shapes, overrides, premise_of
from catopt.exact.mip.limits import Limits, Mask, check_size
from catopt.exact.mip.loss import Loss
from catopt.exact.mip.options import MipOptions
from catopt.exact.mip.solvers.session import Session
from catopt.exact.mip.start import tidied
from catopt.exact.tracker import Tracker
from catopt.heuristics.solve import polish, refit_values
from catopt.model.families import Vector
from catopt.model.objective import score
from catopt.model.penalties import L0Fusion
from catopt.model.problem import Problem
from catopt.model.solution import Solution

# With less time than this, a round is not begun.
_LEAST_SECONDS = 0.02
# A separated effect gains a little at any size. Ignore less than this fraction of upper − lam·q.
_LEAST_GAIN = 1e-7


def check_formulation(problem: Problem, options: MipOptions) -> None:
    """Refuse before any work. The default takes all shapes, and so need not load Pyomo yet."""
    if options.formulation != "pairs":
        check_shapes(_chosen(options), problem)


def _chosen(options: MipOptions) -> Formulation:
    from catopt.exact.mip.formulations import chosen

    return chosen(options.formulation)


def run_mip(
    tracker: Tracker,
    solver: str,
    big_m: float | None,
    options: MipOptions,
    presolve: Callable[[], Presolve],
) -> None:
    """Improve the tracker's bounds until they meet, time runs out or the solver can do no more."""
    session = Session(solver, tracker.note, options)
    tracker.name_solver(session.name)
    if tracker.closed:
        return
    if tracker.remaining < _LEAST_SECONDS:
        return tracker.run_out_of_time()
    loss = loss_for(tracker.problem, L0Fusion.require(tracker.penalty))
    tracker.keep(tidied(tracker.problem, loss, tracker.best))
    search = _Rounds(tracker, session, loss, big_m, options)
    if options.presolve:
        search.fixed, search.tangent = presolve()
    search.known = tracker.best
    if tracker.closed:
        return
    try:
        if not options.warm_start:
            empty = np.zeros(search.layout.size)
            tracker.start_from(score(tracker.problem, tracker.penalty, empty))
        with session:
            search.run()
            # The paper stops here, and a given M is the user's own assumption.
            if big_m is None and (options.strengthened or options.presolve) and not options.fixed_m:
                search.try_larger_ms()
    finally:
        tracker.name_solver(session.name)
        tracker.keep(search.known)


def _load_pyomo(tracker: Tracker) -> None:
    """The import can take longer than a short time limit, so it runs where it can be left."""
    loader = threading.Thread(target=import_module, args=["catopt.exact.mip.attempt"])
    loader.start()
    while loader.is_alive() and tracker.remaining > 0:
        loader.join(0.05)


class _Rounds:
    """Solves the model for the factors that solutions have reached, until no more are reached."""

    def __init__(
        self,
        tracker: Tracker,
        session: Session,
        loss: Loss,
        big_m: float | None,
        options: MipOptions,
    ) -> None:
        self.tracker, self.session, self.options = tracker, session, options
        self.problem, self.penalty = tracker.problem, L0Fusion.require(tracker.penalty)
        self.layout = layout = tracker.problem.layout
        self.loss, self._is_squares = loss, tracker.problem.family.is_least_squares
        self.big_m, self.given_m = big_m, big_m is not None
        self.measures = tracker.mip is None  # not so in a second search, for a tighter gap
        self._is_m_wild = False  # guessed, and too large for a solver
        #: The best solution, which a cold solver is not told, but which sets the model's ranges.
        self.known = tracker.best
        self.fixed, self.tangent = Presolve(np.zeros(layout.size, dtype=np.bool_))
        self.anchored = ranges.shiftable(self.problem, self.penalty)
        if not options.strengthened:
            self.anchored &= ~layout.penalized[: layout.n_factors]
        self.reached = np.full(layout.n_factors, not options.row_generation)
        if options.warm_start:
            self.reached |= self._splits(self.known.beta)
        check_size(layout, np.flatnonzero(self.reached & self._fusable()))

    @cached_property
    def formulation(self) -> Formulation:
        return _chosen(self.options)

    def run(self) -> None:
        with suppress(TimeoutError):
            self._run()

    def try_larger_ms(self) -> None:
        """Test a guessed M under which the gap has closed, and search on if it proves too small."""
        tracker, options = self.tracker, replace(self.options, warm_start=True)

        def search_within(trial: Tracker, big_m: float) -> str | None:
            try:
                search = _Rounds(trial, self.session, self.loss, big_m, options)
                search.fixed, search.tangent = self.fixed, self.tangent
                search.measures = False
                search.reached |= self.reached
                search.run()
            except (InputError, SolverError) as error:  # a large M strains a solver's tolerances
                return str(error).removesuffix(", so no certificate is given")
            return None

        larger = LargerMs(tracker, search_within)
        while (too_small := larger.find_one_too_small()) is not None:
            self.known = min(self.known, tracker.best, key=self._net)
            self._set_m(max(2 * too_small, HEADROOM * largest_coefficient(self.known)))
            tracker.note("a larger M gave a better solution, so the model was solved again")
            self.run()
        larger.explain()

    def _run(self) -> None:
        tracker = self.tracker
        # The root's relaxation, near enough: on a large model a solver may never get that far.
        least_loss = self.loss.constant - ranges.box(self.problem, self.loss, None).slack
        tracker.raise_bound(tracker.floor + max((1 - 1e-7) * least_loss, 0))
        if tracker.closed:
            return
        self.session.warm_up()
        _load_pyomo(tracker)
        while tracker.remaining > _LEAST_SECONDS:
            self._state_premise()
            # The solver reports only what beats its start, so the start must count as found.
            self.known = tracker.within_given_m(tidied(self.problem, self.loss, self.known))
            if self.options.warm_start:
                tracker.keep(self.known)
            if self.big_m is not None:
                self._enlarge_m(self.big_m)
            known, reached = self.known, self.reached.copy()
            start = ranges.normalised(self.problem, self.penalty, known.beta, self.anchored)
            self.loss = self.loss.near(start, self._net(known))
            limits = self._limits(start)
            limits.slack += self.loss.unseen(limits.reach, self._net(known))
            if not np.isfinite(limits.slack):
                also = "" if self._is_squares else " or nearly separate the rows"
                tracker.note(
                    f"unpenalised columns are nearly collinear{also}, so the MIP gives no bound"
                )
                return
            big_m = self.big_m
            if not self._round(start, limits):
                return
            if self.big_m != big_m:
                continue
            if tracker.closed or tracker.remaining <= _LEAST_SECONDS:
                return
            enough = known.objective - 1e-6 * self._net(known)
            if self._is_m_wild and not self.known.objective < enough:
                # The solver saw no penalty on those coefficients, so it cannot leave the start.
                empty = np.zeros(self.layout.size)
                tracker.keep(polish(self.problem, self.penalty, empty, tracker.deadline))
                self.known = min(self.known, tracker.best, key=self._net)
            if not self.known.objective < enough and np.array_equal(reached, self.reached):
                tracker.note("the solver finished, and can prove no smaller gap")
                return
            try:
                check_size(self.layout, np.flatnonzero(self.reached & self._fusable()))
            except InputError as refusal:
                tracker.note(f"row generation stopped, because {refusal}")
                return

    def _state_premise(self) -> None:
        self.tracker.premise = premise_of(self.formulation)
        if self.tracker.premise:
            self.tracker.note(f"the solver's bound assumes that {self.tracker.premise}")

    def _net(self, solution: Solution) -> float:
        return solution.objective - self.tracker.floor

    def _fusable(self) -> Mask:
        """The factors whose clusters cost anything."""
        factors = self.penalty.terms(self.layout)[: self.layout.n_factors]
        return np.array([term.costs.lam > 0 for term in factors], dtype=np.bool_)

    def _splits(self, beta: Vector) -> Mask:
        """The factors that have more than one value."""
        spans = map(self.layout.span, range(self.layout.n_factors))
        return np.array([np.ptp(beta[span]) > 0 for span in spans], dtype=np.bool_)

    def _limits(self, start: Vector) -> Limits:
        """Proved ranges if the data give some that a solver can use, and otherwise ±M."""
        layout, net = self.layout, self._net(self.known)
        penalized = layout.counted

        def build(big_m: float | None, prove: bool) -> tuple[Limits, Mask]:
            limits = ranges.around_optimum(
                self.problem, self.penalty, self.loss, net, big_m, self.anchored, prove
            )
            # Sparing the start keeps it feasible, so that "infeasible" is always a fault.
            fixed = self.fixed & (start == 0)
            for factor in np.flatnonzero(ranges.shiftable(self.problem, self.penalty)).tolist():
                fixed[layout.span(factor)] = fixed[layout.span(factor)].all()
            limits.lower[fixed] = limits.upper[fixed] = 0
            return limits, penalized & limits.too_wide(self.loss, net)

        if not (self.formulation.uses_m or self.given_m):
            # Without the ellipsoid, nothing shows that the loss has no nearly flat direction.
            limits, wide = build(None, self.options.presolve or self.loss.ellipsoid is None)
            if np.isfinite(limits.slack) and (self.loss.ellipsoid is not None or not wide.any()):
                limits.lower[wide], limits.upper[wide] = -np.inf, np.inf
                return limits
        elif self.options.presolve and not self.given_m:
            limits, wide = build(None, True)
            if not wide.any():
                return limits
        guess = assumed_m(self.problem, self.known)
        if self.big_m is None:
            self.big_m = guess
        limits, wide = build(self.big_m, self.options.presolve)
        if wide.any() and not self.given_m and guess < self.big_m:
            # The earlier guess came from a wild start.
            self.big_m = guess
            limits, wide = build(self.big_m, self.options.presolve)
        if wide.any() and not self.options.presolve:
            limits, wide = build(self.big_m, True)
        self._is_m_wild = bool(wide.any()) and not self.given_m
        if wide.any():
            self.tracker.note(
                f"M = {self.big_m:.6g} is too large for a solver's tolerances, so the bound leaves "
                f"out the penalty on {wide.sum():,} coefficients: give a smaller big_m, rescale "
                "the numeric columns, or use method='branch'"
            )
            limits.lower[wide], limits.upper[wide] = -np.inf, np.inf
        return limits

    def _cuts(self) -> tuple[Loss, list[Cuts]]:
        """Cuts that are tight at the block bound's tangent point, and at the best solution."""
        if self.tangent is None and overrides(self.formulation, "add_squares"):
            return split_evenly(self.problem, self.penalty, self.loss)
        if self.tangent is None:
            return self.loss, []
        return split_loss(self.problem, self.penalty, self.loss, self.tangent, [self.known.beta])

    def _round(self, start: Vector, limits: Limits) -> bool:
        """Solve the model for the factors reached so far. Returns whether another round may run."""
        from catopt.exact.mip.assembly import Assembly
        from catopt.exact.mip.attempt import Attempt

        tracker, layout, options, known = self.tracker, self.layout, self.options, self.known
        start[(limits.lower == limits.upper) & (self.loss.spreads == 0)] = 0
        widths = limits.upper - limits.lower
        fused = [
            factor
            for factor in np.flatnonzero(self.reached & self._fusable()).tolist()
            if (width := widths[layout.span(factor)].max()) > 0
            and (width < np.inf or not self.formulation.uses_m)
        ]
        loss, cuts = self._cuts()
        assembly = Assembly(
            self.formulation,
            layout,
            self.penalty,
            loss,
            limits,
            self._net(known),
            fused,
            options.strengthened,
            tracker.deadline,
            cuts,
        )
        attempt = Attempt(
            tracker,
            self.session,
            assembly,
            known,
            start,
            options.warm_start,
            bool(self.fixed.any()),
            self.measures,
            lambda beta: self._take(beta, limits),
        )
        outcome = attempt.run()
        has_grown = self.big_m != limits.big_m and limits.big_m is not None
        if has_grown or outcome not in ("finished", None):
            return has_grown
        if attempt.latest is not None:
            self.reached |= self._splits(attempt.latest)
        if options.warm_start:
            self.reached |= self._splits(self.known.beta)
        return True

    def _take(self, beta: Vector, limits: Limits) -> bool:
        """Offer a solver's partition. Returns whether that made M grow."""
        tracker = self.tracker
        if self.options.warm_start:
            found = polish(self.problem, self.penalty, beta, tracker.deadline)
        else:
            # No descent, or the trace would show the heuristic's work as the solver's.
            found = refit_values(self.problem, self.penalty, beta)
        if not self._is_squares:
            # Refitting caps a separated effect, which the solver may have taken further.
            found = min(found, score(self.problem, self.penalty, beta), key=self._net)
            gain = self.known.objective - found.objective
            reaches_m = largest_coefficient(found) >= 0.999 * (limits.big_m or np.inf)
            if reaches_m and 0 < gain < _LEAST_GAIN * self._net(self.known):
                return False
        tracker.keep(found)
        if tracker.upper >= self.known.objective:
            return False
        self.known = tracker.best
        return limits.big_m is not None and self._enlarge_m(limits.big_m)

    def _set_m(self, big_m: float) -> None:
        """Assume another M, which discards the bound under the last one."""
        self.big_m = big_m
        self.tracker.raise_bound(self.tracker.floor, big_m)

    def _enlarge_m(self, big_m: float) -> bool:
        """Enlarge M if the best solution reaches it or, if the user chose it, exceeds it."""
        tracker, largest = self.tracker, largest_coefficient(self.known)
        if largest < 0.999 * big_m:
            return False
        if self.options.fixed_m and largest > big_m:
            return False
        if self.options.fixed_m or (tracker.given_m and largest <= big_m):
            tracker.note(
                f"the best solution reaches M = {big_m:.6g}, so M probably cuts off the optimum: "
                "give a larger big_m"
            )
            return False
        self._set_m(max(2 * big_m, HEADROOM * largest))
        tracker.note(
            "a solution exceeds the given big_m, so M was enlarged"
            if tracker.given_m
            else "a solution reached M, so M was enlarged and the model solved again"
        )
        return True
