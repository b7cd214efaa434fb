"""HiGHS, by outer approximation: it solves no mixed-integer quadratic program.

Each square gets a variable that lies above tangents to it. Tangents under-estimate, so the bound
of every linear master problem is valid. After each, the integers of its solutions are fixed, the
rest is optimised, and the tangents there make the master exact for those integers.
"""

from typing import Any

import highspy
import numpy as np
from highspy import HighsModelStatus as Status

from catopt.errors import SolverError
from catopt.exact.mip.solvers.program import FEASIBILITY, Array, Job, Monitor, Outcome, Program

# Distances from the start at which the first tangents touch. The objective is scaled to about 100.
_SEEDS = 0.05 * 2.0 ** np.arange(8)
_MAX_REFINEMENTS = 40
_POINTS_PER_ROUND = 4
# Where tangents are added, one distance at a time, while the linear program is unbounded.
_FAR = _SEEDS[-1] * 4.0 ** np.arange(1, 10)
_UNBOUNDED = (Status.kUnbounded, Status.kUnboundedOrInfeasible)
_SOUND = (Status.kOptimal, Status.kTimeLimit, Status.kInterrupt, Status.kModelEmpty)


class Approximation:
    """A program with its squares replaced by tangents."""

    def __init__(self, program: Program, threads: int, integer: bool) -> None:
        self.program, self.squared = program, np.flatnonzero(program.squares)
        self.roots = np.sqrt(program.squares[self.squared])
        self.highs = highs = highspy.Highs()
        for name, value in {
            "output_flag": False,
            "threads": threads,
            "mip_rel_gap": 0.0,
            "mip_abs_gap": 0.0,
            "mip_feasibility_tolerance": FEASIBILITY,
            "small_matrix_value": 1e-12,
        }.items():
            highs.setOptionValue(name, value)  # type: ignore[call-overload]
        lp, extra = highspy.HighsLp(), len(self.squared)
        lp.num_col_, lp.num_row_ = len(program.cost) + extra, len(program.row_lower)
        lp.col_cost_ = np.append(program.cost, np.ones(extra))
        lp.col_lower_ = np.append(program.lower, np.zeros(extra))
        lp.col_upper_ = np.append(program.upper, np.full(extra, np.inf))
        lp.row_lower_, lp.row_upper_ = program.row_lower, program.row_upper
        matrix = lp.a_matrix_
        matrix.format_ = highspy.MatrixFormat.kRowwise
        matrix.start_, matrix.index_ = program.row_starts, program.columns
        matrix.value_ = program.values
        if highs.passModel(lp) == highspy.HighsStatus.kError:
            raise SolverError("HiGHS rejected the model")
        for floor, group in program.floors:
            columns = np.append(len(program.cost) + np.searchsorted(self.squared, group), floor)
            highs.addRow(0, np.inf, len(columns), columns, np.append(np.ones(len(group)), -1))
        self.integers = np.flatnonzero(program.integer).astype(np.int32)
        if integer:
            kinds = np.ones(len(self.integers), dtype=np.uint8)
            highs.changeColsIntegrality(len(kinds), self.integers, kinds)
        self.touched = np.zeros((1, extra))  # the variables' lower bounds are the tangents at 0

    def terms(self, x: Array) -> Array:
        """The numbers whose squares the objective sums."""
        return self.roots * x[self.squared]

    def touch(self, terms: Array) -> int:
        """Add the tangents at `terms`, except where one is close by. Returns their number."""
        new = np.flatnonzero(((self.touched - terms) ** 2).min(axis=0) > 0.1 * FEASIBILITY)
        if len(new):
            self.touched = np.vstack([self.touched, self.touched[0]])
            self.touched[-1, new] = at = terms[new]
            columns = np.column_stack([len(self.program.cost) + new, self.squared[new]]).ravel()
            values = np.column_stack([np.ones(len(new)), -2 * at * self.roots[new]]).ravel()
            starts, above = 2 * np.arange(len(new)), np.full(len(new), np.inf)
            self.highs.addRows(len(new), -(at**2), above, len(values), starts, columns, values)
        return len(new)

    def surround(self, terms: Array, distances: Array) -> None:
        for distance in [0.0, *distances, *-distances]:
            self.touch(terms + distance)

    def run(self, monitor: Monitor) -> tuple[Status, Array]:
        """Solve. A linear term can outrun the tangents of a square, until they are steep enough."""
        status, x = self._run(monitor.remaining)
        for distance in _FAR if self.program.may_be_unbounded else ():
            if status not in _UNBOUNDED:
                break
            if sum(self.touch(self.touched[0] + side) for side in (distance, -distance)):
                status, x = self._run(monitor.remaining)
        return status, x

    def _run(self, seconds: float) -> tuple[Status, Array]:
        # A linear program's limit applies to the time of all runs, and a MIP's to the one run.
        used = 0.0 if self.highs.getLp().integrality_ else self.highs.getRunTime()
        self.highs.setOptionValue("time_limit", used + seconds)
        self.highs.run()
        return self.highs.getModelStatus(), np.array(self.highs.getSolution().col_value)


