"""The MIP's objective: the loss of each residual, and the cuts that hold squares up."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from pyomo import core as pyo

from catopt.exact.mip.components import check_time, linear, set_unless_fixed
from catopt.exact.mip.curved_loss import CurvedLoss
from catopt.exact.mip.cuts import Cuts
from catopt.exact.mip.loss import OBJECTIVE_SIZE, Loss
from catopt.model.families import Vector
from catopt.model.layout import Layout
from catopt.model.penalties import L0Fusion

# Taken off each cut, as a share of upper − lam·q, since solvers drop tiny coefficients.
_CUT_MARGIN = 1e-6


class Objective:
    """Writes an objective in the variables of `model` into `block`, which may be `model` itself.

    The block gets Pyomo's `scaling_factor`: a solver is to see each component times its factor.
    """

    def __init__(
        self,
        block: Any,
        model: Any,
        layout: Layout,
        penalty: L0Fusion,
        loss: Loss,
        net: float,
        cuts: Iterable[Cuts],
        deadline: float,
    ) -> None:
        self.block, self.loss, self._model, self._deadline = block, loss, model, deadline
        block.residual, block.fit = pyo.Var(range(len(loss.target))), pyo.ConstraintList()
        self._add_fit()
        #: If set, each `excess` lies above its row's curve. Pyomo is not told: the solvers are.
        self.curved = loss if isinstance(loss, CurvedLoss) else None
        if self.curved is None:
            terms = [residual**2 for residual in block.residual.values()]
        else:
            block.excess = pyo.Var(range(len(loss.target)), bounds=(0, None))
            terms = list(block.excess.values())
        ridges = penalty.ridge * penalty.units(layout) ** 2 * layout.counted
        terms += [float(ridges[k]) * model.beta[k] ** 2 for k in np.flatnonzero(ridges).tolist()]
        block.objective = pyo.Objective(
            expr=pyo.quicksum(terms)
            + loss.constant
            + penalty.lam0 * pyo.quicksum(model.nonzero.values())
            + penalty.lam * pyo.quicksum(model.new_value.values())
        )
        self._declare_scales(net / OBJECTIVE_SIZE, ridges)
        #: Variables, each with those whose squares in the objective count for at least its value.
        self.floors: list[tuple[Any, list[Any]]] = []
        self._cut_sides: list[list[Any]] = []
        for own in cuts:
            self._add_cuts(own, range(*layout.starts[own.term : own.term + 2]), penalty, net)

    def _add_fit(self) -> None:
        block, loss, matrix = self.block, self.loss, self.loss.matrix
        if loss.intercept is not None:
            block.shift = pyo.Var()
        betas = list(self._model.beta.values())
        for row, residual in block.residual.items():
            check_time(self._deadline)
            entries = slice(matrix.indptr[row], matrix.indptr[row + 1])
            values = [-1.0, *matrix.data[entries].tolist()]
            variables = [residual, *(betas[k] for k in matrix.indices[entries].tolist())]
            if loss.intercept is not None:
                values.append(float(loss.intercept[row]))
                variables.append(block.shift)
            block.fit.add(linear(values, variables) == float(loss.target[row]))

    def _declare_scales(self, unit: float, ridges: Vector) -> None:
        block, root = self.block, float(np.sqrt(unit))
        block.scaling_factor = scales = pyo.Suffix()
        scales[block.objective] = 1 / unit
        if block is self._model:
            spreads = np.sqrt(self.loss.spreads**2 + ridges)
            for beta, spread in zip(block.beta.values(), spreads.tolist(), strict=True):
                scales[beta] = (spread or 1.0) / root
        for residual in block.residual.values():
            scales[residual] = self.loss.stiffness / root
        if self.loss.intercept is not None:
            scales[block.shift] = self.loss.stiffness / root
        for excess in () if self.curved is None else block.excess.values():
            scales[excess] = 1 / unit

    def _add_cuts(self, cuts: Cuts, members: range, penalty: L0Fusion, net: float) -> None:
        """Where clusters are under-counted, the floor makes up part of the difference."""
        block, model = self.block, self._model
        if not self.floors:
            block.floor, block.cuts = pyo.VarList(bounds=(0, None)), pyo.ConstraintList()
        floor, betas = block.floor.add(), [model.beta[k] for k in members]
        block.scaling_factor[floor] = block.scaling_factor[block.objective]
        paid = penalty.lam0 * pyo.quicksum(model.nonzero[k] for k in members if k in model.nonzero)
        paid += penalty.lam * pyo.quicksum(
            model.new_value[k] for k in members if k in model.new_value
        )
        sides = []
        for slope, least in zip(cuts.slopes.tolist(), cuts.least.tolist(), strict=True):
            check_time(self._deadline)
            sides.append(least - _CUT_MARGIN * net - linear(slope, betas) - paid)
            block.cuts.add(floor >= sides[-1])
        squared = [block.residual[row] for row in cuts.residuals]
        self.floors.append((floor, squared + betas if penalty.ridge else squared))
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
