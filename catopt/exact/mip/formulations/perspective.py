"""Squares as rotated cones on the binaries that switch them off."""

from typing import Any

import numpy as np
from pyomo import core as pyo

from catopt.exact.mip.formulation import Term
from catopt.exact.mip.formulations.pairs import Pairs
from catopt.model.families import Vector


class Perspective(Pairs):
    """`Pairs`, where a square x² that a binary z can switch off is charged as x²/z.

    That is the same for a whole z, and more for a fraction. The ridge is charged so on `nonzero`.
    A factor's share is the same after any shift, so it goes by its pairs, on `apart`.
    """

    def add_squares(self, block: Any, term: Term, n_clusters: Any) -> Any:
        own = term.ridge + (0 if term.is_factor else float(term.shares[0]))
        if not (own or term.shares.any()):
            return None
        block.height = pyo.VarList(domain=pyo.NonNegativeReals)
        block.cones, block.switching = pyo.ConstraintList(), pyo.ConstraintList()
        block.squares = []
        for beta, nonzero in zip(term.beta, term.nonzero, strict=True) if own else ():
            self._add_cone(block, own / term.unit * beta**2, nonzero)
        if term.is_factor and term.shares.any():
            has_pairs = block.component("apart") is not None and not term.shape.is_ordered
            (self._add_pairs if has_pairs else self._add_whole)(block, term, n_clusters)
        return term.unit * pyo.quicksum(block.height.values())

    def _add_cone(self, block: Any, square: Any, switch: Any) -> None:
        block.cones.add(square <= (height := block.height.add()) * switch)
        block.squares.append((height, square))

    def _add_pairs(self, block: Any, factor: Term, n_clusters: Any) -> None:
        """Σ uₖ(βₖ − m)² is the sum over the pairs of uᵢuₖ(βᵢ − βₖ)²/Σu."""
        shares, beta, nonzero = factor.shares, factor.beta, factor.nonzero
        for (k, i), apart in block.apart.items():
            weight = float(shares[i] * shares[k] / shares.sum()) / factor.unit
            self._add_cone(block, weight * (beta[i] - beta[k]) ** 2, apart)
            block.switching.add(apart <= nonzero[i] + nonzero[k])
            block.switching.add(apart <= n_clusters - 1)

    def _add_whole(self, block: Any, factor: Term, n_clusters: Any) -> None:
        """Without its pairs, all that is known is whether the factor is split at all."""
        block.mean = pyo.Var(bounds=(float(factor.lower.min()), float(factor.upper.max())))
        block.split = pyo.Var(bounds=(0, 1))
        block.switching.add(block.split <= n_clusters - 1)
        block.switching.add(block.split <= pyo.quicksum(factor.nonzero))
        pairs = zip((factor.shares / factor.unit).tolist(), factor.beta, strict=True)
        variance = pyo.quicksum(share * (beta - block.mean) ** 2 for share, beta in pairs)
        self._add_cone(block, variance, block.split)

    def start_squares(self, block: Any, term: Term, values: Vector) -> None:
        if block.component("mean") is not None:
            mean = np.average(values, weights=term.shares).clip(values.min(), values.max())
            block.mean.set_value(float(mean), skip_validation=True)
            block.split.value = int(np.ptp(values) > 0)
        for height, square in block.squares:
            height.value = pyo.value(square)
