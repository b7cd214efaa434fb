"""The record of a search for a certificate: its incumbent, and its bounds with and without M."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from catopt.exact.big_m import largest_coefficient, least_shift, rests_on_a_guess
from catopt.exact.certificate import TracePoint
from catopt.exact.proof import MAX_PROOF_BYTES, Dual, Evidence, ProofTree, Step
from catopt.exact.record import Record, refuse_bound
from catopt.heuristics.separation import can_separate
from catopt.heuristics.solve import polish
from catopt.model.families import Vector
from catopt.model.objective import coefficients_for, score
from catopt.model.penalties import FusionPenalty
from catopt.model.problem import Problem
from catopt.model.solution import Solution

# Objectives are sums in double precision: bounds this close, relatively, have met.
ROUNDING = 1e-11
# A bound that passes a known objective by more than this fraction is a fault, not a tolerance.
_FAULT = 1e-6


class Tracker(Record):
    """Searches `offer` it solutions, and `raise_bound`."""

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
        penalty = FusionPenalty.require(start.penalty)
        super().__init__(penalty, penalty.floor(problem.layout), gap, time_limit, began, progress)
        self.problem, self.given_m = problem, given_m
        self.best = self.within_given_m(start)
        self.unconditional, self.conditional, self.assumed_m = self.floor, -np.inf, np.inf
        # Each proves what it can of one of those two bounds.
        self._free_tree: ProofTree | None = None
        self._boxed_tree: ProofTree | None = None
        # Residuals that are all rounding error leave about this much loss.
        if problem.family.is_least_squares:
            self._perfect_fit = 1e-28 * float(problem.target[0] ** 2 @ problem.weights)
        else:
            # A separated fit leaves a little more. The scale of a few huge rows must not count.
            scale = min(problem.null_deviance, 1.0) if np.ptp(problem.y) else 1.0
            self._perfect_fit = 1e-14 * scale
        self.trace.append(self._now())

    @property
    def upper(self) -> float:
        return self.best.objective

    @property
    def cutoff(self) -> float:
        """A bound at or above this meets the tolerance, with a little to spare for rounding."""
        return self.upper - max(0.999 * self.gap, 0.5 * ROUNDING) * (self.upper - self.floor)

    @property
    def _is_conditional(self) -> bool:
        """A bound that assumes nothing is preferred whenever it suffices."""
        return self.unconditional < min(self.cutoff, self.conditional) and not self._is_m_too_small

    @property
    def big_m(self) -> float | None:
        """The M that `lower` assumes."""
        return self.assumed_m if self._is_conditional and self.assumed_m < np.inf else None

    @property
    def assumes(self) -> str | None:
        """What else it assumes."""
        return self.premise if self._is_conditional else None

    @property
    def _is_m_too_small(self) -> bool:
        """An assumption that the best known solution breaks is no ground for a certificate."""
        return self.largest_coefficient() > self.assumed_m * (1 + 1e-9)

    @property
    def lower(self) -> float:
        return self.settled(self.conditional if self._is_conditional else self.unconditional)

    @property
    def rests_on_a_guess(self) -> bool:
        return rests_on_a_guess(self.big_m, self.given_m, self.largest_coefficient())

    @property
    def root_evidence(self) -> Evidence:
        """The best that is proved of all solutions without branching."""
        return self._free_tree.root if self._free_tree else Evidence(self.floor, Step())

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
            self.mark()

    def within_given_m(self, solution: Solution) -> Solution:
        """An equally good shift of a solution that the user's M does not cover, if one fits."""
        if not self._breaks_given_m(solution):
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
        self.mark()

    def raise_bound(
        self, bound: float, big_m: float | None = None, tree: ProofTree | None = None
    ) -> None:
        """Report a lower bound, valid if some optimum lies within ±`big_m` (None: always).

        A new `big_m` discards the bound under the previous one. Infinity is for a bound that rests
        on `premise` alone.
        """
        if np.isnan(bound):
            return
        self._check(bound, big_m)
        if big_m is None and bound >= self.unconditional:
            self._free_tree, self.unconditional = tree or self._free_tree, float(bound)
        elif big_m is not None and (big_m != self.assumed_m or bound >= self.conditional):
            self.conditional = -np.inf  # first, so that Ctrl-C cannot pair it with the new M
            self._boxed_tree, self.assumed_m, self.conditional = tree, float(big_m), float(bound)
        self._mark_if_news()

    def raise_root_bound(self, bound: float, dual: Dual | None) -> None:
        """Report a bound that needs no branching and no M."""
        self.raise_bound(bound, None, ProofTree(Evidence(bound, Step(), dual)))

    def trial(self, deadline: float, progress: Callable[[TracePoint], None]) -> "Tracker":
        """A tracker for a search under another M, whose failure costs this one nothing."""
        now = time.monotonic()
        trial = Tracker(self.problem, self.best, self.gap, deadline - now, now, progress)
        trial.unconditional, trial._free_tree = self.unconditional, self._free_tree
        return trial

    def adopt_bound(self, trial: "Tracker") -> None:
        self.raise_bound(trial.unconditional)
        if trial.big_m is not None:
            self.raise_bound(trial.conditional, trial.big_m, trial._boxed_tree)

    def finish(self) -> None:
        if self._is_m_too_small and not self.closed:
            self.note(
                f"the solution is outside M = {self.assumed_m:.6g}, so that bound was dropped"
            )
        super().finish()

    def proof(self) -> dict[str, Any] | None:
        """What `verify` needs of the searches that gave the two bounds."""
        trees = [self._free_tree, None if self.big_m is None else self._boxed_tree]
        written = [tree.to_dict() for tree in trees if tree is not None]
        if not all(tree["is_whole"] for tree in written):
            self.note(
                f"the proof of the tree was left out, since it passed {MAX_PROOF_BYTES / 1e6:g} MB"
            )
        return {"trees": written} if written else None

    def _check(self, bound: float, big_m: float | None) -> None:
        if big_m is None or self.largest_coefficient() <= big_m:
            premise = None if big_m is None else self.premise
            refuse_bound(bound, self.upper, self.fault_slack(self.upper), premise)

    def fault_slack(self, objective: float) -> float:
        return _FAULT * (objective - self.floor) + ROUNDING * objective
