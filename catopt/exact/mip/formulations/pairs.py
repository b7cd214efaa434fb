"""Formulation (11) of Behdin, Benbaki, Radchenko and Mazumder: a binary for each pair of levels."""

from typing import Any

import numpy as np
from pyomo import core as pyo
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from catopt.exact.mip.components import binaries
from catopt.exact.mip.formulation import Formulation, Term
from catopt.model.families import Vector


class Pairs(Formulation):
    """The ClusterLearn paper's. A level starts a cluster if it is apart from all before it."""

    takes_shapes = True

    def add_factor(self, block: Any, factor: Term) -> Any:
        levels, beta = factor.levels, factor.beta
        block.new_value, block.apart = pyo.Var(levels, domain=pyo.Binary), binaries()
        block.fusion, block.counting, block.shapes = (pyo.ConstraintList() for _ in range(3))
        block.new_value[0].fix(1)
        lows, highs, certain = factor.differences()
        for i in levels[1:]:
            flags = []
            for k in factor.shape.partners(i, len(levels)):
                flags.append(apart := block.apart[levels[k], i])
                factor.zero_unless(block.fusion, apart, beta[i] - beta[k], lows[i, k], highs[i, k])
                if certain[i, k]:
                    apart.fix(1)
            block.counting.add(pyo.quicksum(flags) - block.new_value[i] <= len(flags) - 1)
        self._add_shape(block, factor)
        return pyo.quicksum(block.new_value.values())

    def _add_shape(self, block: Any, factor: Term) -> None:
        for starts, most in factor.shape.start_limits(factor.weights):
            flags = [block.new_value[level] for level in starts]
            if most:
                block.shapes.add(pyo.quicksum(flags) <= most)
            for flag in () if most else flags:
                flag.fix(0)
        for rise in factor.shape.rises(factor.shape.in_order(np.fromiter(factor.beta, object))):
            block.shapes.add(rise >= 0)

    def set_start(self, block: Any, factor: Term, values: Vector) -> None:
        for (k, i), apart in block.apart.items():
            apart.value = int(values[i] != values[k])
        firsts = set(np.unique(factor.shape.labels(values), return_index=True)[1].tolist())
        for level, new_value in block.new_value.items():
            new_value.value = int(level in firsts)

    def read_partition(self, block: Any, factor: Term) -> list[int]:
        ties = np.array([pair for pair, apart in block.apart.items() if apart.value == 0], np.intp)
        shape = (len(factor.levels),) * 2
        graph = sparse.coo_array((np.ones(len(ties)), ties.reshape(-1, 2).T), shape=shape)
        return connected_components(graph, directed=False)[1].tolist()


class Indicator(Pairs):
    """`Pairs`, with SOS1 constraints in place of every big-M row."""

    uses_m = False
