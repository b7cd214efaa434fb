"""Gurobi, which takes the quadratic objective as it is."""

import math
from contextlib import suppress
from typing import Any

import gurobipy
import numpy as np
from gurobipy import GRB
from scipy import sparse

from catopt.errors import InputError, SolverError
from catopt.exact.mip.solvers.catalogue import DIALECTS
from catopt.exact.mip.solvers.cones import PlainCone, on_columns
from catopt.exact.mip.solvers.outer import approximate
from catopt.exact.mip.solvers.parameters import is_allowed
from catopt.exact.mip.solvers.program import Job, LicenceError, Monitor, Outcome, Program
from catopt.exact.mip.solvers.special import Indicator, OrderedSet

# The statuses that the user's settings can bring about, and the settings.
_LIMITS = {
    GRB.ITERATION_LIMIT: "IterationLimit or BarIterLimit",
    GRB.NODE_LIMIT: "NodeLimit",
    GRB.SOLUTION_LIMIT: "SolutionLimit",
    GRB.USER_OBJ_LIMIT: "BestObjStop or BestBdStop",
    GRB.WORK_LIMIT: "WorkLimit",
    GRB.MEM_LIMIT: "SoftMemLimit",
}
_ALLOWED = [name for name in dir(GRB.Param) if is_allowed("gurobi", name)]

# Token and web licences count environments, so one serves every round, until `release`.
_environments: list[Any] = []


def _environment() -> Any:
    if not _environments:
        try:
            _environments.append(gurobipy.Env(params={"OutputFlag": 0}))
        except gurobipy.GurobiError as error:
            raise LicenceError(f"Gurobi found no usable licence ({error.message})") from error
    return _environments[0]


def release() -> None:
    while _environments:
        _environments.pop().dispose()


def solve(job: Job, monitor: Monitor) -> Outcome:
    return _run(job, monitor) if job.program.curves is None else approximate(_run, job, monitor)


def _run(job: Job, monitor: Monitor) -> Outcome:
    with gurobipy.Model(env=_environment()) as model:
        try:
            return _solve(model, job, monitor)
        except gurobipy.GurobiError as error:
            if error.errno == GRB.Error.OUT_OF_MEMORY:
                monitor.note("Gurobi ran out of memory, or reached its MemLimit")
                return "stopped"
            if error.errno != GRB.Error.SIZE_LIMIT_EXCEEDED:
                raise
            raise LicenceError(
                f"the model has {model.NumVars:,} variables and {model.NumConstrs:,} rows, and "
                "Gurobi's size-limited licence stops at 200 variables with quadratic terms, and "
                "at 2,000 variables or rows without"
            ) from error


def _set_parameter(model: Any, name: str, value: Any) -> None:
    # Gurobi only warns of a name that it does not know.
    with suppress(gurobipy.GurobiError, TypeError, ValueError):
        if model.getParamInfo(name) is not None:
            model.setParam(name, value)
            return
    raise InputError(f"Gurobi has no parameter {name!r} that takes {value!r}")


def _keep_allowed_settings(model: Any) -> None:
    """Of what gurobi.env has set, keep only what a user could give as a parameter."""
    settings = list(map(model.getParamInfo, _ALLOWED))
    model.resetParams()
    model.setParam("OutputFlag", 0)
    for name, _, value, *_, default in settings:
        if value != default:
            with suppress(gurobipy.GurobiError):  # those of the licence stay with the environment
                model.setParam(name, value)


def _add_specials(model: Any, x: list[Any], program: Program, cones: list[PlainCone]) -> None:
    for own in program.of_kind(Indicator):
        x[own.binary].VType = GRB.BINARY
        total = gurobipy.LinExpr(own.values.tolist(), [x[k] for k in own.columns])
        model.addGenConstrIndicator(x[own.binary], True, total <= own.most)
    for members in program.of_kind(OrderedSet):
        model.addSOS(members.width, [x[k] for k in members.columns])
    for columns, weights, sides in cones:
        squares = gurobipy.quicksum(w * x[k] * x[k] for k, w in zip(columns, weights, strict=True))
        model.addConstr(squares <= math.prod(x[k] for k in sides))


def _solve(model: Any, job: Job, monitor: Monitor) -> Outcome:
    _keep_allowed_settings(model)
    program, start, cones = on_columns(job.program.without_slight_squares(), job.start)
    kinds = np.where(program.integer, GRB.INTEGER, GRB.CONTINUOUS)
    x = model.addMVar(len(program.cost), program.lower, program.upper, vtype=kinds)
    shape = (len(program.row_lower), len(program.cost))
    matrix = sparse.csr_matrix((program.values, program.columns, program.row_starts), shape)
    equal = program.row_lower == program.row_upper
    for sense, side, rows in [
        ("=", program.row_lower, equal),
        (">", program.row_lower, np.isfinite(program.row_lower) & ~equal),
        ("<", program.row_upper, np.isfinite(program.row_upper) & ~equal),
    ]:
        if rows.any():
            model.addMConstr(matrix[rows], x, sense, side[rows])
    _add_specials(model, x.tolist(), program, cones)
    for floor, group in program.floors:
        model.addConstr(x[group] @ np.diag(program.squares[group]) @ x[group] <= x[floor])
    cost, squares = program.charging_floors()
    model.setMObjective(sparse.diags(squares).tocsr(), cost, 0.0, x, x, x)
    if start is not None:
        x.Start = program.with_floors_raised(start)
    ours = {"Threads": job.threads, "TimeLimit": monitor.remaining, "MIPGapAbs": 0.0}
    for name, value in {
        "OutputFlag": int(job.log),
        **ours,
        **DIALECTS["gurobi"].tolerances,
    }.items():
        model.setParam(name, value)
    for name, value in job.options.items():
        _set_parameter(model, name, value)

    def on_progress(_: Any, where: int) -> None:
        codes = GRB.Callback
        if where == codes.MIPSOL:
            monitor.nodes(model.cbGet(codes.MIPSOL_NODCNT))
            monitor.point(model.cbGetSolution(x))
        elif where == codes.MIP:
            monitor.nodes(model.cbGet(codes.MIP_NODCNT))
            monitor.bounds(model.cbGet(codes.MIP_OBJBND), model.cbGet(codes.MIP_OBJBST))
        if monitor.done:
            model.terminate()

    model.optimize(on_progress)
    status = model.Status
    if status in (GRB.INFEASIBLE, GRB.UNBOUNDED, GRB.INF_OR_UNBD):
        unbounded = status != GRB.INFEASIBLE and program.may_be_unbounded
        return "unbounded" if unbounded else "infeasible"
    if status not in (GRB.OPTIMAL, GRB.TIME_LIMIT, GRB.INTERRUPTED, *_LIMITS):
        raise SolverError(f"Gurobi ended with the status code {status}")
    monitor.nodes(getattr(model, "NodeCount", 0))
    upper = np.inf
    if model.SolCount:
        monitor.point(x.X)
        upper = model.ObjVal
    if model.IsMIP:
        # After an early stop, there may be no such attribute.
        monitor.bounds(getattr(model, "ObjBound", -np.inf), upper, final=True)
    elif status == GRB.OPTIMAL:
        monitor.bounds(upper, upper, final=True)
    if status in _LIMITS:
        monitor.note(
            f"Gurobi stopped at its {_LIMITS[status]}, set as a parameter or in gurobi.env"
        )
        return "stopped"
    return "finished"
