"""A bound that is a weighted sum of the bounds at other penalties. docs/proofs.md says why."""

from dataclasses import replace
from typing import Any

import numpy as np

from catopt.exact.verify.known import InvalidProofError
from catopt.exact.verify.moments import Moments
from catopt.exact.verify.objective import DesignMatrix, Prices
from catopt.exact.verify.tree import Walk
from catopt.model.penalties import L0Fusion
from catopt.model.solution import Solution


def combined_bound(
    data: DesignMatrix, solution: Solution, parts: list[Any], tolerance: float
) -> tuple[float, bool]:
    """The bound, and whether every part holds the whole of its search."""
    penalty = solution.penalty
    weights = np.array([part["weight"] for part in parts], dtype=np.float64)
    costs = np.array([part["penalty"] for part in parts], dtype=np.float64)
    if not isinstance(penalty, L0Fusion) or not (
        (weights >= 0).all()
        and weights.sum() <= 1
        and (weights @ costs <= [penalty.lam, penalty.lam0, penalty.ridge]).all()
    ):
        raise InvalidProofError("its penalties do not add up to at most the certificate's")
    bound = Prices(data, solution).floor
    for part, weight, (lam, lam0, ridge) in zip(parts, weights, costs.tolist(), strict=True):
        other = replace(solution, penalty=replace(penalty, lam=lam, lam0=lam0, ridge=ridge))
        own = DesignMatrix(data.problem, other)
        walk = Walk(Moments(own), Prices(own, other), None)
        found = walk.bound(part["tree"], float(part["bound"]), tolerance)
        bound += float(weight) * max(found - walk.prices.floor, 0.0)
    return bound, all(part["tree"]["is_whole"] for part in parts)
