"""What every exact method shares: the clock, the incumbent, the bounds and their trace."""

import contextlib
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from catopt.errors import SolverError
from catopt.exact.big_m import largest_coefficient, least_shift
from catopt.exact.certificate import TracePoint, gap_in_clusters, relative_gap
from catopt.exact.goal import extra_seconds
from catopt.exact.proof import MAX_PROOF_BYTES, ProofTree
from catopt.heuristics.separation import can_separate
from catopt.heuristics.solve import polish
from catopt.model.families import Vector
from catopt.model.objective import coefficients_for, score
from catopt.model.penalties import FusionPenalty
from catopt.model.problem import Problem
from catopt.model.solution import Solution

# Objectives are sums in double precision: bounds this close, relatively, have met.
ROUNDING = 1e-11
# A bound that passes a known objective by more than this share is a fault, not a tolerance.
_FAULT = 1e-6
_TRACE_INTERVAL = 0.05


class Tracker:
    """Methods `offer` solutions and `raise_bound`. Whenever they stop, the state is valid."""

    def __init__(
        self,
        problem: Problem,
        start: Solution,
        gap: float,
        time_limit: float,
        began: float,
        progress: Callable[[TracePoint], None] | None = None,
        given_m: float | None = None,
    ) -> None:
        self.problem, self.penalty, self.gap = problem, FusionPenalty.require(start.penalty), gap
        self.given_m = given_m
        self.best = self.within_given_m(start)
        self.floor = self.penalty.floor(problem.layout)
        self.began, self.deadline = began, began + time_limit
        self.unconditional = self.floor
        self.conditional, self.assumed_m = -np.inf, np.inf
        self.trace: list[TracePoint] = []
        self.notes: list[str] = []
        self.solver: str | None = None
        self.rounds = self.nodes = 0
        self.has_node_count = True  # some solvers give none
        self.root_bound = self.floor
        #: The block bound's point and its curvature at the root, by level.
        self.tangent: tuple[Vector, Vector] | None = None
        self.free_tree: ProofTree | None = None  # proves what it can of `unconditional`
        self._boxed_tree: ProofTree | None = None
        self.lacked_time = False  # a step was skipped because it would have overrun
        self.is_interrupted = False
        # Residuals that are all rounding error leave about this much loss.
        if problem.family.is_least_squares:
            self._perfect_fit = 1e-28 * float(problem.target[0] ** 2 @ problem.weights)
        else:
            # A separated fit leaves a little more. The scale of a few huge rows must not count.
            scale = min(problem.null_deviance, 1.0) if np.ptp(problem.y) else 1.0
            self._perfect_fit = 1e-14 * scale
        self._progress = progress
        self.trace.append(self._now())

    @property
    def remaining(self) -> float:
        """Seconds until the time limit."""
        return self.deadline - time.monotonic()

    @property
    def upper(self) -> float:
        return self.best.objective

    @property
    def cutoff(self) -> float:
        """A bound at or above this meets the tolerance, with a little to spare for rounding."""
        return self.upper - max(0.999 * self.gap, 0.5 * ROUNDING) * (self.upper - self.floor)

    @property
    def big_m(self) -> float | None:
        """What `lower` assumes. A bound that assumes nothing is preferred whenever it suffices."""
        if self.unconditional >= min(self.cutoff, self.conditional) or self._is_m_too_small:
            return None
        return self.assumed_m

    @property
    def _is_m_too_small(self) -> bool:
        """An assumption that the best known solution breaks is no ground for a certificate."""
        return self.largest_coefficient() > self.assumed_m * (1 + 1e-9)

    @property
    def lower(self) -> float:
        return self.settled(self.unconditional if self.big_m is None else self.conditional)

    @property
    def net_gap(self) -> float:
        return relative_gap(self.lower, self.upper, self.floor)

    @property
    def cluster_gap(self) -> float | None:
        return gap_in_clusters(self.lower, self.upper, self.penalty)

    @property
    def closed(self) -> bool:
        return self.net_gap <= self.gap

    @contextlib.contextmanager
    def pressing_on(self, gap: float) -> Iterator[None]:
        """Aim at a smaller gap, for a while."""
        before = self.gap, self.deadline
        try:
            self.gap = gap
            self.deadline = min(self.deadline, time.monotonic() + extra_seconds(self.began))
            yield
        finally:
            self.gap, self.deadline = before

    def settled(self, bound: float) -> float:
        """`bound`, or the upper bound if it is above that or only rounding separates them."""
        met = bound >= self.upper - ROUNDING * (self.upper - self.floor) - self._perfect_fit
        return self.upper if met else bound

    def largest_coefficient(self) -> float:
        """The incumbent's largest penalised coefficient: what M must at least cover."""
        return largest_coefficient(self.best)

    def offer(self, beta: Vector) -> Solution:
        """Refit the partition of `beta`, descend from it and keep the result if it is the best."""
        solution = polish(self.problem, self.penalty, beta, self.deadline)
        self.keep(solution)
        problem = self.problem
        if (
            can_separate(problem)
            and self._perfect_fit < solution.loss < 1e-8 * problem.null_deviance
        ):
            # All rows but a few are separated, and too flat for Newton's steps to finish.
            beta, intercept = coefficients_for(problem, solution)
            shift = 2 * intercept if problem.family.is_probability else None
            self.keep(score(problem, self.penalty, 2 * beta, shift))
        return solution

    def keep(self, solution: Solution) -> None:
        """Make a scored solution the incumbent, if it is better."""
        solution = self.within_given_m(solution)
        if not solution.objective < self.upper:
            return
        noticeable = self.upper - solution.objective > ROUNDING * self.upper
        if noticeable or not self._breaks_given_m(solution) or self._breaks_given_m(self.best):
            self.best = solution
            self._check(self.unconditional, None)
        if noticeable:
            self.record()

    def within_given_m(self, solution: Solution) -> Solution:
        """An equally good shift of a solution that the user's M does not cover, if one fits."""
        if not (self._breaks_given_m(solution) and self.penalty.is_counting):
            return solution
        shifted = score(self.problem, self.penalty, least_shift(solution))
        is_tie = shifted.objective <= solution.objective * (1 + ROUNDING)
        return shifted if is_tie and not self._breaks_given_m(shifted) else solution

    def _breaks_given_m(self, solution: Solution) -> bool:
        return self.given_m is not None and largest_coefficient(solution) > self.given_m

    def start_from(self, solution: Solution) -> None:
        """Forget the incumbent and the trace, so that both show a solver's own work."""
        self.best = solution
        self.trace.clear()
        self.record()

    def raise_bound(
        self, bound: float, big_m: float | None = None, tree: ProofTree | None = None
    ) -> None:
        """Report a lower bound, valid if some optimum lies within ±`big_m` (None: always).

        A new `big_m` discards the bound under the previous one.
        """
        if np.isnan(bound):
            return
        self._check(bound, big_m)
        if big_m is None and bound >= self.unconditional:
            self.free_tree, self.unconditional = tree or self.free_tree, float(bound)
        elif big_m is not None and (big_m != self.assumed_m or bound >= self.conditional):
            self.conditional = -np.inf  # first, so that Ctrl-C cannot pair it with the new M
            self._boxed_tree, self.assumed_m, self.conditional = tree, float(big_m), float(bound)
        last, seconds = self.trace[-1], time.monotonic() - self.began
        is_news = self.net_gap < 0.7 * last.net_gap or self.net_gap <= self.gap < last.net_gap
        if is_news or seconds > last.seconds + _TRACE_INTERVAL:
            self.record()

    def note(self, text: str) -> None:
        """Tell the user something about how the certificate was reached."""
        if text not in self.notes:
            self.notes.append(text)

    def record(self) -> None:
        self.trace.append(self._now())
        if self._progress is not None:
            self._progress(self.trace[-1])

    def finish(self) -> None:
        """Record the last point. It is too late for Ctrl-C to change anything."""
        if self._is_m_too_small and not self.closed:
            self.note(
                f"the solution is outside M = {self.assumed_m:.6g}, so that bound was dropped"
            )
        with contextlib.suppress(KeyboardInterrupt):
            self.record()

    def proof(self) -> dict[str, Any] | None:
        """What `verify` needs of the searches that gave the two bounds."""
        trees = [self.free_tree, None if self.big_m is None else self._boxed_tree]
        written = [tree.to_dict() for tree in trees if tree is not None]
        if not all(tree["is_whole"] for tree in written):
            self.note(
                f"the proof of the tree was left out, since it passed {MAX_PROOF_BYTES / 1e6:g} MB"
            )
        return {"trees": written} if written else None

    def _now(self) -> TracePoint:
        seconds = time.monotonic() - self.began
        return TracePoint(seconds, self.lower, self.upper, self.net_gap, self.big_m)

    def _check(self, bound: float, big_m: float | None) -> None:
        covered = big_m is None or self.largest_coefficient() <= big_m
        slack = _FAULT * (self.upper - self.floor) + ROUNDING * self.upper
        if covered and bound > self.upper + slack:
            raise SolverError(
                f"solver fault: the lower bound {bound:.12g} exceeds the objective "
                f"{self.upper:.12g} of a known solution, so no certificate is given"
            )
