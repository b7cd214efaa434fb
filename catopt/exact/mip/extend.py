"""The whole MIP as a Pyomo model, for researchers to constrain, solve and export."""

import itertools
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
from catopt.exact.certificate import Status, gap_in_clusters, gaps_text, relative_gap
from catopt.exact.mip import limits as ranges
from catopt.exact.mip.formulation import OBJECTIVE_SIZE, Formulation, check_time
from catopt.exact.mip.incumbent import Incumbent
from catopt.exact.mip.loss import describe_loss
from catopt.exact.mip.options import MipOptions
from catopt.exact.mip.solvers.program import Job
from catopt.exact.mip.solvers.session import Session
from catopt.exact.mip.translation import Translation
from catopt.heuristics.advice import without_factor_warning
from catopt.heuristics.solve import Start, scored, solve, starting_points
from catopt.model.families import Vector
from catopt.model.objective import score
from catopt.model.penalties import L0Fusion
from catopt.model.problem import Problem, check_problem, factor_position
from catopt.model.solution import Solution


@dataclass(frozen=True, eq=False, repr=False)
class MipResult:
    """Bounds on the optimum of a `MipModel` as it stood: within ±`big_m`, under its constraints.

    They say nothing of the unconstrained problem, which is why this is not a `Certificate`.

    Parameters
    ----------
    solution : Solution or None
        None if no feasible point was found.
    upper_bound, lower_bound : float
        The model's objective at `solution`, and a bound on its optimum.
    gap, net_gap, status, big_m, solver, seconds, notes, cluster_gap : as in Certificate
        For this model.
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
    cluster_gap: float | None = None

    def __repr__(self) -> str:
        return (
            f"MipResult({self.status}: {self.lower_bound:.6g} <= optimum of this model <= "
            f"{self.upper_bound:.6g}, {gaps_text(self.net_gap, self.cluster_gap)}, "
            f"conditional on M = {self.big_m:.6g})"
        )


class MipModel:
    """The ClusterLearn paper's mixed-integer program, as a Pyomo model to constrain and solve.

    It holds every point within ±`big_m`, not only the optima, so added constraints mean what
    they say. Binaries bind in one direction: at zero they force a zero or a tie, and at one
    they merely allow the opposite, and pay for it.

    Parameters
    ----------
    problem : Problem
        The data, under squared loss.
    penalty : L0Fusion
        The penalty.
    big_m : float, optional
        By default 1.2 times the largest range of a term's coefficients, in the start or
        fitted alone.
    start : fit or list of fits, optional
        As in `solve`, whose fit is the default. The best warm-starts the solver, if it meets the
        constraints.
    strengthened : bool, default True
        Add the inequalities on signs and the number of clusters.

    Attributes
    ----------
    model : pyomo.ConcreteModel
        The model, in the data's units.

    Examples
    --------
    >>> import catopt
    >>> shops, sales = [["a"], ["a"], ["b"], ["b"], ["c"], ["c"]], [1.0, 1.2, 1.1, 1.3, 5.0, 5.2]
    >>> problem = catopt.Problem(shops, sales)
    >>> from pyomo.environ import Constraint
    >>> mip = catopt.MipModel(problem, catopt.L0Fusion(lam=0.001))
    >>> mip.model.few = Constraint(expr=mip.n_clusters(0) <= 2)
    >>> mip.solve("highs").solution.n_clusters
    2
    """

    def __init__(
        self,
        problem: Problem,
        penalty: L0Fusion,
        big_m: float | None = None,
        start: Start = None,
        *,
        strengthened: bool = True,
    ) -> None:
        check_problem(problem)
        if not (getattr(penalty, "is_counting", False) and problem.family.is_least_squares):
            raise InputError("the MIP is defined for L0Fusion with the gaussian family only")
        if big_m is not None and not 0 < _non_negative("big_m", big_m) < math.inf:
            raise InputError(f"big_m must be positive and finite, not {big_m!r}")
        self.problem, self.penalty = problem, penalty
        layout = problem.layout
        penalty.check(layout)
        factors = np.flatnonzero(layout.penalized[: layout.n_factors]).tolist()
        ranges.check_size(layout, factors)
        loss = describe_loss(problem)
        with without_factor_warning():  # `solve` gives it
            given = [scored(problem, penalty, point) for point in starting_points(problem, start)]
        fit = solve(problem, penalty)
        self.start = min(given or [fit], key=lambda solution: solution.objective)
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
        # The solver's tolerances are shares of `net`, which a poor start would make too coarse.
        finer = max(fit.objective - self._floor, least) or 1.0
        if finer < net and not (limits.too_wide(loss, finer) & limits.linked).any():
            net = finer
        self._unit = net / OBJECTIVE_SIZE
        self._formulation = Formulation(layout, penalty, loss, limits, net, factors, strengthened)
        self._formulation.assign(self.start.beta)
        self.model: Any = self._formulation.model
        self._objective = self.model.objective.expr

    def position(self, column: Hashable, level: Any = None) -> int:
        """Where a coefficient is.

        Parameters
        ----------
        column : name
            A column of the problem.
        level : optional
            One of its levels, if it is a factor.

        Returns
        -------
        int
            Its index in the model and in `Solution.beta`.
        """
        schema = self.problem.schema
        term = schema.position(column)
        if term >= len(schema.factors) and level is not None:
            raise InputError(f"{column!r} is numeric, so it has no level {level!r}")
        code = schema.factors[term].code(level) if term < len(schema.factors) else 0
        return int(self.problem.layout.starts[term]) + code

    def coef(self, column: Hashable, level: Any = None) -> Any:
        """A coefficient's variable.

        Parameters
        ----------
        column : name
            A column of the problem.
        level : optional
            One of its levels, if it is a factor.

        Returns
        -------
        pyomo variable
            Continuous, within ±`big_m`.
        """
        return self.model.beta[self.position(column, level)]

    def nonzero(self, column: Hashable, level: Any = None) -> Any:
        """The binary that lets a coefficient leave zero.

        Parameters
        ----------
        column : name
            A column of the problem.
        level : optional
            One of its levels, if it is a factor.

        Returns
        -------
        pyomo variable
            At 0 it holds the coefficient at zero.
        """
        self._require_penalized(column)
        return self.model.nonzero[self.position(column, level)]

    def apart(self, column: Hashable, level: Any, other: Any) -> Any:
        """The binary that lets two levels differ.

        Parameters
        ----------
        column : name
            A factor.
        level, other : level
            Two of its levels.

        Returns
        -------
        pyomo variable
            At 0 it fuses them.
        """
        self._require_penalized(column)
        first, second = sorted(self.position(column, name) for name in (level, other))
        if first == second:
            raise InputError(f"apart needs two different levels of {column!r}")
        return self.model.apart[second, first]

    def n_clusters(self, column: Hashable) -> Any:
        """The number of a factor's clusters that the objective pays for.

        Parameters
        ----------
        column : name
            A factor.

        Returns
        -------
        pyomo expression
            At least the number of its distinct values.
        """
        self._require_penalized(column)
        span = self.problem.layout.span(factor_position(self.problem.schema, column, "n_clusters"))
        return sum(self.model.new_value[k] for k in range(span.start, span.stop))

    def _require_penalized(self, column: Hashable) -> None:
        if not self.problem.layout.penalized[self.problem.schema.position(column)]:
            raise InputError(f"{column!r} is unpenalised, so it has no binaries")

    def write(self, path: storage.PathLike) -> None:
        """Export the model, with its quadratic objective.

        Parameters
        ----------
        path : str or path
            A name that ends in .lp or .mps.
        """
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

        Ctrl-C returns the result so far. An infeasible or unbounded model raises `SolverError`.

        Parameters
        ----------
        solver : str, default "auto"
            As for `certify`.
        time_limit : float, default 60
            In seconds.
        gap : float, default 1e-4
            The `net_gap` at which to stop.
        threads : int, default 1
            The solver's threads.

        Returns
        -------
        MipResult
            The best point and the bounds.
        """
        began, notes = time.monotonic(), list[str]()
        deadline = began + _non_negative("time_limit", time_limit)
        gap, threads = _non_negative("gap", gap), int(MipOptions(threads=threads).threads)
        session = Session(solver, notes.append)
        floor = self._floor if self._has_our_objective() else -math.inf
        best = Incumbent(self.problem, self.penalty, self._formulation)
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
            translation = self._translate(deadline + 0.5)
            best.take_start(translation, self.start.beta)
            # No tolerance: the gap is relative to an optimum whose size is not yet known.
            seconds = deadline - time.monotonic()
            job = Job(session.name, translation.program, best.x, 0.0, seconds, threads)
            check_time(deadline)
            with closing(session.solve(job)) as events:
                for kind, value in events:
                    if kind == "point":
                        best.take_point(translation, value)
                    elif kind == "bound":
                        slack = self._formulation.limits.slack
                        lower = max(lower, translation.bound(value) - slack)
                    elif kind == "end" and value in ("infeasible", "unbounded"):
                        raise SolverError(self._no_optimum(value, session.name, best.x is not None))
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
            best.restore(translation)
            solution = score(self.problem, self.penalty, best.beta)
            notes += self._caveats(best.beta)
        elif status == "gap_remains":
            notes.append("the solver ended with no point that meets every constraint")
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
            gap_in_clusters(lower, best.objective, self.penalty) if solution else None,
        )

    def _has_our_objective(self) -> bool:
        """Whether the objective is as it was built, and still cannot fall below lam·q."""
        model = self.model
        if getattr(model.component("objective"), "expr", None) is not self._objective:
            return False
        clusters, nonzeros = (
            [each.value if each.fixed else each.lb for each in binaries.values()]
            for binaries in (model.new_value, model.nonzero)
        )
        if any(low is None or low < 0 for low in clusters + nonzeros):
            return False
        layout = self.problem.layout
        return bool(sum(clusters) >= layout.penalized[: layout.n_factors].sum())

    def _translate(self, deadline: float) -> Translation:
        objective = self.model.component("objective")
        if objective is not None:  # it may have been replaced
            self.model.scaling_factor.setdefault(objective, 1 / self._unit)
        translation = Translation(self.model, deadline)
        if translation.contradiction:
            raise SolverError(
                f"the model is infeasible within M = {self.big_m:.6g}: {translation.contradiction}"
            )
        return translation

    def _caveats(self, beta: Vector) -> list[str]:
        """Where the solution is not what the model's variables make it seem."""
        model, layout, notes = self.model, self.problem.layout, []
        if np.any(np.abs(beta[self._formulation.limits.linked]) > 0.999 * self.big_m):
            notes.append("a coefficient is at M, so a larger big_m may give a better solution")
        for term in np.flatnonzero(layout.penalized).tolist():
            name, members = self.problem.schema.names[term], range(*layout.starts[term : term + 2])
            claims = []
            if term < layout.n_factors:
                paid = sum(model.new_value[k].value for k in members)
                if abs(paid - (found := len(set(beta[members])))) > 1e-6:
                    claims.append(f"n_clusters is {paid:g}, and the solution has {found}")
                pairs = itertools.combinations(members, 2)
                if any(beta[k] == beta[i] and model.apart[i, k].value > 0.5 for k, i in pairs):
                    claims.append("apart is 1 for levels that are fused")
            if any(beta[k] == 0 and model.nonzero[k].value > 0.5 for k in members):
                claims.append("nonzero is 1 for a coefficient that is zero")
            if claims:
                notes.append(
                    f"in {name!r}, {'; '.join(claims)}. A binary at 1 allows a difference but does "
                    "not force one, and upper_bound pays for the binaries, so it can differ from "
                    "the solution's objective"
                )
        return notes

    def _no_optimum(self, outcome: str, solver: str, has_point: bool) -> str:
        if outcome == "unbounded":
            return (
                f"the model is {'unbounded' if has_point else 'unbounded or infeasible'}: give "
                "bounds to the variables that were added to the objective"
            )
        if has_point:
            return f"solver fault: {solver!r} calls the model infeasible, but it has a solution"
        return (
            f"the model is infeasible: no coefficients within M = {self.big_m:.6g} meet the added "
            "constraints. Relax them, or give a larger big_m"
        )


def _non_negative(name: str, value: Any) -> float:
    if not isinstance(value, numbers.Real) or not float(value) >= 0:
        raise InputError(f"{name} must be a non-negative number, not {value!r}")
    return float(value)
