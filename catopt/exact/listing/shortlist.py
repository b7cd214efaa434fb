"""The best structures so far, which set the cutoff of the search."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from catopt.exact.certificate import TracePoint
from catopt.exact.listing.neighbours import neighbours
from catopt.exact.listing.result import Request
from catopt.exact.listing.structures import Structure, structure_of
from catopt.exact.proof import Dual
from catopt.exact.record import refuse_bound
from catopt.exact.tracker import Tracker
from catopt.heuristics.solve import refit_values
from catopt.model.families import Vector
from catopt.model.objective import score
from catopt.model.penalties import FusionPenalty
from catopt.model.problem import Problem
from catopt.model.solution import Solution


class Shortlist(Tracker):
    """A tracker whose `upper` is the cost that a structure must beat to be listed.

    Its lower bound is of the structures that it does not hold.
    """

    def __init__(
        self,
        problem: Problem,
        start: Solution,
        request: Request,
        time_limit: float,
        began: float,
        progress: Callable[[TracePoint], None] | None,
    ) -> None:
        self.request, self._focus, layout = request, math.inf, problem.layout
        self._held = {structure_of(layout, start.beta).tobytes(): start}
        self._explored: set[bytes] = set()
        # Any structure can be had with values near zero. The bounds need a finite cutoff.
        null = score(problem, start.penalty, np.zeros(layout.size))
        prices = [
            sum(term.costs[:2]) for term in FusionPenalty.require(start.penalty).terms(layout)
        ]
        paid = float(prices @ np.diff(layout.starts))
        floor, most = start.penalty.floor(layout), null.objective + 2 * paid
        self._ceiling = floor + (most + 1e-2 * (null.loss or not paid) - floor) / (1 - request.gap)
        self._upper = min(request.aim([start.objective], floor), self._ceiling)
        super().__init__(problem, start, request.gap, time_limit, began, progress)

    @property
    def upper(self) -> float:
        return min(self._upper, self._focus)

    @property
    def fits(self) -> list[Solution]:
        return list(self._held.values())

    @property
    def in_doubt(self) -> list[bool]:
        """For each term, whether the structures that are held differ in it."""
        varies = np.ptp([np.frombuffer(key, np.intp) for key in self._held], axis=0)
        return self.problem.layout.used(varies).tolist()

    @property
    def rest_bound(self) -> float:
        """Infinite if no structure is left."""
        if self.closed and self._upper == self._ceiling:
            return math.inf
        return min(self.lower, self.cutoff)

    @contextmanager
    def focused_on(self, structure: Structure | None) -> Iterator[bool]:
        """Within a structure that is held, only a better fit of it matters. Yields if it is."""
        held = None if structure is None else self._held.get(structure.tobytes())
        self._focus = math.inf if held is None else held.objective
        try:
            yield held is not None
        finally:
            self._focus = math.inf

    def keep(self, solution: Solution) -> None:
        if not solution.objective < self._upper:
            return
        key = structure_of(solution.layout, solution.beta).tobytes()
        if key in self._held and self._held[key].objective <= solution.objective:
            return
        ranked = sorted((self._held | {key: solution}).items(), key=lambda own: own[1].objective)
        upper = self.request.aim([fit.objective for _, fit in ranked], self.floor)
        # In one assignment each, and the cutoff last, so that Ctrl-C finds them valid.
        self._held = {k: fit for k, fit in ranked[: self.request.size] if fit.objective <= upper}
        self.best, self._upper = ranked[0][1], min(upper, self._ceiling)
        self._mark_if_news()

    def offer(self, beta: Vector) -> Solution:
        """Descent would lead back to the best fit, so it follows only a new best."""
        self.keep(solution := refit_values(self.problem, self.penalty, beta))
        if solution is self.best:
            super().offer(solution.beta)
        return solution

    def explore(self, deadline: float) -> None:
        """Try the neighbours of each fit that is held, the best first."""
        while key := next((key for key in self._held if key not in self._explored), None):
            self._explored.add(key)
            count = max(8, 2 * min(self.request.size, 50) // len(self._explored))
            for beta in neighbours(self.problem, self._held[key], count):
                if time.monotonic() > deadline:
                    return
                self.offer(beta)

    def raise_root_bound(self, bound: float, dual: Dual | None) -> None:
        self.check(bound, self.best)
        super().raise_root_bound(bound, dual)

    def check(self, bound: float, fit: Solution) -> None:
        """Refuse a bound that is above a fit that it claims to cover."""
        refuse_bound(bound, fit.objective, self.fault_slack(fit.objective))

    def _check(self, bound: float, big_m: float | None) -> None:
        """The tree's bound leaves out the structures that are held, so it may pass them."""
