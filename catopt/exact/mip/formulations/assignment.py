"""A binary for each level and each value that it might take."""

from typing import Any

import numpy as np
from pyomo import core as pyo

from catopt.errors import check_count
from catopt.exact.mip.formulation import Formulation, Term
from catopt.model.families import Vector


class Assignment(Formulation):
    """Each level takes one of a few values, which ascend. A value that is in use pays `lam`.

    Parameters
    ----------
    max_values : int, optional
        Assume that an optimum needs no more in any factor. By default a factor has as many as
        the best known solution's objective could pay for, which assumes nothing.
    """

    def __init__(self, max_values: int | None = None) -> None:
        self.max_values = max_values
        if max_values is not None:
            check_count("max_values", max_values)
            self.assumption = f"some optimum has at most {max_values} values in each factor"

    def add_factor(self, block: Any, factor: Term) -> Any:
        slots = range(min(factor.most_clusters, self.max_values or factor.most_clusters))
        low, high = float(factor.lower.min()), float(factor.upper.max())
        block.centre = pyo.Var(slots, bounds=(low, high))
        block.used = pyo.Var(slots, domain=pyo.Binary)
        block.takes = pyo.Var(factor.levels, slots, domain=pyo.Binary)
        block.choice, block.fusion, block.order = (pyo.ConstraintList() for _ in range(3))
        block.used[0].fix(1)
        for k in factor.levels:
            block.choice.add(pyo.quicksum(block.takes[k, c] for c in slots) == 1)
            ends = factor.lower[k] - high, factor.upper[k] - low
            for c in slots:
                block.choice.add(block.takes[k, c] <= block.used[c])
                gap = factor.beta[k] - block.centre[c]
                factor.zero_unless(block.fusion, 1 - block.takes[k, c], gap, *ends)
        # Each partition then has just one assignment.
        for c in slots:
            block.order.add(block.used[c] <= pyo.quicksum(block.takes[k, c] for k in factor.levels))
        for c in slots[1:]:
            block.order.add(block.centre[c - 1] <= block.centre[c])
            block.order.add(block.used[c - 1] >= block.used[c])
        return pyo.quicksum(block.used.values())

    def set_start(self, block: Any, factor: Term, values: Vector) -> None:
        distinct, taken = np.unique(values, return_inverse=True)
        for c, used in block.used.items():
            used.value = int(c < len(distinct))
            block.centre[c].set_value(float(distinct[min(c, len(distinct) - 1)]), True)
        for (k, c), takes in block.takes.items():
            takes.value = int(taken[k] == c)

    def read_partition(self, block: Any, factor: Term) -> list[int]:
        return [max(block.used, key=lambda c: block.takes[k, c].value) for k in factor.levels]
