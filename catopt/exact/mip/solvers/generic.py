"""Any solver that Pyomo can drive: with the squares if it takes them, else by outer approximation.

Pyomo has no common callbacks, so such a solver is told its time limit and gap, and is heard only
when it ends, unless `progress` can follow it.
"""

import math
import os
import pickle
import re
import signal
import time
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pyomo import environ as pyo
from pyomo.common.tempfiles import TempfileManager
from pyomo.opt.solver import SystemCallSolver
from pyomo.solvers.plugins.solvers.direct_or_persistent_solver import DirectOrPersistentSolver
from pyomo.solvers.plugins.solvers.persistent_solver import PersistentSolver

from catopt.errors import InputError, SolverError
from catopt.exact.mip.solvers import parameters, progress
from catopt.exact.mip.solvers.catalogue import DIALECTS, dialect_of, maker_of
from catopt.exact.mip.solvers.cones import PlainCone, on_columns
from catopt.exact.mip.solvers.outer import approximate
from catopt.exact.mip.solvers.program import (
    Array,
    Job,
    KilledError,
    LicenceError,
    LoadError,
    Monitor,
    Outcome,
    finite,
)
from catopt.exact.mip.solvers.progress import number
from catopt.exact.mip.solvers.special import Cone, Indicator, OrderedSet

# What Pyomo says of a search that a limit has ended.
_EARLY = {"maxTimeLimit", "maxIterations", "maxEvaluations", "feasible", "other", "userInterrupt"}
_EARLY |= {"intermediateNonInteger", "resourceInterrupt", "minFunctionValue", "noSolution"}
_OPTIMAL = {"optimal", "globallyOptimal"}
# The usual default, which is allowed for where catopt cannot set a solver's relative gap.
_UNKNOWN_GAP = 1e-4
# Solutions come back through files, some with eight digits.
_VIOLATION = 1e-4
# A row's smaller coefficients stall GLPK, so they are left out.
_LEAST_ENTRY = 1e-12


def solve(job: Job, monitor: Monitor) -> Outcome:
    TempfileManager.tempdir = job.folder
    _exclude_parameter_files(job)
    solver, program = _find(job), job.program
    if not _can(solver, "integer", otherwise=True):
        raise InputError(f"the solver {job.solver!r} takes no integer variables")

    dialect = dialect_of(job.solver)
    takes_sets = all(_can(solver, kind, otherwise=False) for kind in ("sos1", "sos2"))
    if not takes_sets or (dialect and dialect.splits_free):
        program.refuse_logic(job.solver)

    def run(job: Job, monitor: Monitor) -> Outcome:
        return _Driver(solver, job).run(monitor)

    has_cones = bool(program.floors or program.of_kind(Cone))
    needs = ["quadratic_objective", *["quadratic_constraint"] * has_cones]
    if program.curves is None and all(_can(solver, need, otherwise=False) for need in needs):
        return run(job, monitor)
    return approximate(run, job, monitor)


def _exclude_parameter_files(job: Job) -> None:
    """Solvers read these unasked, and a cutoff in one would make the bound false."""
    maker, settings = maker_of(job.solver), Path("gurobi.env")
    os.environ.pop("ILOG_CPLEX_PARAMETER_FILE", None)
    if maker == "gurobi" and settings.is_file():
        overridden = set(map(parameters.plain, DIALECTS[maker].own))
        for name in re.findall(r"^\s*([^#\s=]+)", settings.read_text(errors="replace"), re.M):
            if parameters.plain(name) not in overridden and not parameters.is_allowed(maker, name):
                raise InputError(
                    f"gurobi.env sets {name}, which could make the bound false: remove it, or "
                    "choose the solver 'gurobi', which ignores it"
                )


def _find(job: Job) -> Any:
    if job.plugin is not None:
        pyo.SolverFactory.register(job.solver)(pickle.loads(job.plugin))
    # Pyomo's "cplex" needs the program, and PyPI has only the library.
    for name in [f"{job.solver}_direct", job.solver]:
        if name == job.solver or name in pyo.SolverFactory:
            solver = pyo.SolverFactory(name)
            if solver.available(exception_flag=False):
                return solver
    raise LoadError("Pyomo finds no program, library or licence for it")


