"""SCIP, whose objective is linear: each square is a convex constraint on a variable above it."""

import math
from typing import Any

import numpy as np
from pyscipopt import SCIP_EVENTTYPE, ExprCons, Model, quicksum

from catopt.errors import InputError, SolverError
from catopt.exact.mip.solvers.catalogue import DIALECTS
from catopt.exact.mip.solvers.cones import PlainCone, on_columns
from catopt.exact.mip.solvers.outer import approximate, without_squares
from catopt.exact.mip.solvers.program import Job, Monitor, Outcome, Program, finite
from catopt.exact.mip.solvers.special import Indicator, OrderedSet

_EVENTS = [SCIP_EVENTTYPE.BESTSOLFOUND, SCIP_EVENTTYPE.NODESOLVED, SCIP_EVENTTYPE.LPSOLVED]


def solve(job: Job, monitor: Monitor) -> Outcome:
    return _run(job, monitor) if job.program.curves is None else approximate(_run, job, monitor)


def _add_specials(model: Any, x: list[Any], program: Program, cones: list[PlainCone]) -> list[Any]:
    """Returns the slack variable that SCIP gives each indicator constraint."""
    slacks = []
    for own in program.of_kind(Indicator):
        model.chgVarType(x[own.binary], "B")
        total = quicksum(v * x[k] for k, v in zip(own.columns, own.values.tolist(), strict=True))
        added = model.addConsIndicator(total <= own.most, x[own.binary])
        slacks.append(model.getSlackVarIndicator(added))
    for members in program.of_kind(OrderedSet):
        add = model.addConsSOS1 if members.width == 1 else model.addConsSOS2
        add([x[k] for k in members.columns], list(range(1, len(members.columns) + 1)))
    for columns, weights, sides in cones:
        squares = quicksum(w * x[k] * x[k] for k, w in zip(columns, weights, strict=True))
        model.addCons(squares <= math.prod(x[k] for k in sides))
        for column in columns + sides:
            model.markDoNotAggrVar(x[column])
            model.markDoNotMultaggrVar(x[column])
    return slacks


def _run(job: Job, monitor: Monitor) -> Outcome:
    program, first, cones = on_columns(job.program, job.start)
    linear, model = without_squares(program), Model()
    model.hideOutput(not job.log)
    x = [
        model.addVar(lb=finite(low), ub=finite(high), obj=cost, vtype="I" if integer else "C")
        for low, high, cost, integer in zip(
            linear.lower, linear.upper, linear.cost, linear.integer, strict=True
        )
    ]
    starts, columns, values = linear.row_starts, linear.columns.tolist(), linear.values.tolist()
    for row, (low, high) in enumerate(zip(linear.row_lower, linear.row_upper, strict=True)):
        body = quicksum(values[i] * x[columns[i]] for i in range(starts[row], starts[row + 1]))
        if np.isfinite([low, high]).any():
            model.addCons(ExprCons(body, lhs=finite(low), rhs=finite(high)))
    slacks = _add_specials(model, x, program, cones)
    squared = np.flatnonzero(program.squares)
    for column, variable in zip(squared, x[len(program.cost) :], strict=True):
        model.addCons(float(program.squares[column]) * x[column] * x[column] <= variable)
        # Substituting a row for the variable would hide that the constraint is one square.
        model.markDoNotAggrVar(x[column])
        model.markDoNotMultaggrVar(x[column])
    if first is not None:
        start, heights = model.createSol(), program.heights(first)[squared]
        excesses = [own.excess(first) for own in program.of_kind(Indicator)]
        for variable, value in zip(x + slacks, [*first, *heights, *excesses], strict=True):
            model.setSolVal(start, variable, value)
        model.addSol(start)
    model.setParams(
        {
            "limits/time": monitor.remaining,
            **DIALECTS["scip"].tolerances,
            "misc/catchctrlc": False,
            "lp/threads": min(job.threads, 64),
            # On these models the NLP heuristics and these cuts take most of the time, for nothing.
            "nlp/disable": True,
            "separating/aggregation/freq": -1,
            "separating/gomory/freq": -1,
            "presolving/maxrestarts": 0,
            # SCIP 10's cuts from the bounds in an SOS1 set can cut off the optimum.
            "constraints/SOS1/autocutsfromsos1": False,
            "constraints/SOS1/boundcutsfreq": -1,
        }
    )
    for name, value in job.options.items():
        try:
            model.setParam(name, value)
        except Exception as error:  # PySCIPOpt raises many kinds, the plain one among them
            raise InputError(f"SCIP has no parameter {name!r} that takes {value!r}") from error

    def report(found: bool, final: bool = False) -> None:
        monitor.nodes(model.getNTotalNodes())
        if found:
            best = model.getBestSol()
            monitor.point(np.array([model.getSolVal(best, variable) for variable in x]))
        monitor.bounds(model.getDualbound(), model.getPrimalbound(), final)

    def on_event(_: Any, event: Any) -> None:
        report(event.getType() == SCIP_EVENTTYPE.BESTSOLFOUND)
        if monitor.done:
            model.interruptSolve()

    model.attachEventHandlerCallback(on_event, _EVENTS)
    model.optimizeNogil()
    status = model.getStatus()
    if status in ("infeasible", "unbounded", "inforunbd"):
        return "unbounded" if status != "infeasible" and program.may_be_unbounded else "infeasible"
    is_limited = status.endswith("limit") and status != "timelimit"
    if status not in ("optimal", "timelimit", "userinterrupt") and not is_limited:
        raise SolverError(f"SCIP ended with the status {status!r}")
    report(model.getNSols() > 0, final=True)
    model.freeProb()
    if is_limited:
        monitor.note(f"SCIP stopped at a limit in its parameters: {status}")
    return "stopped" if is_limited else "finished"
