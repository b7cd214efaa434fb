"""Reads a Pyomo model's constraints into numbered rows and columns, in the model's own units."""

import math
from array import array
from collections.abc import Iterable
from typing import Any

import numpy as np
from pyomo import core as pyo
from pyomo.gdp import Disjunction
from pyomo.repn.standard_repn import generate_standard_repn

from catopt.errors import InputError
from catopt.exact.mip import components
from catopt.exact.mip.quadratic import Quadratic


class Rows:
    """Raises TimeoutError at the deadline. A set's or a quadratic's row only lists its columns."""

    def __init__(self, blocks: list[Any], deadline: float) -> None:
        #: What each row and each column stands for.
        self.constraints: list[Any] = []
        self.variables: list[Any] = []
        self.places: dict[int, int] = {}  # each variable's column, by its id
        #: The starts, columns and values of a CSR matrix, and the rows' lower and upper sides.
        self.arrays = array("i", [0]), array("i"), array("d"), array("d"), array("d")
        #: By row: the column of the binary that it is conditional on; a set's type; a quadratic.
        self.indicators: dict[int, int] = {}
        self.sets: dict[int, int] = {}
        self.quadratics: dict[int, Quadratic] = {}
        #: Why no point is feasible, if that is plain without a solver.
        self.contradiction: str | None = None

        def active(kind: Any) -> Iterable[Any]:
            return (each for block in blocks for each in components.every(block, kind))

        # Every variable has a column, so that each has a value in every point.
        for variable in active(pyo.Var):
            if not variable.fixed:
                self.column(variable)
            elif not components.is_fixed_within_range(variable):
                self.contradiction = (
                    f"{variable.name} is fixed at {variable.value:.6g}, which its bounds or its "
                    "domain forbid"
                )
        for constraint in active(pyo.Constraint):
            components.check_time(deadline)
            self._add_constraint(constraint)
        for either in active(Disjunction):
            count = pyo.quicksum(own.binary_indicator_var for own in either.disjuncts)
            self._add_linear(either, generate_standard_repn(count), 1, 1 if either.xor else np.inf)
        for members in active(pyo.SOSConstraint):
            self._add_set(members)

    def column(self, variable: Any) -> int:
        column = self.places.setdefault(id(variable), len(self.variables))
        if column == len(self.variables):
            self.variables.append(variable)
        return column

    def switches(self) -> list[int]:
        """The columns for which it matters where zero is."""
        starts, columns = self.arrays[:2]
        members = (k for row in self.sets for k in columns[starts[row] : starts[row + 1]])
        return [*members, *self.indicators.values()]

    def _add_constraint(self, constraint: Any) -> None:
        low, body, high = constraint.to_bounded_expression(evaluate_bounds=True)
        low, high = -np.inf if low is None else low, np.inf if high is None else high
        form, disjunct = generate_standard_repn(body), components.disjunct_of(constraint)
        if not math.isfinite(sum(form.linear_coefs, form.constant) + sum(form.quadratic_coefs)):
            raise InputError(f"the constraint {constraint.name} has a missing or infinite number")
        if form.nonlinear_expr is not None or (disjunct is not None and any(form.quadratic_coefs)):
            allowed = "linear or convex quadratic" if disjunct is None else "linear, in a disjunct"
            raise InputError(f"the constraint {constraint.name} is not {allowed}")
        if low == -np.inf and high == np.inf:
            return
        if any(form.quadratic_coefs):
            self._add_quadratic(constraint, form, low, high)
        elif disjunct is None:
            self._add_linear(constraint, form, low, high)
        else:
            self._add_conditional(constraint, form, low, high, disjunct.binary_indicator_var)

    def _add_linear(self, constraint: Any, form: Any, low: float, high: float) -> None:
        low, high = low - form.constant, high - form.constant
        if low > high or low == np.inf or high == -np.inf:
            self.contradiction = f"the constraint {constraint.name} cannot hold"
        elif any(form.linear_coefs):
            self._append(constraint, form.linear_vars, form.linear_coefs, low, high)
        elif max(low, -high) > 1e-9 * abs(form.constant):
            self.contradiction = f"the constraint {constraint.name} cannot hold"

    def _add_conditional(
        self, constraint: Any, form: Any, low: float, high: float, binary: Any
    ) -> None:
        if binary.fixed:
            if binary.value:
                self._add_linear(constraint, form, low, high)
        elif any(form.linear_coefs):
            self.indicators[len(self.constraints)] = self.column(binary)
            ends = low - form.constant, high - form.constant
            self._append(constraint, form.linear_vars, form.linear_coefs, *ends)
        elif not low <= form.constant <= high:
            self._append(constraint, [binary], [1.0], 0, 0)

    def _add_quadratic(self, constraint: Any, given: Any, low: float, high: float) -> None:
        variables = [*given.linear_vars, *(own for pair in given.quadratic_vars for own in pair)]
        columns = list(dict.fromkeys(map(self.column, variables)))
        places = {id(self.variables[column]): place for place, column in enumerate(columns)}
        form, slopes = np.zeros((len(columns),) * 2), np.zeros(len(columns))
        slopes[[places[id(own)] for own in given.linear_vars]] = given.linear_coefs
        for (a, b), weight in zip(given.quadratic_vars, given.quadratic_coefs, strict=True):
            form[places[id(a)], places[id(b)]] += weight
        sign, side = (1, high) if low == -np.inf else (-1, low)
        self.quadratics[len(self.constraints)] = Quadratic(
            np.array(columns),
            sign * (form + form.T) / 2,
            sign * slopes,
            sign * float(given.constant - side),
            is_one_sided=math.isinf(high - low),
        )
        self._list(constraint, [self.variables[column] for column in columns])

    def _add_set(self, constraint: Any) -> None:
        """A member that is fixed gets a column too, since its place in the order counts."""
        members = [own for own, _ in sorted(constraint.get_items(), key=lambda item: item[1])]
        if constraint.level > 2 or len(set(map(id, members))) < len(members):
            raise InputError(
                f"the SOS constraint {constraint.name} must be of type 1 or 2, "
                "on distinct variables"
            )
        if len(members) > constraint.level:
            self.sets[len(self.constraints)] = constraint.level
            self._list(constraint, members)

    def _list(self, constraint: Any, variables: list[Any]) -> None:
        self._append(constraint, variables, [1.0] * len(variables), -np.inf, np.inf)

    def _append(
        self, constraint: Any, variables: Any, factors: Any, low: float, high: float
    ) -> None:
        starts, columns, values, lower, upper = self.arrays
        columns.extend(map(self.column, variables))
        values.extend(factors)
        starts.append(len(columns))
        lower.append(low)
        upper.append(high)
        self.constraints.append(constraint)
