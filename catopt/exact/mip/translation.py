"""Turns a Pyomo model into the scaled arrays that every solver is given."""

from array import array
from collections.abc import Iterable
from typing import Any

import numpy as np
from pyomo import core as pyo
from pyomo.repn.standard_repn import generate_standard_repn

from catopt.errors import InputError
from catopt.exact.mip.formulation import check_time
from catopt.exact.mip.solvers.program import Array, Program

# Taken off every bound, in scaled units, for the solver's dual and integrality tolerances.
BOUND_MARGIN = 2e-5
_UNDERSTOOD = {"Block", "Constraint", "Expression", "Objective", "Param", "Suffix", "Var"}
_UNDERSTOOD |= {"RangeSet", "Set", "SetOf"}


class Translation:
    """A model's `program`, and the way between the two. Raises TimeoutError at the deadline.

    `floors` are as in `Program`, but name variables.
    """

    def __init__(
        self, model: Any, deadline: float, floors: Iterable[tuple[Any, list[Any]]] = ()
    ) -> None:
        others = {kind.__name__ for kind in model.collect_ctypes(active=True)} - _UNDERSTOOD
        if others:
            raise InputError(
                f"the model has a {min(others)}, and only linear constraints are supported: "
                "transform it to those first"
            )
        self.variables: list[Any] = []
        self._columns: dict[int, int] = {}
        self._rows = array("i", [0]), array("i"), array("d"), array("d"), array("d")
        #: A constraint on fixed variables alone that does not hold, if there is one.
        self.contradiction: str | None = None
        # Every variable has a column, so that each has a value in every point.
        for variable in model.component_data_objects(pyo.Var):
            if not variable.fixed:
                self._column(variable)
        for constraint in model.component_data_objects(pyo.Constraint, active=True):
            check_time(deadline)
            self._add_row(constraint)

        factors = model.scaling_factor
        cost, squares = self._objective(model)
        self.unit = 1 / factors[model.objective]
        integer = np.array([v.is_integer() for v in self.variables], dtype=np.bool_)
        self.scales = np.ones(len(integer))
        for variable, factor in factors.items():
            if id(variable) in self._columns and variable.is_continuous():
                self.scales[self._columns[id(variable)]] = factor
        bounds = np.array([v.bounds for v in self.variables], dtype=np.float64).reshape(-1, 2)
        check_time(deadline)
        self.program = Program(
            cost / self.scales / self.unit,
            squares / self.scales**2 / self.unit,
            np.where(np.isnan(bounds[:, 0]), -np.inf, bounds[:, 0]) * self.scales,
            np.where(np.isnan(bounds[:, 1]), np.inf, bounds[:, 1]) * self.scales,
            integer,
            *self._scaled_rows(integer),
            tuple(
                (self._column(floor), np.array([*map(self._column, group)]))
                for floor, group in floors
            ),
        )

    def _column(self, variable: Any) -> int:
        column = self._columns.setdefault(id(variable), len(self.variables))
        if column == len(self.variables):
            self.variables.append(variable)
        return column

    def _add_row(self, constraint: Any) -> None:
        low, body, high = constraint.to_bounded_expression(evaluate_bounds=True)
        form = generate_standard_repn(body, quadratic=False)
        if not form.is_linear():
            raise InputError(f"the constraint {constraint.name} is not linear")
        low = -np.inf if low is None else low - form.constant
        high = np.inf if high is None else high - form.constant
        if not form.linear_vars:
            if max(low, -high) > 1e-9 * abs(form.constant):
                self.contradiction = constraint.name
        elif low > -np.inf or high < np.inf:
            starts, columns, values, lower, upper = self._rows
            columns.extend(map(self._column, form.linear_vars))
            values.extend(form.linear_coefs)
            starts.append(len(columns))
            lower.append(low)
            upper.append(high)

    def _objective(self, model: Any) -> tuple[Array, Array]:
        active = list(model.component_data_objects(pyo.Objective, active=True))
        if len(active) != 1 or active[0] is not model.objective or not active[0].is_minimizing():
            raise InputError("model.objective must stay the one objective: add terms to its expr")
        form = generate_standard_repn(model.objective.expr)
        pairs = list(zip(form.quadratic_vars, form.quadratic_coefs, strict=True))
        if form.nonlinear_expr is not None or any(a is not b or c < 0 for (a, b), c in pairs):
            raise InputError("the objective can take only linear terms and squares of variables")
        self.constant = float(form.constant)
        linear = [self._column(variable) for variable in form.linear_vars]
        squared = [self._column(variable) for variable, _ in form.quadratic_vars]
        cost, squares = np.zeros((2, len(self.variables)))
        cost[linear], squares[squared] = form.linear_coefs, form.quadratic_coefs
        return cost, squares

    def _scaled_rows(self, integer: Any) -> tuple[Any, Any, Array, Array, Array]:
        """Each row divided by its largest coefficient, on a continuous variable if it has one."""
        starts, columns, values, lower, upper = map(np.array, self._rows)
        values /= self.scales[columns]
        sizes = np.maximum.reduceat(np.abs(values), starts[:-1])
        continuous = np.maximum.reduceat(np.abs(values) * ~integer[columns], starts[:-1])
        sizes = np.where(continuous > 0, continuous, sizes)
        values /= np.repeat(sizes, np.diff(starts))
        return starts, columns, values, lower / sizes, upper / sizes

    def point(self) -> Array:
        """The variables' values, scaled. One that has none is taken as zero."""
        return np.array([v.value or 0.0 for v in self.variables], dtype=np.float64) * self.scales

    def load(self, x: Array) -> None:
        """Give the variables the values in a solver's point."""
        values = np.where(self.program.integer, np.round(x), x / self.scales)
        for variable, value in zip(self.variables, values.tolist(), strict=True):
            variable.set_value(value, skip_validation=True)

    def objective(self, x: Array) -> float:
        return self.constant + self.unit * self.program.objective(x)

    def bound(self, reported: float) -> float:
        """A solver's bound in the model's units, less a margin for its tolerances."""
        return self.constant + self.unit * (reported - BOUND_MARGIN * max(1, abs(reported) / 100))
