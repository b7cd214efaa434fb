"""Formulation (11) of Behdin, Benbaki, Radchenko and Mazumder as a Pyomo model."""

from collections.abc import Collection, Iterable, Iterator
from typing import Any

import numpy as np
from pyomo import core as pyo
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from catopt.exact.mip.components import check_time, linear, set_unless_fixed
from catopt.exact.mip.cuts import Cuts
from catopt.exact.mip.limits import Limits
from catopt.exact.mip.loss import Loss
from catopt.exact.mip.objective import Objective
from catopt.model.families import Vector
from catopt.model.fuse import with_shapes
from catopt.model.layout import Layout
from catopt.model.penalties import L0Fusion
from catopt.model.shapes import Shape


class Formulation:
    """The model, in the data's own units, and the way between its variables and flat β.

    Variables are indexed by flat position. `paired` lists the factors that get pair variables: the
    clusters of any other are under-counted, which makes the model a relaxation. A factor with a
    shape always gets them.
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
        self.layout, self.loss, self.limits, self.paired = (
            layout,
            loss,
            limits,
            sorted({*paired, *layout.shapes}),
        )
        self.net, self.deadline = net, deadline
        self.model = model = pyo.ConcreteModel(name="catopt")
        model.beta = pyo.Var(range(layout.size))
        for name in ("nonzero", "new_value", "apart", "positive", "negative"):
            model.add_component(name, pyo.Var(pyo.Any, domain=pyo.Binary, dense=False))
        for name in ("support", "fusion", "counting", "shapes", "signs"):
            model.add_component(name, pyo.ConstraintList())

        for k in range(layout.size):
            model.beta[k].bounds = (float(limits.lower[k]), float(limits.upper[k]))
        for k in np.flatnonzero(layout.counted).tolist():
            check_time(deadline)
            self._link(model.support, k, model.nonzero[k], model.nonzero[k])
        for factor in np.flatnonzero(layout.penalized[: layout.n_factors]).tolist():
            self._add_factor(factor, strengthened)
        self.objective = Objective(model, model, layout, penalty, loss, net, cuts, deadline)

    def terms_of_variables(self) -> Iterator[tuple[Any, int]]:
        """Each coefficient and binary, with the term that it belongs to."""
        model, term_of = self.model, self.layout.term_of.tolist()
        for component in (model.beta, model.nonzero, model.new_value):
            yield from ((variable, term_of[k]) for k, variable in component.items())
        yield from ((variable, term_of[k]) for (_, k), variable in model.apart.items())
        for component in (model.positive, model.negative):
            yield from ((variable, factor) for factor, variable in component.items())

    def _link(self, rows: Any, k: int, if_positive: Any, if_negative: Any) -> None:
        """βₖ is positive, or negative, only if the binary for that is one."""
        beta, low, high = self.model.beta[k], self.limits.lower[k], self.limits.upper[k]
        if 0 < high < np.inf:
            rows.add(linear((1.0, -float(high)), (beta, if_positive)) <= 0)
        if -np.inf < low < 0:
            rows.add(linear((1.0, -float(low)), (beta, if_negative)) >= 0)
        if low == high and self.limits.has_zero is not None:
            self.model.nonzero[k].fix(0)

    def _levels(self, factor: int) -> range:
        return range(int(self.layout.starts[factor]), int(self.layout.starts[factor + 1]))

    def _add_factor(self, factor: int, strengthened: bool) -> None:
        model, levels, has_zero = self.model, self._levels(factor), self.limits.has_zero
        model.new_value[levels[0]].fix(1)
        if factor in self.paired:
            self._add_pairs(factor)
        if factor in self.layout.shapes:
            self._add_shape(factor)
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
            for column in self._partners(factor, row):
                k = levels[column]
                apart = model.apart[i, k]
                terms = (model.beta[i], model.beta[k], apart)
                if np.isfinite(highs[row, column] - lows[row, column]):
                    model.fusion.add(linear((1.0, -1.0, -float(highs[row, column])), terms) <= 0)
                    model.fusion.add(linear((1.0, -1.0, -float(lows[row, column])), terms) >= 0)
                if certain[row, column]:
                    apart.fix(1)
                flags.append(apart)
            model.counting.add(pyo.quicksum(flags) - model.new_value[i] <= len(flags) - 1)

    def _partners(self, factor: int, level: int) -> range:
        """The earlier levels whose value a level may take without paying for a cluster."""
        shape, count = self.layout.shapes.get(factor, Shape()), len(self._levels(factor))
        is_in_order = shape.is_ordered and level < count - shape.has_missing
        return range(max(level - 1, 0) if is_in_order else 0, level)

    def _add_shape(self, factor: int) -> None:
        model, levels, shape = self.model, self._levels(factor), self.layout.shapes[factor]
        if 0 < shape.max_clusters < len(levels):
            model.shapes.add(pyo.quicksum(model.new_value[k] for k in levels) <= shape.max_clusters)
        in_order = levels[: len(levels) - shape.has_missing]
        for k in in_order[1:] if shape.direction else ():
            model.shapes.add(shape.direction * (model.beta[k] - model.beta[k - 1]) >= 0)
        if not shape.min_share:
            return
        weights = self.layout.level_weights[self.layout.span(factor)]
        if shape.has_missing and not shape.may_stand_alone(weights):
            model.new_value[levels[-1]].fix(0)
        below = np.append(0, np.cumsum(shape.in_order(weights)))
        # A band that starts at a level cannot end before this one.
        for first, end in enumerate(below.searchsorted(below[:-1] + shape.least_share).tolist()):
            if first and end > len(in_order):
                model.new_value[levels[first]].fix(0)
            elif len(starts := in_order[first:end]) > 1:
                model.shapes.add(pyo.quicksum(model.new_value[k] for k in starts) <= 1)

    def assign(self, beta: Vector) -> None:
        """Set every variable that is not fixed to its value at `beta`."""
        model, values = self.model, beta.tolist()
        for k, nonzero in model.nonzero.items():
            set_unless_fixed(nonzero, values[k] != 0)
        for (i, k), apart in model.apart.items():
            set_unless_fixed(apart, values[i] != values[k])
        for factor in np.flatnonzero(self.layout.penalized[: self.layout.n_factors]).tolist():
            levels, part = self._levels(factor), beta[self.layout.span(factor)]
            firsts = np.unique(self.layout.labels(factor, beta), return_index=True)[1]
            starts = set(firsts.tolist()) if factor in self.paired else range(len(firsts))
            for code, k in enumerate(levels):
                if k in model.new_value:
                    set_unless_fixed(model.new_value[k], code in starts)
            if factor in model.positive:
                set_unless_fixed(model.positive[factor], part.max() > 0)
                set_unless_fixed(model.negative[factor], part.min() < 0)
        self.assign_continuous(beta)

    def assign_continuous(self, beta: Vector) -> None:
        for variable, value in zip(self.model.beta.values(), beta, strict=True):
            set_unless_fixed(variable, value)
        self.objective.assign(beta)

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
        return with_shapes(self.layout, means[labels])
