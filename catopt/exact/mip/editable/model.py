"""The whole MIP as a Pyomo model, for researchers to constrain, solve and export."""

import math
import numbers
from collections.abc import Callable, Hashable, Mapping
from typing import Any

from catopt.data import storage
from catopt.errors import InputError
from catopt.exact.certificate import TracePoint
from catopt.exact.mip.editable import exchange
from catopt.exact.mip.editable.result import MipResult
from catopt.exact.mip.editable.state import ModelState
from catopt.exact.mip.editable.steps import solve_model
from catopt.exact.mip.formulation import Formulation, check_choice, name_of
from catopt.exact.mip.formulations import chosen
from catopt.exact.mip.options import MipOptions
from catopt.heuristics.solve import Start
from catopt.model.penalties import L0Fusion
from catopt.model.problem import Problem, check_problem, factor_position
from catopt.model.solution import Solution

__all__ = ["MipModel", "MipResult"]


class MipModel:
    """The ClusterLearn paper's mixed-integer program, as a Pyomo model to constrain and solve.

    It holds every point within ±`big_m`, not only the optima, so added constraints mean what
    they say. Binaries bind in one direction: at zero they force a zero or a tie, and at one
    they merely allow the opposite, and pay for it.

    Parameters
    ----------
    problem : Problem
        The data, under any family. Only squared loss can be exported.
    penalty : L0Fusion
        The penalty.
    big_m : float, optional
        By default 1.2 times the largest range of a term's coefficients, in the start or
        fitted alone. It is in the columns' own units, even if the penalty standardises.
    start : fit or list of fits, optional
        As in `solve`, whose fit is the default. The best warm-starts the solver, and is
        repaired if it breaks the constraints. A `Certificate` of this problem and penalty also
        lends its `unconditional_bound`, which is not rechecked.
    strengthened : bool, default True
        Add the inequalities on signs and the number of clusters.
    formulation : str or Formulation, default "pairs"
        As in `MipOptions`.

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
        formulation: str | Formulation = "pairs",
    ) -> None:
        check_problem(problem)
        if not L0Fusion.includes(type(penalty)):
            raise InputError("the MIP is defined for L0Fusion only")
        if big_m is not None and not 0 < _non_negative("big_m", big_m) < math.inf:
            raise InputError(f"big_m must be positive and finite, not {big_m!r}")
        check_choice(formulation)
        self.problem, self.penalty = problem, penalty
        self._state = ModelState(problem, penalty, big_m, start, strengthened, chosen(formulation))
        self.start, self.big_m = self._state.start, self._state.big_m

    @property
    def model(self) -> Any:
        """The Pyomo model, in the data's units. Change it in place.

        Unless the loss is squared, only `solve` ties `model.excess` to it.
        """
        return self._state.model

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
            Its index k in `model.beta`, and in `Solution.beta`.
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
        return self._state.assembly.betas[self.position(column, level)]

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
        return self._state.assembly.nonzero(self.position(column, level))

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
        assembly, term = self._state.assembly, self.problem.schema.position(column)
        if self.model.term[term].component("apart") is None:
            name = name_of(assembly.formulation)
            raise InputError(f"the formulation {name!r} has no binary for a pair of levels")
        if (binary := assembly.apart(first, second)) is None:
            raise InputError(
                f"{column!r} is ordered, and {level!r} and {other!r} are not neighbours"
            )
        return binary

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
        factor = factor_position(self.problem.schema, column, "n_clusters")
        return self._state.assembly.n_clusters(factor)

    def _require_penalized(self, column: Hashable) -> None:
        if not self.problem.layout.penalized[self.problem.schema.position(column)]:
            raise InputError(f"{column!r} is unpenalised, so it has no binaries")

    def write(self, path: storage.PathLike, start: storage.PathLike | bool = True) -> None:
        """Export the model, with its quadratic objective, and a start for the solver.

        Gurobi, SCIP, CPLEX and Xpress solve the file. HiGHS, CBC and GLPK do not: use `solve`.
        Variables are named after their columns and levels, as in coef(hr_7).

        Parameters
        ----------
        path : str or path
            A name that ends in .lp or .mps.
        start : bool, str or path, default True
            Where to write the best known point. By default model.lp gets model.start.sol, with
            a name and a value on each line, for Gurobi and SCIP. A name that ends in .slx gets
            Xpress's form. One in .mst or .xml gets CPLEX's XML, which Gurobi cannot read.
        """
        exchange.export(self._state, path, start)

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
        return exchange.take_back(self._state, path)

    def solve(
        self,
        solver: str = "auto",
        time_limit: float = 60.0,
        gap: float | None = None,
        *,
        threads: int = 1,
        presolve: bool = True,
        solver_options: Mapping[str, Any] | None = None,
        log: storage.PathLike | bool = False,
        progress: Callable[[TracePoint], None] | None = None,
    ) -> MipResult:
        """Solve the model as it stands, and leave the best point in its variables.

        Ctrl-C, SIGTERM or a killed solver gives the result so far. An infeasible or unbounded
        model raises `SolverError`.

        Parameters
        ----------
        solver : str, default "auto"
            As for `certify`.
        time_limit : float, default 60
            In seconds.
        gap : float, optional
            As for `certify`. 0 means 1e-9, which a solver alone cannot reach.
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
        time_limit = _non_negative("time_limit", time_limit)
        gap = None if gap is None else _non_negative("gap", gap)
        given = {} if solver_options is None else solver_options
        options = MipOptions(presolve=presolve, threads=threads, solver_options=given, log=log)
        return solve_model(self._state, solver, time_limit, gap, options, progress)


def _non_negative(name: str, value: Any) -> float:
    if not isinstance(value, numbers.Real) or not float(value) >= 0:
        raise InputError(f"{name} must be a non-negative number, not {value!r}")
    return float(value)
