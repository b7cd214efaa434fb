"""Outer approximation for an adapter that solves a whole program at a time."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from catopt.exact.mip.solvers.outer import Approximation, approximate, is_coarse
from catopt.exact.mip.solvers.program import Array, Job, Monitor, Outcome, Reporter

Solve = Callable[[Job, Reporter], Outcome]


class _Relay:
    """Passes on a linear master's progress, and keeps its points."""

    def __init__(self, monitor: Monitor) -> None:
        self._monitor, self._is_coarse = monitor, False
        self.points: list[Array] = []

    @property
    def remaining(self) -> float:
        return self._monitor.remaining

    @property
    def done(self) -> bool:
        return self._monitor.done or self._is_coarse

    def point(self, x: Array) -> None:
        self.points.append(np.array(x))
        self._monitor.point(x)

    def note(self, text: str) -> None:
        self._monitor.note(text)

    def nodes(self, count: float) -> None:
        self._monitor.nodes(count)

    def bounds(self, lower: float, upper: float, final: bool = False) -> None:
        self._monitor.bounds(lower, upper, final)
        self._is_coarse = bool(self.points) and is_coarse(lower, upper, self._monitor)


class _Master(Approximation):
    def __init__(self, solve: Solve, job: Job) -> None:
        super().__init__(job.program)
        self._solve, self._job = solve, job

    def add_rows(self, columns: NDArray[np.intp], values: Array, lower: Array) -> None:
        linear, (count, width) = self.linear, columns.shape
        ends = linear.row_starts[-1] + width * np.arange(1, count + 1)
        self.linear = replace(
            linear,
            row_starts=np.append(linear.row_starts, ends).astype(np.int32),
            columns=np.append(linear.columns, columns).astype(np.int32),
            values=np.append(linear.values, values),
            row_lower=np.append(linear.row_lower, lower),
            row_upper=np.append(linear.row_upper, np.full(count, np.inf)),
        )

    def run_once(self, monitor: Monitor) -> tuple[Outcome, list[Array]]:
        start, relay = (
            None if monitor.best is None else self.extended(monitor.best),
            _Relay(monitor),
        )
        outcome = self._solve(replace(self._job, program=self.linear, start=start), relay)
        return outcome, relay.points


def solve_with_tangents(solve: Solve, job: Job, monitor: Monitor) -> Outcome:
    """`solve` takes squares, so a program with no curves goes to it as it is."""
    if job.program.curves is None:
        return solve(job, monitor)
    # HiGHS only chooses where the tangents touch. Every bound is the chosen solver's.
    from catopt.exact.mip.solvers.highs import refine

    return approximate(_Master(solve, job), job, monitor, refine)
