"""What every search for a bound keeps: the clock, the two bounds, their trace and its notes."""

import contextlib
import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from catopt.errors import SolverError
from catopt.exact.certificate import TracePoint, gap_in_clusters, relative_gap
from catopt.exact.goal import Goal, Status, extra_seconds
from catopt.exact.measures import MipStatistics
from catopt.model.penalties import FusionPenalty

_TRACE_INTERVAL = 0.05


class Record(ABC):
    """Its state is valid at every moment, which is what makes time limits and Ctrl-C safe.

    `floor` is the least that the objective can be, or −∞. `gap` is the net gap to stop at.
    """

    def __init__(
        self,
        penalty: FusionPenalty,
        floor: float,
        gap: float,
        time_limit: float,
        began: float,
        progress: Callable[[TracePoint], None] | None,
    ) -> None:
        self.penalty, self.floor, self.gap, self._progress = penalty, floor, gap, progress
        self.began, self.deadline = began, began + min(time_limit, 1e9)
        self.trace: list[TracePoint] = []
        self.notes: list[str] = []
        self.solver: str | None = None
        self.rounds = 0
        self.mip: MipStatistics | None = None
        #: What a MIP's bounds assume besides M, in words.
        self.premise: str | None = None
        self.lacked_time = self.is_interrupted = False
        self._nodes: int | None = None

    @property
    @abstractmethod
    def upper(self) -> float:
        """The best objective known, or infinity."""

    @property
    @abstractmethod
    def lower(self) -> float:
        """The best bound, which is never above `upper`."""

    @property
    @abstractmethod
    def big_m(self) -> float | None:
        """What `lower` assumes."""

    @property
    @abstractmethod
    def rests_on_a_guess(self) -> bool:
        """Whether `lower` needs an M that the user did not give."""

    @property
    def remaining(self) -> float:
        """Seconds until the time limit."""
        return self.deadline - time.monotonic()

    @property
    def net_gap(self) -> float:
        return self.gap_above(self.floor)

    def gap_above(self, base: float) -> float:
        if self.upper == math.inf:
            return math.inf
        if self.floor == -math.inf:  # an objective with a user's terms can be negative
            return (self.upper - self.lower) / (abs(self.upper) or 1)
        return relative_gap(self.lower, self.upper, base)

    @property
    def cluster_gap(self) -> float | None:
        is_known = math.isfinite(self.upper - self.lower)
        return gap_in_clusters(self.lower, self.upper, self.penalty) if is_known else None

    @property
    def closed(self) -> bool:
        return self.upper < math.inf and self.net_gap <= self.gap

    @property
    def nodes(self) -> int | None:
        """None if a solver ran and gave no count."""
        return self._nodes if self.rounds else self._nodes or 0

    def pursue(self, goal: Goal, search: Callable[[bool], None]) -> None:
        """Close the net gap, then try the clusters in doubt. `search` is told if it is first."""
        gap, deadline = self.gap, self.deadline
        try:
            search(True)
            tighter = goal.tightened(self.net_gap, self.cluster_gap)
            if tighter and not self.is_interrupted:
                self.gap = tighter
                self.deadline = min(deadline, time.monotonic() + extra_seconds(self.began))
                search(False)
                self.gap, self.deadline = gap, deadline
                if not (self.closed or self.is_interrupted):  # a better solution lay outside M
                    search(False)
        except KeyboardInterrupt:
            self.interrupt()
        finally:
            self.gap, self.deadline = gap, deadline

    def status(self, goal: Goal) -> Status:
        if self.is_interrupted:
            return "interrupted"
        if self.upper < math.inf and (
            closed := goal.status(self.net_gap, self.cluster_gap, self.rests_on_a_guess)
        ):
            return closed
        # Solvers are told to stop a little early, to leave time for reading their answer.
        nearly = min(1.0, 0.05 * (self.deadline - self.began))
        return "time_limit" if self.remaining <= nearly or self.lacked_time else "gap_remains"

    def note(self, text: str) -> None:
        """Tell the user something about how the result was reached."""
        if text not in self.notes:
            self.notes.append(text)

    def count_nodes(self, count: int) -> None:
        self._nodes = (self._nodes or 0) + count

    def count_round(self) -> None:
        self.rounds += 1

    def count_solver_seconds(self, seconds: float) -> None:
        if self.mip is not None:
            self.measure(solver_seconds=self.mip.solver_seconds + seconds)

    def measure(self, **found: Any) -> None:
        """Set these fields of `mip`."""
        self.mip = replace(self.mip, **found) if self.mip else MipStatistics(**found)

    def name_solver(self, solver: str) -> None:
        self.solver = solver

    def run_out_of_time(self) -> None:
        """A step was skipped or cut short, because it would have overrun."""
        self.lacked_time = True

    def interrupt(self) -> None:
        self.is_interrupted = True

    def mark(self) -> None:
        """Add the present bounds to the trace."""
        self.trace.append(self._now())
        if self._progress is not None:
            self._progress(self.trace[-1])

    def finish(self) -> None:
        """Mark the last point. It is too late for Ctrl-C to change anything."""
        with contextlib.suppress(KeyboardInterrupt):
            self.mark()

    def _mark_if_news(self) -> None:
        last, gap = self.trace[-1] if self.trace else None, self.net_gap
        is_due = last is None or time.monotonic() - self.began > last.seconds + _TRACE_INTERVAL
        if last is None or is_due or gap < 0.7 * last.net_gap or gap <= self.gap < last.net_gap:
            self.mark()

    def _now(self) -> TracePoint:
        seconds = time.monotonic() - self.began
        return TracePoint(seconds, self.lower, self.upper, self.net_gap, self.big_m)


def refuse_bound(bound: float, objective: float, slack: float, premise: str | None = None) -> None:
    """A bound above a known solution's objective is a fault, and is never reported."""
    if bound > objective + slack:
        raise fault(
            f"the lower bound {bound:.12g} exceeds the objective {objective:.12g} of a "
            "known solution",
            premise,
        )


def fault(what: str, premise: str | None) -> SolverError:
    """Where a formulation was taken on trust, it is the likelier culprit."""
    if premise is None:
        return SolverError(f"solver fault: {what}, so no certificate is given")
    return SolverError(
        f"formulation fault: {what}, so the formulation cuts that solution off or overcharges it. "
        f"The bound had assumed that {premise}"
    )
