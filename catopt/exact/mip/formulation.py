"""Formulation (11) of Behdin, Benbaki, Radchenko and Mazumder as a Pyomo model."""

import time
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np
from pyomo import core as pyo
from pyomo.core.expr import LinearExpression, MonomialTermExpression
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from catopt.exact.mip.cuts import Cuts
from catopt.exact.mip.limits import Limits
from catopt.exact.mip.loss import Loss
from catopt.model.families import Vector
from catopt.model.layout import Layout
from catopt.model.penalties import L0Fusion

# Solvers' tolerances are absolute. They see the objective scaled so that upper − lam·q is this.
OBJECTIVE_SIZE = 100.0
# Taken off each cut, as a share of upper − lam·q, since solvers drop tiny coefficients.
_CUT_MARGIN = 1e-6


def check_time(deadline: float) -> None:
    if time.monotonic() > deadline:
        raise TimeoutError


def _linear(coefficients: Iterable[float], variables: Iterable[Any]) -> Any:
    terms = zip(coefficients, variables, strict=True)
    return LinearExpression([MonomialTermExpression(term) for term in terms])


class Formulation:
    """The model, in the data's own units, and the way between its variables and flat β.

    Variables are indexed by flat position. `paired` lists the factors that get pair variables: the
    clusters of any other are under-counted, which makes the model a relaxation.
    """

    def __init__(
        self,
        layout: Layout,
        penalty: L0Fusion,
        loss: Loss,
        limits: Limits,
        net: float,
        paired: Collection[int],
        strengthened: bool,
        deadline: float = np.inf,
        cuts: Iterable[Cuts] = (),
    ) -> None:
        self.layout, self.loss, self.limits, self.paired = layout, loss, limits, sorted(paired)
        self.deadline = deadline
        self.model = model = pyo.ConcreteModel(name="catopt")
        model.beta = pyo.Var(range(layout.size))
        model.residual = pyo.Var(range(len(loss.target)))
        for name in ("nonzero", "new_value", "apart", "positive", "negative"):
            model.add_component(name, pyo.Var(pyo.Any, domain=pyo.Binary, dense=False))
        for name in ("fit", "support", "fusion", "counting", "signs"):
            model.add_component(name, pyo.ConstraintList())

        penalized = np.flatnonzero(layout.counted).tolist()
        for k in range(layout.size):
            model.beta[k].bounds = (float(limits.lower[k]), float(limits.upper[k]))
        for k in penalized:
            check_time(deadline)
            self._link(model.support, k, model.nonzero[k], model.nonzero[k])
        for factor in np.flatnonzero(layout.penalized[: layout.n_factors]).tolist():
            self._add_factor(factor, strengthened)
        self._add_fit()

        squares = [residual**2 for residual in model.residual.values()]
        ridges = penalty.ridge * penalty.units(layout) ** 2
        if penalty.ridge:
            squares += [float(ridges[k]) * model.beta[k] ** 2 for k in penalized]
        model.objective = pyo.Objective(
            expr=pyo.quicksum(squares)
            + loss.constant
            + penalty.lam0 * pyo.quicksum(model.nonzero.values())
            + penalty.lam * pyo.quicksum(model.new_value.values())
        )
        self._declare_scales(net / OBJECTIVE_SIZE, ridges)
        #: Variables, each with those whose squares in the objective count for at least its value.
        self.floors: list[tuple[Any, list[Any]]] = []
        self._cut_sides: list[list[Any]] = []
        for own in cuts:
            self._add_cuts(own, penalty, net)

    def _add_cuts(self, cuts: Cuts, penalty: L0Fusion, net: float) -> None:
        """Where clusters are under-counted, the floor makes up part of the difference."""
        model, members = self.model, self._levels(cuts.term)
        if not self.floors:
            model.floor, model.cuts = pyo.VarList(bounds=(0, None)), pyo.ConstraintList()
        floor, betas = model.floor.add(), [model.beta[k] for k in members]
        model.scaling_factor[floor] = model.scaling_factor[model.objective]
        paid = penalty.lam0 * pyo.quicksum(model.nonzero[k] for k in members if k in model.nonzero)
        paid += penalty.lam * pyo.quicksum(
            model.new_value[k] for k in members if k in model.new_value
        )
        sides = []
        for slope, least in zip(cuts.slopes.tolist(), cuts.least.tolist(), strict=True):
            check_time(self.deadline)
            sides.append(least - _CUT_MARGIN * net - _linear(slope, betas) - paid)
            model.cuts.add(floor >= sides[-1])
        squared = [model.residual[row] for row in cuts.residuals]
        self.floors.append((floor, squared + betas if penalty.ridge else squared))
        self._cut_sides.append(sides)

    def _link(self, rows: Any, k: int, if_positive: Any, if_negative: Any) -> None:
        """βₖ is positive, or negative, only if the binary for that is one."""
        beta, low, high = self.model.beta[k], self.limits.lower[k], self.limits.upper[k]
        if 0 < high < np.inf:
            rows.add(_linear((1.0, -float(high)), (beta, if_positive)) <= 0)
        if -np.inf < low < 0:
            rows.add(_linear((1.0, -float(low)), (beta, if_negative)) >= 0)
        if low == high and self.limits.has_zero is not None:
            self.model.nonzero[k].fix(0)

    def _levels(self, factor: int) -> range:
        return range(int(self.layout.starts[factor]), int(self.layout.starts[factor + 1]))

    def _add_factor(self, factor: int, strengthened: bool) -> None:
        model, levels, has_zero = self.model, self._levels(factor), self.limits.has_zero
        model.new_value[levels[0]].fix(1)
        if factor in self.paired:
            self._add_pairs(factor)
        if not strengthened:
            return
        # Without pairs it does not matter which levels start a cluster, and two can stand for all.
        counted = levels if factor in self.paired else levels[:3]
        clusters = pyo.quicksum(model.new_value[k] for k in counted)
        positive, negative = model.positive[factor], model.negative[factor]
        certain = has_zero is not None and has_zero[factor]
        for k in levels:
            check_time(self.deadline)
            self._link(model.signs, k, positive, negative)
            if not certain:
                model.signs.add(clusters >= 1 - model.nonzero[k] + positive + negative)
        if certain:
            model.signs.add(clusters >= 1 + positive + negative)
        elif has_zero is not None:
            # At an optimum no factor need be a nonzero constant.
            model.signs.add(clusters >= 1 + positive)
            model.signs.add(clusters >= 1 + negative)

    def _add_pairs(self, factor: int) -> None:
        model, levels = self.model, self._levels(factor)
        lows, highs, certain = self.limits.differences(factor, self.layout.span(factor))
        for row, i in enumerate(levels[1:], start=1):
            check_time(self.deadline)
            flags = []
            for column, k in enumerate(levels[:row]):
                apart = model.apart[i, k]
                terms = (model.beta[i], model.beta[k], apart)
                model.fusion.add(_linear((1.0, -1.0, -float(highs[row, column])), terms) <= 0)
                model.fusion.add(_linear((1.0, -1.0, -float(lows[row, column])), terms) >= 0)
                if certain[row, column]:
                    apart.fix(1)
                flags.append(apart)
            model.counting.add(pyo.quicksum(flags) - model.new_value[i] <= row - 1)

    def _add_fit(self) -> None:
        model, loss, matrix = self.model, self.loss, self.loss.matrix
        if loss.intercept is not None:
            model.shift = pyo.Var()
        betas = list(model.beta.values())
        for row, residual in model.residual.items():
            check_time(self.deadline)
            entries = slice(matrix.indptr[row], matrix.indptr[row + 1])
            values = [-1.0, *matrix.data[entries].tolist()]
            variables = [residual, *(betas[k] for k in matrix.indices[entries].tolist())]
            if loss.intercept is not None:
                values.append(float(loss.intercept[row]))
                variables.append(model.shift)
            model.fit.add(_linear(values, variables) == float(loss.target[row]))

    def _declare_scales(self, unit: float, ridges: Vector) -> None:
        """Pyomo's convention: a solver is to see each component times its factor."""
        model, layout = self.model, self.layout
        model.scaling_factor = scales = pyo.Suffix()
        scales[model.objective] = 1 / unit
        root = float(np.sqrt(unit))
        spreads = np.sqrt(self.loss.spreads**2 + ridges * layout.counted)
        for beta, spread in zip(model.beta.values(), spreads.tolist(), strict=True):
            scales[beta] = (spread or 1.0) / root
        for residual in model.residual.values():
            scales[residual] = 1 / root
        if self.loss.intercept is not None:
            scales[model.shift] = 1 / root

    def assign(self, beta: Vector) -> None:
        """Set every variable that is not fixed to its value at `beta`."""
        model, values = self.model, beta.tolist()
        self.assign_continuous(beta)
        for k, nonzero in model.nonzero.items():
            _set(nonzero, values[k] != 0)
        for (i, k), apart in model.apart.items():
            _set(apart, values[i] != values[k])
        for factor in np.flatnonzero(self.layout.penalized[: self.layout.n_factors]).tolist():
            levels, part = self._levels(factor), beta[self.layout.span(factor)]
            firsts = np.unique(part, return_index=True)[1]
            starts = set(firsts.tolist()) if factor in self.paired else range(len(firsts))
            for code, k in enumerate(levels):
                if k in model.new_value:
                    _set(model.new_value[k], code in starts)
            if factor in model.positive:
                _set(model.positive[factor], part.max() > 0)
                _set(model.negative[factor], part.min() < 0)
        for (floor, _), sides in zip(self.floors, self._cut_sides, strict=True):
            _set(floor, max(0, *map(pyo.value, sides)))

    def assign_continuous(self, beta: Vector) -> None:
        residuals, shift = self.loss.residual(beta)
        for component, values in [(self.model.beta, beta), (self.model.residual, residuals)]:
            for variable, value in zip(component.values(), values, strict=True):
                _set(variable, value)
        if self.loss.intercept is not None:
            _set(self.model.shift, shift)

    def partition(self) -> Vector:
        """The variables' β, with the exact ties and zeros that the binaries claim."""
        model, size = self.model, self.layout.size
        beta = np.array([variable.value for variable in model.beta.values()], dtype=np.float64)
        zero = np.zeros(size, dtype=np.bool_)
        zero[[k for k, nonzero in model.nonzero.items() if nonzero.value == 0]] = True
        for factor in model.positive:
            span = self.layout.span(factor)
            signs = (model.positive[factor].value, model.negative[factor].value)
            zero[span] |= np.where(beta[span] > 0, *signs) == 0
        zero = (zero & self.limits.linked) | (self.limits.lower == self.limits.upper)
        ties = np.array([pair for pair, apart in model.apart.items() if apart.value == 0], np.intp)
        graph = sparse.coo_array((np.ones(len(ties)), ties.reshape(-1, 2).T), shape=(size, size))
        labels = connected_components(graph, directed=False)[1]
        means = np.bincount(labels, beta) / np.bincount(labels)
        means[labels[zero]] = 0
        return means[labels]


def _set(variable: Any, value: Any) -> None:
    if not variable.fixed:
        variable.set_value(float(value), skip_validation=True)
