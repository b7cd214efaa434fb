"""The MIP's objective: the loss of each residual, and the cuts that hold squares up."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
from pyomo import core as pyo

from catopt.exact.mip.components import check_time, linear, set_unless_fixed
from catopt.exact.mip.curved_loss import CurvedLoss
from catopt.exact.mip.cuts import Cuts
from catopt.exact.mip.loss import OBJECTIVE_SIZE, Loss
from catopt.model.families import Vector

# Taken off each cut, as a fraction of upper − lam·q, since solvers drop tiny coefficients.
_CUT_MARGIN = 1e-6


class Objective:
    """Writes the loss and the ridge of `betas` into `block`, and adds what each term has `paid`.

    That includes the squares of the `written` residuals, so those are left out.
    The block gets Pyomo's `scaling_factor`: a solver is to see each component times its factor.
    """

    def __init__(
        self,
        block: Any,
        betas: Sequence[Any],
        ridges: Vector,
        paid: Sequence[Any],
        loss: Loss,
        net: float,
        deadline: float,
        written: Collection[int] = (),
    ) -> None:
        self.block, self.loss, self._net, self._deadline = block, loss, net, deadline
        self._betas, self._ridges, self._paid, self._written = betas, ridges, paid, written
        block.residual, block.fit = pyo.Var(range(len(loss.target))), pyo.ConstraintList()
        self._add_fit()
        #: If set, each `excess` lies above its row's curve. Pyomo is not told: the solvers are.
        self.curved = loss if isinstance(loss, CurvedLoss) else None
        if self.curved is None:
            terms = [own**2 for row, own in block.residual.items() if row not in written]
        else:
            block.excess = pyo.Var(range(len(loss.target)), bounds=(0, None))
            terms = list(block.excess.values())
        terms += [float(ridges[k]) * betas[k] ** 2 for k in np.flatnonzero(ridges).tolist()]
        block.objective = pyo.Objective(expr=pyo.quicksum([*terms, loss.constant, *paid]))
        self._declare_scales(net / OBJECTIVE_SIZE)
        #: Variables, each with those whose squares in the objective count for at least its value.
        self.floors: list[tuple[Any, list[Any]]] = []
        self._cut_sides: list[list[Any]] = []

    def _add_fit(self) -> None:
        block, loss, matrix = self.block, self.loss, self.loss.matrix
        if loss.intercept is not None:
            block.shift = pyo.Var()
        betas = self._betas
        for row, residual in block.residual.items():
            check_time(self._deadline)
            entries = slice(matrix.indptr[row], matrix.indptr[row + 1])
            values = [-1.0, *matrix.data[entries].tolist()]
            variables = [residual, *(betas[k] for k in matrix.indices[entries].tolist())]
            if loss.intercept is not None:
                values.append(float(loss.intercept[row]))
                variables.append(block.shift)
            block.fit.add(linear(values, variables) == float(loss.target[row]))

    def _declare_scales(self, unit: float) -> None:
        block, root = self.block, float(np.sqrt(unit))
        block.scaling_factor = scales = pyo.Suffix()
        scales[block.objective] = 1 / unit
        for residual in block.residual.values():
            scales[residual] = self.loss.stiffness / root
        if self.loss.intercept is not None:
            scales[block.shift] = self.loss.stiffness / root
        for excess in () if self.curved is None else block.excess.values():
            scales[excess] = 1 / unit

    def add_cuts(self, cuts: Cuts, members: range) -> None:
        """Where clusters are under-counted, the floor makes up part of the difference."""
        block, paid = self.block, self._paid[cuts.term]
        betas, sides = [self._betas[k] for k in members], []
        for slope, least in zip(cuts.slopes.tolist(), cuts.least.tolist(), strict=True):
            check_time(self._deadline)
            sides.append(least - _CUT_MARGIN * self._net - linear(slope, betas) - paid)
        if not sides:
            return
        if block.component("cuts") is None:
            block.floor, block.cuts = pyo.VarList(bounds=(0, None)), pyo.ConstraintList()
        squared = [block.residual[row] for row in cuts.residuals if row not in self._written]
        squared += betas if self._ridges[members[0]] else []
        floor = block.floor.add() if squared else 0
        for side in sides:
            block.cuts.add(floor >= side)
        if squared:
            block.scaling_factor[floor] = block.scaling_factor[block.objective]
            self.floors.append((floor, squared))
            self._cut_sides.append(sides)

    def assign(self, beta: Vector) -> None:
        """Set the block's variables. The model's must already be at `beta`."""
        residuals, shift = self.loss.residual(beta)
        for variable, value in zip(self.block.residual.values(), residuals, strict=True):
            set_unless_fixed(variable, value)
        if self.loss.intercept is not None:
            set_unless_fixed(self.block.shift, shift)
        if self.curved is not None:
            excesses = self.curved.excesses(residuals)
            for variable, value in zip(self.block.excess.values(), excesses, strict=True):
                set_unless_fixed(variable, value)
        for (floor, _), sides in zip(self.floors, self._cut_sides, strict=True):
            set_unless_fixed(floor, max(0, *map(pyo.value, sides)))
