"""HiGHS on a linear program, with integers or without."""

from typing import Any

import highspy
import numpy as np
from highspy import HighsModelStatus as Status

from catopt.errors import InputError, SolverError
from catopt.exact.mip.solvers.catalogue import DIALECTS
from catopt.exact.mip.solvers.program import Job, Monitor, Outcome

_UNBOUNDED = (Status.kUnbounded, Status.kUnboundedOrInfeasible)
_SOUND = (Status.kOptimal, Status.kTimeLimit, Status.kInterrupt, Status.kModelEmpty)
# What the user's parameters can bring about.
_LIMITS = (Status.kSolutionLimit, Status.kIterationLimit, Status.kObjectiveTarget)


def _model(job: Job) -> highspy.Highs:
    highs, lp, linear = highspy.Highs(), highspy.HighsLp(), job.program
    ours = {"output_flag": job.log, "threads": job.threads, "mip_abs_gap": 0.0}
    for name, value in {**ours, **DIALECTS["highs"].tolerances, **job.options}.items():
        # As text, which HiGHS reads into the option's own type.
        if highs.setOptionValue(name, str(value)) == highspy.HighsStatus.kError:
            raise InputError(f"HiGHS has no parameter {name!r} that takes {value!r}")
    lp.num_col_, lp.num_row_ = len(linear.cost), len(linear.row_lower)
    lp.col_cost_, lp.col_lower_, lp.col_upper_ = linear.cost, linear.lower, linear.upper
    lp.row_lower_, lp.row_upper_ = linear.row_lower, linear.row_upper
    matrix = lp.a_matrix_
    matrix.format_ = highspy.MatrixFormat.kRowwise
    matrix.start_, matrix.index_ = linear.row_starts, linear.columns
    matrix.value_ = linear.values
    if highs.passModel(lp) == highspy.HighsStatus.kError:
        raise SolverError("HiGHS rejected the model")
    if len(integers := np.flatnonzero(linear.integer).astype(np.int32)):
        highs.changeColsIntegrality(len(integers), integers, np.ones(len(integers), np.uint8))
    if (start := job.start) is not None:
        highs.setSolution(len(start), np.arange(len(start), dtype=np.int32), start)
    return highs


class Growing:
    """Solves linear programs that each add rows to the last, from the last one's basis."""

    def __init__(self) -> None:
        self._highs: highspy.Highs | None = None

    def __call__(self, job: Job, monitor: Monitor) -> Outcome:
        if self._highs is None:
            highspy.Highs.resetGlobalScheduler(True)  # `threads` may differ from the last job's
            self._highs = _model(job)
        program, first = job.program, self._highs.getNumRow()
        start = program.row_starts[first]
        self._highs.addRows(
            len(program.row_lower) - first,
            program.row_lower[first:],
            program.row_upper[first:],
            len(program.values) - start,
            program.row_starts[first:-1] - start,
            program.columns[start:],
            program.values[start:],
        )
        return _solve(self._highs, job, monitor)


def run(job: Job, monitor: Monitor) -> Outcome:
    def on_point(event: Any) -> None:
        monitor.nodes(event.data_out.mip_node_count)
        monitor.point(np.array(event.data_out.mip_solution))

    def on_progress(event: Any) -> None:
        monitor.nodes(event.data_out.mip_node_count)
        monitor.bounds(event.data_out.mip_dual_bound, event.data_out.mip_primal_bound)
        event.data_in.user_interrupt = bool(monitor.done)

    highs = _model(job)
    highs.cbMipImprovingSolution.subscribe(on_point)
    highs.cbMipInterrupt.subscribe(on_progress)
    return _solve(highs, job, monitor)


def _solve(highs: highspy.Highs, job: Job, monitor: Monitor) -> Outcome:
    # For a linear program, the limit is on all the runs of one instance.
    highs.setOptionValue("time_limit", highs.getRunTime() + monitor.remaining)
    highs.run()
    if highs.getModelStatus() == Status.kSolveError:  # undoing its presolve broke a tolerance
        highs.setOptionValue("presolve", "off")
        highs.setOptionValue("time_limit", monitor.remaining)
        highs.run()
    status = highs.getModelStatus()
    if status in (Status.kInfeasible, *_UNBOUNDED):
        unbounded = status in _UNBOUNDED and job.program.may_be_unbounded
        return "unbounded" if unbounded else "infeasible"
    said = highs.modelStatusToString(status)
    if status not in (*_SOUND, *_LIMITS):
        raise SolverError(f"HiGHS ended with the status {said!r}")
    info, on_hand = highs.getInfo(), np.inf
    monitor.nodes(info.mip_node_count)
    if info.primal_solution_status == highspy.kSolutionStatusFeasible:
        on_hand = info.objective_function_value
        monitor.point(np.array(highs.getSolution().col_value))
    if job.program.integer.any():
        monitor.bounds(info.mip_dual_bound, on_hand, final=True)
    elif status == Status.kOptimal:
        monitor.bounds(on_hand, on_hand, final=True)
    if status in _LIMITS:
        monitor.note(f"HiGHS stopped at a limit in its parameters: {said}")
    return "stopped" if status in _LIMITS else "finished"