def _can(solver: Any, capability: str, otherwise: bool) -> bool:
    """Pyomo's newer interfaces do not say."""
    asks = getattr(solver, "has_capability", None)
    return otherwise if asks is None else bool(asks(capability))


class _Driver:
    """A program as a Pyomo model, and the solver that is run on it."""

    def __init__(self, solver: Any, job: Job) -> None:
        began = time.monotonic()
        program, self.start, cones = on_columns(job.program, job.start)
        self.solver, self.job, self.program = solver, job, program
        self.maker, self.dialect = maker_of(job.solver), dialect_of(job.solver)
        self.model = model = pyo.ConcreteModel(name="catopt")
        model.x, model.rows = pyo.Var(range(len(program.cost))), pyo.ConstraintList()
        self.x = x = list(model.x.values())
        for column, variable in enumerate(x):
            variable.domain = pyo.Integers if program.integer[column] else pyo.Reals
            variable.bounds = finite(program.lower[column]), finite(program.upper[column])
        is_free = np.isinf(program.lower) & np.isinf(program.upper) & ~program.integer
        is_split = (
            is_free & (program.squares == 0) & bool(self.dialect and self.dialect.splits_free)
        )
        model.minus = pyo.Var(np.flatnonzero(is_split).tolist(), bounds=(0, None))
        for column in model.minus:
            x[column].setlb(0)
        #: What stands for each column in rows and in the objective.
        self._terms = x = [v - model.minus[k] if is_split[k] else v for k, v in enumerate(x)]
        for row, sides in enumerate(zip(program.row_lower, program.row_upper, strict=True)):
            entries = slice(*program.row_starts[row : row + 2])
            self._add_row(program.columns[entries], program.values[entries], *sides)
        self._add_specials(cones)
        program = program.without_slight_squares()
        for floor, group in program.floors:
            total = pyo.quicksum(float(program.squares[k]) * x[k] ** 2 for k in group)
            model.rows.add(total <= x[floor])
        cost, squares = program.charging_floors()
        model.objective = pyo.Objective(
            expr=pyo.quicksum(float(cost[k]) * x[k] for k in np.flatnonzero(cost))
            + pyo.quicksum(float(squares[k]) * x[k] ** 2 for k in np.flatnonzero(squares))
        )
        self._building = time.monotonic() - began

    def _add_specials(self, cones: list[PlainCone]) -> None:
        """Pyomo passes on no indicator constraint, so each gets a slack and a set."""
        model, x, indicators = self.model, self.x, self.program.of_kind(Indicator)
        model.over = pyo.Var(range(len(indicators)), bounds=(0, None))
        sets = [
            (own.width, [x[k] for k in own.columns]) for own in self.program.of_kind(OrderedSet)
        ]
        for own, slack in zip(indicators, model.over.values(), strict=True):
            terms = zip(own.values.tolist(), own.columns, strict=True)
            model.rows.add(pyo.quicksum(value * x[k] for value, k in terms) - slack <= own.most)
            sets.append((1, [x[own.binary], slack]))
        for number_of, (width, members) in enumerate(sets):
            own_set = pyo.SOSConstraint(rule=lambda _, members=members: members, sos=width)
            model.add_component(f"set{number_of}", own_set)
        for columns, weights, sides in cones:
            squares = pyo.quicksum(w * x[k] ** 2 for k, w in zip(columns, weights, strict=True))
            model.rows.add(squares <= math.prod(x[k] for k in sides))

    def _add_row(self, columns: NDArray[Any], values: Array, lower: float, upper: float) -> None:
        kept = np.abs(values) >= _LEAST_ENTRY
        if lower == -math.inf and upper == math.inf:  # it stands for a special constraint
            return
        terms = zip(values[kept].tolist(), columns[kept].tolist(), strict=True)
        body = pyo.quicksum(value * self._terms[column] for value, column in terms)
        row = body == float(lower) if lower == upper else (finite(lower), body, finite(upper))
        if kept.any():
            self.model.rows.add(row)

    def run(self, monitor: Monitor) -> Outcome:
        """Solve, and pass on the point and the bound."""
        # What the solver has not said by the deadline is lost, and Pyomo needs time at both ends.
        seconds = 0.95 * monitor.remaining - 0.1 - 3 * self._building
        if self.dialect is not None and self.dialect.whole_seconds:
            seconds = math.floor(seconds) or math.ceil(seconds)  # a quick solve may be in time
        if seconds <= 0:
            return "time_limit"
        start = None if self.start is None else self.program.with_floors_raised(self.start)
        began = time.monotonic()
        results = self._results(monitor, min(seconds, 1e6), start)
        condition, is_late = str(results.solver.termination_condition), False
        if condition not in _OPTIMAL:
            # CBC calls a model infeasible if time runs out in its preprocessing.
            is_late = condition == "maxTimeLimit" or time.monotonic() - began > 0.95 * seconds
        if not is_late and condition in ("infeasible", "unbounded", "infeasibleOrUnbounded"):
            return "unbounded" if self._may_be_unbounded(condition) else "infeasible"
        if condition not in _OPTIMAL | _EARLY:
            if is_late:
                return "time_limit"
            if condition != "error" or not self.job.options:
                raise SolverError(f"the solver {self.job.solver!r} ended with {condition!r}")
            # Pyomo's word for some limits that the user can set, such as CPLEX's on nodes.
            results.solver.status = pyo.SolverStatus.aborted
            if number(results.problem.upper_bound) is None:
                results.problem.lower_bound = None

        x = self._point(results)
        upper = math.inf if x is None else self.program.objective(x)
        if x is not None:
            monitor.point(x, is_feasible=self.program.violation(x) <= _VIOLATION)
        bound = self._bound(results, condition in _OPTIMAL, upper, monitor)
        monitor.bounds(bound, upper - self._gap, final=True)
        if condition in _OPTIMAL or is_late:
            return "time_limit" if is_late else "finished"
        monitor.note(f"the solver {self.job.solver!r} stopped at a limit: Pyomo says {condition!r}")
        return "stopped"

    def _may_be_unbounded(self, condition: str) -> bool:
        # With its free variables split, CBC calls an unbounded model infeasible.
        is_sure = condition == "infeasible" and not len(self.model.minus)
        return not is_sure and self.program.may_be_unbounded

    @property
    def _gap(self) -> float:
        """The absolute gap at which the solver may stop. Tangents may take the other half."""
        return 0.5 * self.job.tolerance if self.dialect and self.dialect.absolute_gap else 0.0

    def _results(self, monitor: Monitor, seconds: float, start: Array | None) -> Any:
        solver, job, dialect = self.solver, self.job, self.dialect
        arguments: dict[str, Any] = {"load_solutions": False, "tee": job.log}
        options = dict(job.options)
        if dialect is None:
            arguments["timelimit"] = seconds
        else:
            ours = {dialect.absolute_gap: self._gap, dialect.threads: job.threads}
            if dialect.says_no_threads and job.threads == 1:
                del ours[dialect.threads]
            ours[dialect.time_limit] = int(seconds) if dialect.whole_seconds else seconds
            options |= {name: value for name, value in ours.items() if name is not None}
            options |= dialect.tolerances
        if isinstance(solver, SystemCallSolver):
            arguments["logfile"] = str(Path(job.folder or "", "solver.log"))
        self._watch(monitor, time.monotonic() + seconds)
        for column, variable in enumerate(self.x):
            variable.set_value(None if start is None else float(start[column]), True)
        for own, slack in zip(
            self.program.of_kind(Indicator), self.model.over.values(), strict=True
        ):
            slack.set_value(None if start is None else own.excess(start))
        for column, minus in self.model.minus.items():
            minus.set_value(None if start is None else max(-float(start[column]), 0.0))
            self.x[column].set_value(None if start is None else max(float(start[column]), 0.0))
        if start is not None and getattr(solver, "warm_start_capable", bool)():
            arguments["warmstart"] = True
        elif monitor.job.start is not None:
            monitor.without_start(f"Pyomo cannot give the solver {job.solver!r} a start")
        if isinstance(solver, PersistentSolver):
            solver.set_instance(self.model)
        try:
            results = solver.solve(self.model, options=options, **arguments)
        except Exception as error:
            _check_not_killed(solver)
            if not (dialect and dialect.says_too_large and dialect.says_too_large in str(error)):
                raise
            raise LicenceError(
                f"the model has {len(self.x):,} variables and {len(self.model.rows):,} rows, which "
                f"is too many for this licence of {job.solver!r}"
            ) from error
        if dialect is not None and "logfile" in arguments:
            self._check_log(
                Path(arguments["logfile"]).read_text(errors="replace"), results, monitor
            )
        return results

    def _watch(self, monitor: Monitor, until: float) -> None:
        """Pyomo has no hook between its preparations and the solver's run, so that is replaced."""
        solver, dialect = self.solver, self.dialect
        watcher = progress.Watcher(self.maker, monitor, self._gap)

        def run_library() -> Any:
            assert dialect is not None
            solver.options[dialect.time_limit] = max(until - time.monotonic(), 0.01)
            watcher.attach(solver._solver_model)
            status = type(solver)._apply_solver(solver)
            watcher.count(solver._solver_model)
            return status

        if isinstance(solver, SystemCallSolver) and self.maker in progress.LINES:
            solver._execute_command = lambda command: progress.run_program(command, watcher.read)
        elif isinstance(solver, DirectOrPersistentSolver) and dialect is not None:
            solver._apply_solver = run_library

    def _check_log(self, log: str, results: Any, monitor: Monitor) -> None:
        dialect, name = self.dialect, self.job.solver
        assert dialect is not None
        for line in log.splitlines():
            if dialect.says_unknown and re.match(dialect.says_unknown, line):
                raise InputError(f"the solver {name!r} refused a parameter: {line}")
            if dialect.says_no_threads and re.match(dialect.says_no_threads, line):
                monitor.note(f"this build of {name!r} has no threads, so it used one")
            if dialect.says_unbounded and re.match(dialect.says_unbounded, line):
                results.solver.termination_condition = pyo.TerminationCondition.unbounded

    def _point(self, results: Any) -> Array | None:
        if not len(results.solution):
            return None
        for variable in [*self.x, *self.model.minus.values()]:
            variable.set_value(None)
        try:
            self.model.solutions.load_from(results)
        except ValueError:  # Pyomo does not think the solution usable
            return None
        if all(variable.value is None for variable in self.x):
            return None
        # A solver is not told of a variable that no row or cost mentions.
        x = np.array([variable.value or 0.0 for variable in self.x], dtype=np.float64)
        for column, minus in self.model.minus.items():
            x[column] -= minus.value or 0.0
        x = np.clip(x, self.program.lower, self.program.upper)
        is_whole = np.abs(x - np.round(x))[self.program.integer].max(initial=0) <= _VIOLATION
        return x if is_whole else None  # CBC returns its relaxation if it has found nothing

    def _bound(self, results: Any, is_optimal: bool, upper: float, monitor: Monitor) -> float:
        """What the solver has proved. Pyomo may put an objective or a placeholder in its place."""
        dialect, name = self.dialect, self.job.solver
        if dialect is None and self.job.options:
            monitor.note(
                f"catopt cannot tell what the parameters of {name!r} do to its bound, so only its "
                "solutions are used: give it no parameters to get a bound"
            )
            return -math.inf
        lower, claimed = number(results.problem.lower_bound), number(results.problem.upper_bound)
        # The solver has pruned by its own objective, which its tolerances can put below ours.
        upper = upper if claimed is None else min(upper, claimed)
        if lower is not None and not is_optimal:
            is_own = lower < upper and (dialect is None or dialect.bounds_early)
            lower = progress.less_rounding(lower) if is_own else None
        if lower is None:
            if monitor.lower == -math.inf:
                monitor.note(f"a run of the solver {name!r} ended with no bound")
            return -math.inf
        allowance = self._gap
        if dialect is None:
            allowance = _UNKNOWN_GAP * abs(lower if upper == math.inf else upper) + 1e-6
            monitor.note(
                f"catopt cannot set the gap of the solver {name!r}, so the bound allows for a "
                f"relative gap of {_UNKNOWN_GAP:g}, and assumes that no larger one is set"
            )
        return lower - allowance if upper == math.inf else min(lower, upper - allowance)


def _check_not_killed(solver: Any) -> None:
    """A script around a program reports its death by a signal as 128 and the signal's number."""
    code = getattr(solver, "_rc", None)
    if isinstance(code, int) and (code < 0 or 128 < code < 128 + signal.NSIG):
        raise KilledError(-code if code < 0 else code - 128)
