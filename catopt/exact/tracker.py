"""What every exact method shares: the clock, the incumbent, the bounds and their trace."""

import time
from collections.abc import Callable

import numpy as np

from catopt.errors import SolverError
from catopt.exact.certificate import TracePoint, relative_gap
from catopt.heuristics.solve import polish
from catopt.model.families import Vector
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
    ) -> None:
        self.problem, self.penalty, self.gap = problem, start.penalty, gap
        self.best = start
        self.floor = self.penalty.floor(problem.layout)
        self.began, self.deadline = began, began + time_limit
        self.unconditional = self.floor
        self.conditional, self.assumed_m = -np.inf, np.inf
        self.trace: list[TracePoint] = []
        self.notes: list[str] = []
        self.solver: str | None = None
        self.rounds = self.nodes = 0
        self._progress = progress
        self.record()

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
        if self.unconditional >= min(self.cutoff, self.conditional):
            return None
        return self.assumed_m

    @property
    def lower(self) -> float:
        return self.settled(self.unconditional if self.big_m is None else self.conditional)

    @property
    def net_gap(self) -> float:
        return relative_gap(self.lower, self.upper, self.floor)

    @property
    def closed(self) -> bool:
        return self.net_gap <= self.gap

    def settled(self, bound: float) -> float:
        """`bound`, or the upper bound if it is above that or only rounding separates them."""
        met = bound >= self.upper - ROUNDING * (self.upper - self.floor)
        return self.upper if met else bound

    def largest_coefficient(self) -> float:
        """The incumbent's largest penalised coefficient: what M must at least cover."""
        layout = self.problem.layout
        return float(np.abs(self.best.beta[layout.penalized[layout.term_of]]).max(initial=0))

    def offer(self, beta: Vector) -> Solution:
        """Refit the partition of `beta`, descend from it and keep the result if it is the best."""
        solution = polish(self.problem, self.penalty, beta, self.deadline)
        if solution.objective < self.upper:
            self.best = solution
            self._check(self.unconditional, None)
            self.record()
        return solution

    def raise_bound(self, bound: float, big_m: float | None = None) -> None:
        """Report a lower bound, valid if some optimum lies within ±`big_m` (None: always).

        A new `big_m` discards the bound under the previous one.
        """
        if np.isnan(bound):
            return
        self._check(bound, big_m)
        if big_m is None:
            self.unconditional = max(self.unconditional, float(bound))
        elif big_m == self.assumed_m:
            self.conditional = max(self.conditional, float(bound))
        else:
            self.conditional = -np.inf  # first, so that Ctrl-C cannot pair it with the new M
            self.assumed_m, self.conditional = float(big_m), float(bound)
        if self.closed or time.monotonic() - self.began > self.trace[-1].seconds + _TRACE_INTERVAL:
            self.record()

    def note(self, text: str) -> None:
        """Tell the user something about how the certificate was reached."""
        if text not in self.notes:
            self.notes.append(text)

    def record(self) -> None:
        seconds = time.monotonic() - self.began
        self.trace.append(TracePoint(seconds, self.lower, self.upper, self.net_gap, self.big_m))
        if self._progress is not None:
            self._progress(self.trace[-1])

    def _check(self, bound: float, big_m: float | None) -> None:
        covered = big_m is None or self.largest_coefficient() <= big_m
        slack = _FAULT * (self.upper - self.floor) + ROUNDING * self.upper
        if covered and bound > self.upper + slack:
            raise SolverError(
                f"solver fault: the lower bound {bound:.12g} exceeds the objective "
                f"{self.upper:.12g} of a known solution, so no certificate is given"
            )
