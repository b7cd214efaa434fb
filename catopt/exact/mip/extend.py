"""The whole MIP as a Pyomo model, for researchers to constrain, solve and export."""

import math
import numbers
import time
import warnings
from collections.abc import Callable, Hashable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from catopt.data import storage
from catopt.errors import CatoptWarning, InputError, SolverError
from catopt.exact.big_m import HEADROOM, marginal_reach
from catopt.exact.certificate import EXACT, Certificate, TracePoint, gap_in_clusters
from catopt.exact.fingerprint import fingerprint
from catopt.exact.mip import exchange
from catopt.exact.mip import limits as ranges
from catopt.exact.mip.carried import AsBuilt, Unconstrained, solve_unconstrained
from catopt.exact.mip.components import check_time, keeping_values, meets_its_rows, set_unless_fixed
from catopt.exact.mip.constrained import Search
from catopt.exact.mip.formulation import Formulation
from catopt.exact.mip.incumbent import DRIFT, Incumbent
from catopt.exact.mip.loss import describe_loss
from catopt.exact.mip.objective import OBJECTIVE_SIZE
from catopt.exact.mip.options import MipOptions
from catopt.exact.mip.repair import Repair
from catopt.exact.mip.result import MipResult
from catopt.exact.mip.solvers.catalogue import DIALECTS
from catopt.exact.mip.solvers.session import Session
from catopt.exact.mip.translation import Translation
from catopt.heuristics.advice import without_factor_warning
from catopt.heuristics.solve import Start, scored, solve, starting_points
from catopt.model.families import Vector
from catopt.model.objective import score
from catopt.model.penalties import L0Fusion
from catopt.model.problem import Problem, check_problem, factor_position
from catopt.model.solution import Solution

__all__ = ["MipModel", "MipResult"]