def _refine(job: Job, x: Array, monitor: Monitor) -> Array:
    """The best point with the integers of `x`, by cutting planes; `x` if that fails."""
    inner = Approximation(job.program, job.threads, integer=False)
    fixed = np.round(x[inner.integers])
    inner.highs.changeColsBounds(len(fixed), inner.integers, fixed, fixed)
    inner.surround(inner.terms(x), _SEEDS[::3])
    for _ in range(_MAX_REFINEMENTS):
        status, found = inner.run(monitor)
        if status != Status.kOptimal:
            break
        x = found
        if not inner.touch(inner.terms(x)):
            break
    monitor.point(x)
    return x


def solve(job: Job, monitor: Monitor) -> Outcome:
    highspy.Highs.resetGlobalScheduler(True)  # or `threads` could not differ from the last job's
    master = Approximation(job.program, job.threads, integer=True)
    highs = master.highs
    master.surround(master.touched[0] if job.start is None else master.terms(job.start), _SEEDS)
    points: list[Array] = []

    def on_point(event: Any) -> None:
        points.append(np.array(event.data_out.mip_solution))
        monitor.point(points[-1])

    def on_progress(event: Any) -> None:
        lower, upper = event.data_out.mip_dual_bound, event.data_out.mip_primal_bound
        monitor.bounds(lower, upper)
        # More tangents gain more than more branching, once they account for most of the gap.
        coarse = bool(points) and upper - lower < 0.5 * (monitor.upper - upper)
        event.data_in.user_interrupt = bool(monitor.done or coarse)

    highs.cbMipImprovingSolution.subscribe(on_point)
    highs.cbMipInterrupt.subscribe(on_progress)
    while not monitor.done:
        points.clear()
        if monitor.best is not None:
            start = np.append(monitor.best, job.program.heights(monitor.best)[master.squared])
            highs.setSolution(len(start), np.arange(len(start), dtype=np.int32), start)
        status, last = master.run(monitor)
        if status in _UNBOUNDED and job.program.may_be_unbounded:
            return "unbounded"
        if status in (Status.kInfeasible, *_UNBOUNDED):
            return "infeasible"
        if status not in _SOUND:
            raise SolverError(f"HiGHS ended with the status {highs.modelStatusToString(status)!r}")
        info = highs.getInfo()
        if info.primal_solution_status == highspy.kSolutionStatusFeasible:
            on_hand = info.objective_function_value
            points.append(last)
            monitor.point(last)
        else:
            on_hand = np.inf
        if len(master.integers):
            monitor.bounds(info.mip_dual_bound, on_hand, final=True)
        elif status == Status.kOptimal:
            monitor.bounds(on_hand, on_hand, final=True)
        added = 0
        for x in points[: -_POINTS_PER_ROUND - 1 : -1]:
            added += master.touch(master.terms(_refine(job, x, monitor)))
            if monitor.done:
                break
            added += master.touch(master.terms(x))
        if not added:
            break
    return "finished"
