"""Turns a Pyomo model into the scaled arrays that every solver is given."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import cloudpickle
import numpy as np
from pyomo import core as pyo
from pyomo.repn.standard_repn import generate_standard_repn

from catopt.errors import InputError
from catopt.exact.mip import components
from catopt.exact.mip.objective import Objective
from catopt.exact.mip.rows import Rows
from catopt.exact.mip.solvers.curves import Curves
from catopt.exact.mip.solvers.program import Array, Program
from catopt.exact.mip.solvers.special import Cone, Indicator, OrderedSet, Special

# Taken off every bound, in scaled units, for the solver's dual and integrality tolerances.
BOUND_MARGIN = 2e-5
# An integer cannot be scaled. Below this factor, its terms fall within the solvers' tolerances.
_LEAST_INTEGER_SCALE = 1e-3


class Translation:
    """A model's `program`, and the way between the two. Raises TimeoutError at the deadline.

    `objective` gives the floors and the curves. In a block of its own, it replaces the model's.
    """

    def __init__(self, model: Any, deadline: float, objective: Objective) -> None:
        components.check_components(model)
        blocks = [model]
        if objective.block is not model:
            blocks.append(objective.block)
        self._rows = rows = Rows(blocks, deadline)
        self.constraints, self.variables = rows.constraints, rows.variables
        self._column, self._columns = rows.column, rows.places
        #: Why no point is feasible, if that is plain without a solver.
        self.contradiction = rows.contradiction
        self._booleans = list(components.booleans(model))

        cost, squares = self._objective(blocks[-1])
        lower, upper, integer = self._ranges()
        self._read_scales(blocks, integer)
        above, along = self._curved_columns(objective)
        lower[above] = np.maximum(lower[above], 0)
        movable = cost.copy()
        movable[above] = movable[along] = movable[rows.switches()] = 0
        #: A solver sees (value − origin)·scale.
        self.origins = self._complete_squares(movable, squares, lower, upper, integer)
        components.check_time(deadline)
        program = Program(
            (cost + 2 * squares * self.origins) / self.scales / self.unit,
            squares / self.scales**2 / self.unit,
            (lower - self.origins) * self.scales,
            (upper - self.origins) * self.scales,
            integer,
            *self._scaled_rows(integer),
            tuple(
                (self._column(floor), np.array([*map(self._column, group)]))
                for floor, group in objective.floors
            ),
            self._curves(objective, above, along),
        )
        self.program = self._with_specials(program)

    def _curved_columns(self, objective: Objective) -> tuple[list[int], list[int]]:
        if objective.curved is None:
            return [], []
        excesses, residuals = (
            [*objective.block.excess.values()],
            [*objective.block.residual.values()],
        )
        for variable in (*excesses, *residuals):
            if variable.fixed:
                raise InputError(f"{variable.name} cannot be fixed: give it bounds instead")
        return self.columns(excesses), self.columns(residuals)

    def _curves(self, objective: Objective, above: list[int], along: list[int]) -> Curves | None:
        if (loss := objective.curved) is None:
            return None
        return Curves(
            np.array(above),
            np.array(along),
            cloudpickle.dumps(loss.rows.family),
            loss.rows.y,
            loss.rows.weights * self.scales[above],
            loss.anchors,
            1 / self.scales[along],
        )

    def _with_specials(self, program: Program) -> Program:
        specials, rows = list[Special](), self._rows
        for row in sorted([*rows.indicators, *rows.sets, *rows.quadratics]):
            entries = slice(*program.row_starts[row : row + 2])
            own = self.constraints[row].name, row, program.columns[entries].astype(np.intp)
            if row in rows.sets:
                specials.append(OrderedSet(*own, rows.sets[row]))
            elif row in rows.quadratics:
                lines = rows.quadratics[row].as_cone(
                    own[0], self.scales, self.origins, program.lower
                )
                specials.append(Cone(*own, *lines))
            else:
                binary, values = rows.indicators[row], program.values[entries]
                for sign, side in (1, program.row_upper[row]), (-1, program.row_lower[row]):
                    if np.isfinite(side):
                        specials.append(Indicator(*own, sign * values, float(sign * side), binary))
                program.row_lower[row], program.row_upper[row] = -np.inf, np.inf
        return replace(program, specials=tuple(specials))

    def _objective(self, model: Any) -> tuple[Array, Array]:
        active = list(model.component_data_objects(pyo.Objective, active=True))
        ours = model.component("objective")
        if len(active) != 1 or active[0] is not ours or not ours.is_minimizing():
            raise InputError("model.objective must stay the one objective: add terms to its expr")
        form = generate_standard_repn(model.objective.expr)
        pairs = list(zip(form.quadratic_vars, form.quadratic_coefs, strict=True))
        if form.nonlinear_expr is not None or any(a is not b or c < 0 for (a, b), c in pairs):
            raise InputError(
                "the objective can take only linear terms and squares of variables, with positive "
                "weights: to square a sum, set a new variable equal to it"
            )
        self.constant = float(form.constant)
        linear = [self._column(variable) for variable in form.linear_vars]
        squared = [self._column(variable) for variable, _ in form.quadratic_vars]
        cost, squares = np.zeros((2, len(self.variables)))
        cost[linear], squares[squared] = form.linear_coefs, form.quadratic_coefs
        if not np.isfinite(self.constant + cost.sum() + squares.sum()):
            raise InputError("the objective has a missing or infinite number")
        return cost, squares

    def _ranges(self) -> tuple[Array, Array, Any]:
        """The columns' bounds, and which columns are integers."""
        ranges = np.array([*map(components.allowed_range, self.variables)], dtype=np.float64)
        lower, upper, integer = ranges.reshape(-1, 3).T.copy()
        for place, variable in enumerate(self.variables if self._rows.sets else ()):
            if variable.fixed:
                lower[place] = upper[place] = variable.value
        for boolean, binary in self._booleans:
            if not boolean.fixed or boolean.value is None:
                continue
            # Fixing a BooleanVar after its transformation does not fix its binary.
            if (column := self._columns.get(id(binary))) is not None:
                lower[column] = max(lower[column], boolean.value)
                upper[column] = min(upper[column], boolean.value)
            elif binary.fixed and binary.value != boolean.value:
                self.contradiction = f"{boolean.name} and {binary.name} are fixed at other values"
        for empty in np.flatnonzero(~(lower <= upper)):
            self.contradiction = f"no value is within the bounds of {self.variables[empty].name}"
        return lower, upper, integer.astype(np.bool_)

    def _read_scales(self, blocks: list[Any], integer: Any) -> None:
        self.scales, is_given = np.ones(len(integer)), integer.copy()
        for component, factor in (item for b in blocks for item in b.scaling_factor.items()):
            if not 0 < factor < np.inf:
                raise InputError(f"the scaling_factor of {component.name} must be positive")
            column = self._columns.get(id(component))
            if column is not None and not integer[column]:
                self.scales[column], is_given[column] = factor, True
            elif column is not None and factor < _LEAST_INTEGER_SCALE:
                raise InputError(
                    f"{component.name} is an integer, and too large for a solver to tell one "
                    "whole number from the next: rescale the data, or leave it continuous"
                )
        for quadratic in self._rows.quadratics.values():
            quadratic.suggest_scales(self.scales, is_given)
        self.unit = 1 / blocks[-1].scaling_factor[blocks[-1].objective]

    def _complete_squares(
        self, cost: Array, squares: Array, lower: Array, upper: Array, integer: Any
    ) -> Array:
        """Origins that turn t² − 2at + a² back into (t − a)², and `constant` to match.

        Otherwise the solver's objective is about −a², and its relative tolerance hides the rest.
        """
        origins = np.zeros(len(cost))
        for column in np.flatnonzero((squares > 0) & (cost != 0)):
            centre = np.clip(-0.5 * cost[column] / squares[column], lower[column], upper[column])
            centre = np.round(centre) if integer[column] else centre
            constant = self.constant + float(centre * (cost[column] + squares[column] * centre))
            if abs(constant) < abs(self.constant):
                origins[column], self.constant = centre, constant
        return origins

    def _scaled_rows(self, integer: Any) -> tuple[Any, Any, Array, Array, Array]:
        """Each row divided by its largest coefficient on a continuous variable.

        A row of integers is divided by its smallest, so that a miss by one exceeds any tolerance.
        """
        starts, columns, values, lower, upper = map(np.array, self._rows.arrays)
        at_origin = np.add.reduceat(values * self.origins[columns], starts[:-1])
        values /= self.scales[columns]
        smallest = np.minimum.reduceat(np.where(values == 0, np.inf, np.abs(values)), starts[:-1])
        largest = np.maximum.reduceat(np.abs(values), starts[:-1])
        continuous = np.maximum.reduceat(np.abs(values) * ~integer[columns], starts[:-1])
        sizes = np.where(continuous > 0, continuous, np.maximum(smallest, 1e-9 * largest))
        values /= np.repeat(sizes, np.diff(starts))
        return starts, columns, values, (lower - at_origin) / sizes, (upper - at_origin) / sizes

    def columns(self, variables: Iterable[Any]) -> list[int]:
        """The columns of those that are not fixed."""
        return [self._columns[id(v)] for v in variables if id(v) in self._columns and not v.fixed]

    def holding(self, variables: Iterable[Any]) -> Program:
        """The program in which these keep their present values."""
        held, x, program = self.columns(variables), self.point(), self.program
        lower, upper = program.lower.copy(), program.upper.copy()
        lower[held] = upper[held] = np.clip(x[held], lower[held], upper[held])
        return replace(program, lower=lower, upper=upper)

    def first_broken(self, tolerance: float) -> str | None:
        """A constraint, or a variable's range, that the present values miss by more than this."""
        rows, columns = (miss > tolerance for miss in self.program.misses(self.point()))
        if columns.any():
            return f"the range of {self.variables[columns.argmax()].name}"
        return f"the constraint {self.constraints[rows.argmax()].name}" if rows.any() else None

    def point(self) -> Array:
        """The variables' values, scaled. One that has none is taken as zero."""
        values = np.array([v.value or 0.0 for v in self.variables], dtype=np.float64)
        return (values - self.origins) * self.scales

    def load(self, x: Array) -> None:
        """Give the variables the values in a solver's point."""
        values = np.where(self.program.integer, np.round(x), x / self.scales) + self.origins
        for variable, value in zip(self.variables, values.tolist(), strict=True):
            components.set_unless_fixed(variable, value)
        for boolean, binary in self._booleans:
            if not boolean.fixed and binary.value is not None:
                boolean.set_value(binary.value > 0.5)

    def objective(self, x: Array) -> float:
        return self.constant + self.unit * self.program.objective(x)

    def bound(self, reported: float) -> float:
        """A solver's bound in the model's units, less a margin for its tolerances."""
        return self.constant + self.unit * (reported - BOUND_MARGIN * max(1, abs(reported) / 100))
