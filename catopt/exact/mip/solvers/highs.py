"""HiGHS, by outer approximation."""

from typing import Any

import highspy
import numpy as np
from highspy import HighsModelStatus as Status
from numpy.typing import NDArray

from catopt.errors import InputError, SolverError
from catopt.exact.mip.solvers.catalogue import DIALECTS
from catopt.exact.mip.solvers.outer import SEEDS, Approximation, approximate, is_coarse
from catopt.exact.mip.solvers.program import Array, Job, Monitor, Outcome

_MAX_REFINEMENTS = 40
_UNBOUNDED = (Status.kUnbounded, Status.kUnboundedOrInfeasible)
_SOUND = (Status.kOptimal, Status.kTimeLimit, Status.kInterrupt, Status.kModelEmpty)
# What the user's parameters can bring about.
_LIMITS = (Status.kSolutionLimit, Status.kIterationLimit, Status.kObjectiveTarget)


class _Relaxed(Approximation):
    """The approximation with no integers."""

    def __init__(self, job: Job) -> None:
        super().__init__(job.program)
        self.highs = highs = highspy.Highs()
        ours = {"output_flag": False, "threads": job.threads, "mip_abs_gap": 0.0}
        for name, value in {**ours, **DIALECTS["highs"].tolerances}.items():
            highs.setOptionValue(name, value)
        lp, linear = highspy.HighsLp(), self.linear
        lp.num_col_, lp.num_row_ = len(linear.cost), len(linear.row_lower)
        lp.col_cost_, lp.col_lower_, lp.col_upper_ = linear.cost, linear.lower, linear.upper
        lp.row_lower_, lp.row_upper_ = linear.row_lower, linear.row_upper
        matrix = lp.a_matrix_
        matrix.format_ = highspy.MatrixFormat.kRowwise
        matrix.start_, matrix.index_ = linear.row_starts, linear.columns
        matrix.value_ = linear.values
        if highs.passModel(lp) == highspy.HighsStatus.kError:
            raise SolverError("HiGHS rejected the model")
        self.integers = np.flatnonzero(linear.integer).astype(np.int32)

    def add_rows(self, columns: NDArray[np.intp], values: Array, lower: Array) -> None:
        count, width = columns.shape
        starts, upper = width * np.arange(count), np.full(count, np.inf)
        self.highs.addRows(
            count, lower, upper, values.size, starts, columns.ravel(), values.ravel()
        )

    def run_once(self, monitor: Monitor) -> tuple[Outcome, list[Array]]:
        status = self._status_after(monitor.remaining)
        if status == Status.kOptimal:
            return "finished", [np.array(self.highs.getSolution().col_value)]
        return self._no_optimum(status) or "stopped", []

    def _status_after(self, seconds: float) -> Status:
        # A linear program's limit applies to the time of all runs, and a MIP's to the one run.
        used = 0.0 if self.highs.getLp().integrality_ else self.highs.getRunTime()
        self.highs.setOptionValue("time_limit", used + seconds)
        self.highs.run()
        return self.highs.getModelStatus()

    def _no_optimum(self, status: Status) -> Outcome | None:
        if status in _UNBOUNDED and self.program.may_be_unbounded:
            return "unbounded"
        return "infeasible" if status in (Status.kInfeasible, *_UNBOUNDED) else None


class _Master(_Relaxed):
    def __init__(self, job: Job, monitor: Monitor) -> None:
        super().__init__(job)
        highs, self.points = self.highs, list[Array]()
        for name, value in {"output_flag": job.log, **job.options}.items():
            # As text, which HiGHS reads into the option's own type.
            if highs.setOptionValue(name, str(value)) == highspy.HighsStatus.kError:
                raise InputError(f"HiGHS has no parameter {name!r} that takes {value!r}")
        if len(self.integers):
            kinds = np.ones(len(self.integers), dtype=np.uint8)
            highs.changeColsIntegrality(len(kinds), self.integers, kinds)

        def on_point(event: Any) -> None:
            monitor.nodes(event.data_out.mip_node_count)
            self.points.append(np.array(event.data_out.mip_solution))
            monitor.point(self.points[-1])

        def on_progress(event: Any) -> None:
            lower, upper = event.data_out.mip_dual_bound, event.data_out.mip_primal_bound
            monitor.nodes(event.data_out.mip_node_count)
            monitor.bounds(lower, upper)
            coarse = bool(self.points) and is_coarse(lower, upper, monitor)
            event.data_in.user_interrupt = bool(monitor.done or coarse)

        highs.cbMipImprovingSolution.subscribe(on_point)
        highs.cbMipInterrupt.subscribe(on_progress)

    def run_once(self, monitor: Monitor) -> tuple[Outcome, list[Array]]:
        highs, self.points = self.highs, []
        if monitor.best is not None:
            start = self.extended(monitor.best)
            highs.setSolution(len(start), np.arange(len(start), dtype=np.int32), start)
        status = self._status_after(monitor.remaining)
        if outcome := self._no_optimum(status):
            return outcome, []
        said = highs.modelStatusToString(status)
        if status not in (*_SOUND, *_LIMITS):
            raise SolverError(f"HiGHS ended with the status {said!r}")
        info, on_hand = highs.getInfo(), np.inf
        monitor.nodes(info.mip_node_count)
        if info.primal_solution_status == highspy.kSolutionStatusFeasible:
            on_hand = info.objective_function_value
            self.points.append(np.array(highs.getSolution().col_value))
            monitor.point(self.points[-1])
        if len(self.integers):
            monitor.bounds(info.mip_dual_bound, on_hand, final=True)
        elif status == Status.kOptimal:
            monitor.bounds(on_hand, on_hand, final=True)
        if status in _LIMITS:
            monitor.note(f"HiGHS stopped at a limit in its parameters: {said}")
        return "stopped" if status in _LIMITS else "finished", self.points


def refine(job: Job, x: Array, monitor: Monitor) -> Array:
    """The best point with the integers of `x`, by cutting planes; `x` if that fails."""
    inner = _Relaxed(job)
    fixed = np.round(x[inner.integers])
    inner.highs.changeColsBounds(len(fixed), inner.integers, fixed, fixed)
    inner.surround(inner.terms(x), SEEDS[::3])
    best = None
    for _ in range(_MAX_REFINEMENTS):
        if not (found := inner.run(monitor)[1]):
            break
        best = found[0]
        if not inner.touch(inner.terms(best)):
            break
    if best is None:
        return x
    monitor.point(best)
    return best


def solve(job: Job, monitor: Monitor) -> Outcome:
    highspy.Highs.resetGlobalScheduler(True)  # or `threads` could not differ from the last job's
    return approximate(_Master(job, monitor), job, monitor, refine)