# The most of the time left that goes to the unconstrained bound, and to each part of a repair.
_SHARE = 0.25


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
        As in `solve`, whose fit is the default. The best warm-starts the solver, and is
        repaired if it breaks the constraints. A `Certificate` of this problem and penalty also
        lends its `unconditional_bound`, which is not rechecked.
    strengthened : bool, default True
        Add the inequalities on signs and the number of clusters.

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
        self._built = AsBuilt(self.model)
        self._lent_bound = _lent_bound(problem, penalty, start)
        self._unconstrained: Unconstrained | None = None
        self._latest: Vector | None = None  # the last solution that was found or read

    @property
    def model(self) -> Any:
        """The Pyomo model, in the data's units. Change it in place."""
        return self._formulation.model

    @model.setter
    def model(self, other: Any) -> None:
        if other is not self.model:
            raise InputError(
                "model cannot be replaced: change it in place, as a transformation's apply_to "
                "does, or make a copy with copy.deepcopy(mip)"
            )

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
            Its index k in `model.beta`, in `Solution.beta`, and as beta(k) in exported files.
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
        if (second, first) not in self.model.apart:
            raise InputError(
                f"{column!r} is ordered, and {level!r} and {other!r} are not neighbours"
            )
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

    def write(self, path: storage.PathLike, start: storage.PathLike | bool = True) -> None:
        """Export the model, with its quadratic objective, and a start for the solver.

        Variables are named after their columns and levels, as in coef(hr_7).

        Parameters
        ----------
        path : str or path
            A name that ends in .lp or .mps.
        start : bool, str or path, default True
            Where to write the best known point. By default model.lp gets model.start.sol, with
            a name and a value on each line. A name that ends in .mst or .xml gets CPLEX's XML.
        """
        if Path(path).suffix not in (".lp", ".mps"):
            raise InputError(f"cannot tell the format of {path}: end its name in .lp or .mps")
        start = Path(path).with_suffix(".start.sol") if start is True else start
        if start and Path(start).resolve() == Path(path).resolve():
            raise InputError(f"the start needs a file of its own, not {path}")
        named = exchange.variable_names(self.model, self.problem.schema)
        with keeping_values(named.values()):
            is_feasible = not start or self._assign_best_known()
            values = exchange.write_model(self.model, named, path)
        if start:
            exchange.write_start(values, start)
        if not is_feasible:
            message = f"the start in {start} breaks the constraints: call solve first, to repair it"
            warnings.warn(message, CatoptWarning, stacklevel=2)

    def read(self, path: storage.PathLike) -> Solution:
        """Take back a solution that another program found for an exported model.

        It is left in the model's variables, and the next `solve` can start from it.

        Parameters
        ----------
        path : str or path
            A solution file from Gurobi, CPLEX, Xpress (.slx), SCIP, HiGHS or CBC, or any with a
            variable's name and its value on each line. A variable that is left out is zero.

        Returns
        -------
        Solution
            The file's coefficients, with the exact ties and zeros that its binaries claim.
        """
        named = exchange.variable_names(self.model, self.problem.schema)
        values, translation = exchange.read_values(named, path), self._translated_if_linear()

        def load() -> None:
            for name, variable in named.items():
                set_unless_fixed(variable, values.get(name, 0.0))

        if translation is not None:
            with keeping_values(named.values()):
                load()
                broken = translation.first_broken(DRIFT)
            if broken is not None:
                raise InputError(
                    f"the solution in {path} breaks {broken}: the file is incomplete, or is for "
                    "other data or other constraints"
                )
        load()
        for variable in named.values():
            if variable.is_integer():
                set_unless_fixed(variable, round(variable.value))
        self._latest = self._formulation.partition()
        self._formulation.assign_continuous(self._latest)
        return score(self.problem, self.penalty, self._latest)

    def solve(
        self,
        solver: str = "auto",
        time_limit: float = 60.0,
        gap: float = 1e-4,
        *,
        threads: int = 1,
        presolve: bool = True,
        solver_options: Mapping[str, Any] | None = None,
        log: storage.PathLike | bool = False,
        progress: Callable[[TracePoint], None] | None = None,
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
            The `net_gap` at which to stop. 0 means 1e-9, which a solver alone cannot reach.
        threads : int, default 1
            The solver's threads.
        presolve : bool, default True
            Bound the unconstrained problem first, and keep its bound and cuts if the model has
            only been restricted. If False, the bound is the solver's alone.
        solver_options : mapping, optional
            As in `MipOptions`.
        log : bool, str or path, default False
            As in `MipOptions`.
        progress : callable, optional
            Called with a point of the trace whenever the bounds move.

        Returns
        -------
        MipResult
            The best point and the bounds.
        """
        time_limit, gap = _non_negative("time_limit", time_limit), _non_negative("gap", gap)
        given = {} if solver_options is None else solver_options
        options = MipOptions(presolve=presolve, threads=threads, solver_options=given, log=log)
        floor = self._floor if self._has_our_objective() else -math.inf
        search = Search(floor, self.big_m, gap or EXACT, time_limit, progress)
        session, carried = Session(solver, search.note, options), None
        try:
            # Even with no time left there is enough to check a small model's start.
            translation = self._translate(search.deadline + 0.5)
            best = search.begin(self.problem, self.penalty, self._formulation, translation)
            self._take_known(best)
            check_time(search.deadline)
            free = self._solve_unconstrained(search) if presolve else None
            if free is not None:
                carried = max(free.bound, self._lent_bound)
                best.take_start(free.beta)
                search.raise_bound(carried)
            if not search.closed:
                self._prepare(search, free, solver)
            if not search.closed:
                search.solve_whole(session)
            elif log:
                search.note("the unconstrained bound closed the gap, so the solver has no log")
        except TimeoutError:
            pass
        except KeyboardInterrupt:
            search.status = "interrupted"
        return self._result(search, session.name, carried)

    def _known(self) -> list[Vector]:
        return [beta for beta in (self._latest, self.start.beta) if beta is not None]

    def _take_known(self, best: Incumbent) -> None:
        if self._latest is not None:  # it may need more binaries than its coefficients show
            best.take_point(best.translation.point())
        for beta in self._known():
            best.take_start(beta)

    def _solve_unconstrained(self, search: Search) -> Unconstrained | None:
        if not self._built.is_only_restricted:
            search.note(
                "the objective was changed, or catopt's own rows or variables were loosened, so "
                "the unconstrained bound and cuts do not carry over"
            )
            return None
        gap, known = max(0.1 * search.gap, 0.5 * EXACT), self._unconstrained
        if known is None or known.gap > gap:
            beta, seconds = (known or self.start).beta, _SHARE * search.remaining
            found = solve_unconstrained(self.problem, self.penalty, beta, gap, seconds)
            self._unconstrained = known if known and known.bound > found.bound else found
        return self._unconstrained

    def _prepare(self, search: Search, free: Unconstrained | None, solver: str) -> None:
        """Repair the start if it needs that, and add the cuts."""
        repair = Repair(search, (free or self.start).beta)
        # HiGHS is at hand, takes a model of any size, and can be stopped at any time.
        with Session("highs" if DIALECTS["highs"].is_installed else solver, lambda _: None) as aide:
            if repair.broken:
                repair.propose(aide, time.monotonic() + _SHARE * search.remaining)
            if free is not None and not search.closed:
                search.add_cuts(free)
            if repair.broken:
                repair.search_terms(aide, time.monotonic() + _SHARE * search.remaining)
                search.note(repair.report())

    def _result(self, search: Search, solver: str, carried: float | None) -> MipResult:
        best, solution, notes, cluster_gap = search.best, None, search.notes, None
        if best is not None and best.beta is not None:
            best.restore()
            self._latest, solution = best.beta, score(self.problem, self.penalty, best.beta)
            notes = self._caveats(best.beta) + notes
            if search.lower > -math.inf:
                cluster_gap = gap_in_clusters(search.lower, search.upper, self.penalty)
        elif search.status == "gap_remains":
            notes.append("the solver ended with no point that meets every constraint")
        with suppress(KeyboardInterrupt):
            search.record()
        return MipResult(
            solution,
            search.upper,
            min(search.lower, search.upper),
            search.gap_above(0.0),
            search.gap_above(search.floor),
            "optimal" if search.closed else search.status,
            self.big_m,
            solver,
            time.monotonic() - search.began,
            tuple(notes),
            cluster_gap,
            tuple(search.trace),
            carried,
        )

    def _assign_best_known(self) -> bool:
        """Set the variables to the best known point. Returns False if that is not feasible."""
        if (translation := self._translated_if_linear()) is not None:
            best = Incumbent(self.problem, self.penalty, self._formulation, translation)
            self._take_known(best)
            if best.beta is not None:
                best.restore()
                return True
        self._formulation.assign(self._known()[0])
        return translation is None and meets_its_rows(self.model)

    def _translated_if_linear(self) -> Translation | None:
        """An export may hold what catopt cannot solve or check, such as a quadratic constraint."""
        with suppress(InputError, SolverError):
            return self._translate(math.inf)
        return None

    def _has_our_objective(self) -> bool:
        """Whether the objective is as it was built, and still cannot fall below lam·q."""
        model = self.model
        if not self._built.has_its_objective:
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
                if abs(paid - (found := int(layout.labels(term, beta).max()) + 1)) > 1e-6:
                    claims.append(f"n_clusters is {paid:g}, and the solution has {found}")
                pairs = ((i, k, each) for (i, k), each in model.apart.items() if k in members)
                if any(beta[k] == beta[i] and each.value > 0.5 for i, k, each in pairs):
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


def _lent_bound(problem: Problem, penalty: L0Fusion, start: Start) -> float:
    """The best bound that assumes nothing, among the starts that certify this very problem."""
    starts = start if isinstance(start, list | tuple) else [start]
    bounds = (
        each.unconditional_bound
        for each in starts
        if isinstance(each, Certificate)
        and each.solution.penalty == penalty
        and each.solution.layout.has_roles_of(problem.layout)
        and each.fingerprint == fingerprint(problem)
    )
    return max(bounds, default=-math.inf)


def _non_negative(name: str, value: Any) -> float:
    if not isinstance(value, numbers.Real) or not float(value) >= 0:
        raise InputError(f"{name} must be a non-negative number, not {value!r}")
    return float(value)
