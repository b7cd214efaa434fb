"""Formulations as a user would write them, right and wrong."""

import pyomo.core as pyo

import catopt


class Leaders(catopt.Formulation):
    """Each level follows the first level of its cluster."""

    def add_factor(self, block, factor):
        levels, beta = factor.levels, factor.beta
        pairs = [(k, first) for k in levels for first in levels[: k + 1]]
        block.follows, block.rows = pyo.Var(pairs, domain=pyo.Binary), pyo.ConstraintList()
        low, high, _ = factor.differences()
        for k in levels:
            block.rows.add(sum(block.follows[k, first] for first in levels[: k + 1]) == 1)
            for first in levels[:k]:
                ends = min(low[k, first], 0), max(high[k, first], 0)
                gap = beta[k] - beta[first]
                factor.zero_unless(block.rows, 1 - block.follows[k, first], gap, *ends)
        for row in self.leading(block):
            block.rows.add(row)
        return sum(block.follows[k, k] for k in levels)

    def leading(self, block):
        return [v <= block.follows[r, r] for (k, r), v in block.follows.items() if k != r]

    def set_start(self, block, factor, values):
        for (k, first), follows in block.follows.items():
            follows.value = int(list(values).index(values[k]) == first)

    def read_partition(self, block, factor):
        return [first for (_, first), follows in block.follows.items() if follows.value]


class Lazy(Leaders):
    """It pays for its clusters only once a point has shown that it must."""

    def add_factor(self, block, factor):
        super().add_factor(block, factor)
        block.count = pyo.Var(domain=pyo.Integers, bounds=(1, len(factor.levels)))
        return block.count

    def leading(self, block):
        return []

    def set_start(self, block, factor, values):
        super().set_start(block, factor, values)
        block.count.value = len(set(values))

    def read_partition(self, block, factor):
        firsts = super().read_partition(block, factor)
        for k in factor.levels:
            firsts[k] = firsts[firsts[k]]
        return firsts

    def violated_rows(self, block, factor):
        row = block.count >= sum(block.follows[k, k] for k in factor.levels)
        return [] if pyo.value(row) else [row]


class WithoutM(Leaders):
    uses_m = False


class Overcharging(Leaders):
    def add_factor(self, block, factor):
        return 2 * super().add_factor(block, factor)


class AtMostTwo(Leaders):
    """It cuts off every solution with a third cluster."""

    def add_factor(self, block, factor):
        count = super().add_factor(block, factor)
        block.rows.add(count <= 2)
        return count
