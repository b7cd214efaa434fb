"""Formulation (11) of Behdin, Benbaki, Radchenko and Mazumder: a binary for each pair of levels."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from pyomo import core as pyo
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from catopt.exact.mip.components import check_time, linear, set_unless_fixed
from catopt.exact.mip.formulation import Formulation, Variable, binaries
from catopt.model.families import Vector


class Pairs(Formulation):
    """A level starts a cluster if it is apart from all before it. docs/mip.md has the rows."""

    def add_factors(self) -> None:
        model = self.model
        for name in ("new_value", "apart", "positive", "negative"):
            model.add_component(name, binaries())
        for name in ("fusion", "counting", "shapes", "signs"):
            model.add_component(name, pyo.ConstraintList())
        self._pairs: dict[int, list[tuple[int, int]]] = {factor: [] for factor in self.factors}
        for factor in self.factors:
            model.new_value[self.levels(factor)[0]].fix(1)
            if factor in self.fused:
                self._add_pairs(factor)
                self._add_shape(factor)
            if self.strengthened:
                self._add_signs(factor)

    def _add_pairs(self, factor: int) -> None:
        model, levels, shape = self.model, self.levels(factor), self.terms[factor].shape
        lows, highs, certain = self.limits.differences(factor, self.layout.span(factor))
        for row, i in enumerate(levels[1:], start=1):
            check_time(self.deadline)
            flags = []
            for column in shape.partners(row, len(levels)):
                k = levels[column]
                apart = model.apart[i, k]
                terms = (self.betas[i], self.betas[k], apart)
                if np.isfinite(highs[row, column] - lows[row, column]):
                    model.fusion.add(linear((1.0, -1.0, -float(highs[row, column])), terms) <= 0)
                    model.fusion.add(linear((1.0, -1.0, -float(lows[row, column])), terms) >= 0)
                if certain[row, column]:
                    apart.fix(1)
                flags.append(apart)
                self._pairs[factor].append((i, k))
            model.counting.add(pyo.quicksum(flags) - model.new_value[i] <= len(flags) - 1)

    def _add_shape(self, factor: int) -> None:
        model, levels, term = self.model, self.levels(factor), self.terms[factor]
        for starts, most in term.shape.start_limits(term.weights):
            flags = [model.new_value[levels[code]] for code in starts]
            if most:
                model.shapes.add(pyo.quicksum(flags) <= most)
            for flag in () if most else flags:
                flag.fix(0)
        betas = np.fromiter(self.betas[self.layout.span(factor)], object)
        for rise in term.shape.rises(term.shape.in_order(betas)):
            model.shapes.add(rise >= 0)

    def _add_signs(self, factor: int) -> None:
        model, levels, has_zero = self.model, self.levels(factor), self.limits.has_zero
        # Without pairs it does not matter which levels start a cluster, and two can stand for all.
        counted = levels if factor in self.fused else levels[:3]
        clusters = pyo.quicksum(model.new_value[k] for k in counted)
        positive, negative = model.positive[factor], model.negative[factor]
        certain = has_zero is not None and has_zero[factor]
        for k in levels:
            check_time(self.deadline)
            self.link(model.signs, k, positive, negative)
            if not certain:
                model.signs.add(clusters >= 1 - model.nonzero[k] + positive + negative)
        if certain:
            model.signs.add(clusters >= 1 + positive + negative)
        elif has_zero is not None:
            # At an optimum no factor need be a nonzero constant.
            model.signs.add(clusters >= 1 + positive)
            model.signs.add(clusters >= 1 + negative)

    def n_clusters(self, factor: int) -> Any:
        new_value = self.model.new_value
        return pyo.quicksum(new_value[k] for k in self.levels(factor) if k in new_value)

    def apart(self, first: int, second: int) -> Any:
        if (second, first) not in self.model.apart:
            return None
        return self.model.apart[second, first]

    def factor_variables(self) -> Iterator[Variable]:
        model, term_of = self.model, self.layout.term_of.tolist()
        yield from (Variable(v, "new_value", term_of[k], (k,)) for k, v in model.new_value.items())
        yield from (Variable(v, "apart", term_of[k], (k, i)) for (i, k), v in model.apart.items())
        for kind in ("positive", "negative"):
            yield from (Variable(v, kind, factor) for factor, v in model.component(kind).items())

    def assign_factor(self, factor: int, beta: Vector) -> None:
        model, values = self.model, beta[self.layout.span(factor)]
        for i, k in self._pairs[factor]:
            set_unless_fixed(model.apart[i, k], beta[i] != beta[k])
        firsts = np.unique(self.layout.labels(factor, beta), return_index=True)[1]
        starts = set(firsts.tolist()) if factor in self.fused else range(len(firsts))
        for code, k in enumerate(self.levels(factor)):
            if k in model.new_value:
                set_unless_fixed(model.new_value[k], code in starts)
        if factor in model.positive:
            set_unless_fixed(model.positive[factor], values.max() > 0)
            set_unless_fixed(model.negative[factor], values.min() < 0)

    def read_factors(self, beta: Vector, is_zero: Any) -> Vector:
        model, size, is_zero = self.model, self.layout.size, is_zero.copy()
        for factor in model.positive:
            span = self.layout.span(factor)
            signs = (model.positive[factor].value, model.negative[factor].value)
            is_zero[span] |= (np.where(beta[span] > 0, *signs) == 0) & self.limits.linked[span]
        ties = np.array([pair for pair, apart in model.apart.items() if apart.value == 0], np.intp)
        graph = sparse.coo_array((np.ones(len(ties)), ties.reshape(-1, 2).T), shape=(size, size))
        labels = connected_components(graph, directed=False)[1]
        means = np.bincount(labels, beta) / np.bincount(labels)
        means[labels[is_zero]] = 0
        return means[labels]
