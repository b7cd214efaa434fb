"""The whole MIP as a Pyomo model, for researchers to constrain, solve and export."""

import math
import numbers
import time
from collections.abc import Hashable
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from catopt.data import storage
from catopt.errors import InputError, SolverError
from catopt.exact.big_m import HEADROOM, marginal_reach
from catopt.exact.certificate import Status, relative_gap
from catopt.exact.mip import limits as ranges
from catopt.exact.mip.formulation import OBJECTIVE_SIZE, Formulation, check_time
from catopt.exact.mip.loss import describe_loss
from catopt.exact.mip.options import MipOptions
from catopt.exact.mip.solvers.program import Job
from catopt.exact.mip.solvers.session import Session
from catopt.exact.mip.translation import Translation
from catopt.heuristics.solve import refit, solve
from catopt.model.families import Vector
from catopt.model.objective import rescore, score
from catopt.model.penalties import L0Fusion
from catopt.model.problem import Problem, check_problem, factor_position
from catopt.model.solution import Solution

# How far, in scaled units, a solution may break a constraint once its ties are made exact.
_VIOLATION = 2e-6


@dataclass(frozen=True, eq=False, repr=False)
class MipResult:
    """Bounds on the optimum of a `MipModel` as it stood: within ±`big_m`, under its constraints.

    They say nothing of the unconstrained problem, which is why this is not a `Certificate`.
    """

    solution: Solution | None  # None if time ran out before any feasible point was found
    upper_bound: float  # the model's objective at `solution`
    lower_bound: float
    gap: float
    net_gap: float
    status: Status
    big_m: float
    solver: str
    seconds: float
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        return (
            f"MipResult({self.status}: {self.lower_bound:.6g} <= optimum of this model <= "
            f"{self.upper_bound:.6g}, net_gap={self.net_gap:.2g}, "
            f"conditional on M = {self.big_m:.6g})"
        )


class MipModel:
    """Formulation (11) for one problem. `model` is the Pyomo model, in the data's units.

    It holds every point within ±`big_m`, not only the optima, so added constraints mean what they
    say. Binaries bind in one direction: at zero they force a zero or a tie, and at one they
    merely allow the opposite, and pay for it.

    Args:
        big_m: By default 1.2 times the largest range of a term's coefficients, in the start or
            fitted alone.
        start: Warm-starts the solver if it meets the constraints. By default, `solve`'s.
        strengthened: Add the inequalities on signs and the number of clusters.
    """

    def __init__(
        self,
        problem: Problem,
        penalty: L0Fusion,
        big_m: float | None = None,
        start: Solution | None = None,
        *,
        strengthened: bool = True,
    ) -> None:
        check_problem(problem)
        if not isinstance(penalty, L0Fusion) or problem.family.name != "gaussian":
            raise InputError("the MIP is defined for L0Fusion with the gaussian family only")
        if big_m is not None and not 0 < _non_negative("big_m", big_m) < math.inf:
            raise InputError(f"big_m must be positive and finite, not {big_m!r}")
        if start is not None and not isinstance(start, Solution):
            raise InputError(f"start must be a Solution, not {type(start).__name__}")
        self.problem, self.penalty = problem, penalty
        layout = problem.layout
        penalty.check(layout)
        factors = np.flatnonzero(layout.penalized[: layout.n_factors]).tolist()
        ranges.check_size(layout, factors)
        loss = describe_loss(problem)
        self.start = solve(problem, penalty) if start is None else rescore(problem, penalty, start)
        self._floor = penalty.floor(layout)
        variance = float(problem.target[0] ** 2 @ problem.weights)
        least = 1e-5 * max(variance, penalty.lam, penalty.lam0)
        net = max(self.start.objective - self._floor, least) or 1.0
        if big_m is None:
            terms = map(layout.span, np.flatnonzero(layout.penalized).tolist())
            spans = [np.ptp(np.append(self.start.beta[span], 0)) for span in terms]
            big_m = HEADROOM * max([marginal_reach(problem), *spans]) or math.sqrt(net)
        self.big_m = float(big_m)
        limits = ranges.box(problem, loss, self.big_m)
        if (limits.too_wide(loss, net) & limits.linked).any():
            raise InputError(
                f"M = {self.big_m:.6g} is too large for a solver's tolerances: give a smaller "
                "big_m, or rescale the numeric columns"
            )
        self._formulation = Formulation(layout, penalty, loss, limits, net, factors, strengthened)
        self._formulation.assign(self.start.beta)
        self.model: Any = self._formulation.model
        self._objective = self.model.objective.expr

    def position(self, column: Hashable, level: Any = None) -> int:
        """The index of a level, or of a numeric column, in the model and in `Solution.beta`."""
        schema = self.problem.schema
        term = schema.position(column)
        if term >= len(schema.factors) and level is not None:
            raise InputError(f"{column!r} is numeric, so it has no level {level!r}")
        code = schema.factors[term].code(level) if term < len(schema.factors) else 0
        return int(self.problem.layout.starts[term]) + code

    def coef(self, column: Hashable, level: Any = None) -> Any:
        """The variable for a coefficient."""
        return self.model.beta[self.position(column, level)]

    def nonzero(self, column: Hashable, level: Any = None) -> Any:
        """The binary that holds a coefficient at zero when it is 0."""
        self._require_penalized(column)
        return self.model.nonzero[self.position(column, level)]

    def apart(self, column: Hashable, level: Any, other: Any) -> Any:
        """The binary that fuses two levels when it is 0."""
        self._require_penalized(column)
        first, second = sorted(self.position(column, name) for name in (level, other))
        if first == second:
            raise InputError(f"apart needs two different levels of {column!r}")
        return self.model.apart[second, first]

    def n_clusters(self, column: Hashable) -> Any:
        """An expression that is at least the number of distinct values in a factor."""
        self._require_penalized(column)
        span = self.problem.layout.span(factor_position(self.problem.schema, column, "n_clusters"))
        return sum(self.model.new_value[k] for k in range(span.start, span.stop))

    def _require_penalized(self, column: Hashable) -> None:
        if not self.problem.layout.penalized[self.problem.schema.position(column)]:
            raise InputError(f"{column!r} is unpenalised, so it has no binaries")

    def write(self, path: storage.PathLike) -> None:
        """Export the model, with its quadratic objective, as an .lp or .mps file."""
        import pyomo.environ  # noqa: F401  (registers the writers)

        if Path(path).suffix not in (".lp", ".mps"):
            raise InputError(f"cannot tell the format of {path}: end its name in .lp or .mps")
        with storage.atomic_path(path) as temporary:
            self.model.write(str(temporary), io_options={"symbolic_solver_labels": True})
            # SCIP cannot read a square as Pyomo spaces it. Gurobi and HiGHS read both forms.
            temporary.write_bytes(temporary.read_bytes().replace(b" ^ 2", b" ^2"))

    def solve(
        self, solver: str = "auto", time_limit: float = 60.0, gap: float = 1e-4, *, threads: int = 1
    ) -> MipResult:
        """Solve the model as it stands, and leave the best point in its variables.

        Ctrl-C returns the result so far. A model with no feasible point raises `SolverError`.
        """
        began, notes = time.monotonic(), list[str]()
        deadline = began + _non_negative("time_limit", time_limit)
        gap, threads = _non_negative("gap", gap), int(MipOptions(threads=threads).threads)
        session = Session(solver, notes.append)
        floor = self._floor if self.model.objective.expr is self._objective else -math.inf
        best = _Incumbent(self._formulation)
        lower = floor
        status: Status = "time_limit"

        def gap_above(base: float) -> float:
            if best.objective == math.inf:
                return math.inf
            if floor > -math.inf:
                return relative_gap(lower, best.objective, base)
            # An objective with added terms has no known floor, and can be negative.
            return max(best.objective - lower, 0) / (abs(best.objective) or 1)

        try:
            # Even with no time left there is enough to check a small model's start.
            translation = Translation(self.model, deadline + 0.5)
            if translation.contradiction:
                raise SolverError(f"the constraint {translation.contradiction} cannot hold")
            self._formulation.assign(self.start.beta)
            best.consider(translation, self.start.beta)
            tolerance, seconds = 0.1 * gap * OBJECTIVE_SIZE, deadline - time.monotonic()
            job = Job(session.name, translation.program, best.x, tolerance, seconds, threads)
            check_time(deadline)
            with closing(session.solve(job)) as events:
                for kind, value in events:
                    if kind == "point":
                        translation.load(value)
                        beta = self._formulation.partition()
                        best.consider(translation, beta)
                        best.consider(translation, refit(self.problem, self.penalty, beta).beta)
                    elif kind == "bound":
                        slack = self._formulation.limits.slack
                        lower = max(lower, translation.bound(value) - slack)
                    elif kind == "end" and value == "infeasible":
                        raise SolverError(self._infeasible(session.name, best.x is not None))
                    elif kind == "end" and time.monotonic() < deadline:
                        status = "gap_remains"
                    if lower > best.objective + 1e-6 * OBJECTIVE_SIZE * translation.unit:
                        raise SolverError(
                            f"solver fault: the lower bound {lower:.12g} exceeds the objective "
                            f"{best.objective:.12g} of a feasible point"
                        )
                    if gap_above(floor) <= gap:
                        break
        except TimeoutError:
            pass
        except KeyboardInterrupt:
            status = "interrupted"
        solution = None
        if best.beta is not None:
            translation.load(best.x)
            self._formulation.assign_continuous(best.beta)
            solution = score(self.problem, self.penalty, best.beta)
            if np.any(np.abs(best.beta[self._formulation.limits.linked]) > 0.999 * self.big_m):
                notes.append("a coefficient is at M, so a larger big_m may give a better solution")
        return MipResult(
            solution,
            best.objective,
            min(lower, best.objective),
            gap_above(0.0),
            gap_above(floor),
            "optimal" if gap_above(floor) <= gap else status,
            self.big_m,
            session.name,
            time.monotonic() - began,
            tuple(notes),
        )

    def _infeasible(self, solver: str, has_point: bool) -> str:
        if has_point:
            return f"solver fault: {solver!r} calls the model infeasible, but it has a solution"
        return (
            f"the model is infeasible: no coefficients within M = {self.big_m:.6g} meet the added "
            "constraints. Relax them, or give a larger big_m"
        )


class _Incumbent:
    """The best point that has exact ties and zeros, and meets every constraint."""

    def __init__(self, formulation: Formulation) -> None:
        self._formulation = formulation
        self.objective = math.inf
        self.x: Any = None
        self.beta: Vector | None = None

    def consider(self, translation: Translation, beta: Vector) -> None:
        """Try `beta`, with the other variables as they stand."""
        variables = self._formulation.model.beta.values()
        fixed = {k: variable.value for k, variable in enumerate(variables) if variable.fixed}
        beta = beta.copy()
        beta[list(fixed)] = list(fixed.values())
        self._formulation.assign_continuous(beta)
        x = translation.point()
        objective = translation.objective(x)
        if objective < self.objective and translation.program.violation(x) <= _VIOLATION:
            self.x, self.beta, self.objective = x, beta, objective


def _non_negative(name: str, value: Any) -> float:
    if not isinstance(value, numbers.Real) or not float(value) >= 0:
        raise InputError(f"{name} must be a non-negative number, not {value!r}")
    return float(value)
