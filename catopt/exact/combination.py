"""Bounds at one penalty from the certificates at others.

Net of lam·q, the `L0Fusion` objective is the loss plus (lam, lam0, ridge) times three counts. In
every family, none of the four is ever negative. So if weights aᵢ ≥ 0 sum to at most 1, and
Σ aᵢ·penaltyᵢ is at most a penalty in each parameter, then Σ aᵢ·(net bound at penaltyᵢ) is a net
bound at that penalty.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.optimize import linprog

from catopt.exact.certificate import Certificate
from catopt.model.layout import Layout
from catopt.model.penalties import FusionPenalty, L0Fusion

# These decide what the three counts are.
_SHARED = ("standardize", "multipliers")


def combined_bound(
    penalty: FusionPenalty, layout: Layout, known: Sequence[Certificate]
) -> tuple[float, dict[str, Any] | None]:
    """The best such bound, and its proof. It assumes nothing."""
    floor, parts = penalty.floor(layout), [c for c in known if _can_lend(c, penalty)]
    if not parts:
        return floor, None
    penalties = [FusionPenalty.require(part.solution.penalty) for part in parts]
    nets = np.array(
        [c.unconditional_bound - p.floor(layout) for c, p in zip(parts, penalties, strict=True)]
    )
    costs, room = np.array([own.costs for own in penalties]).T, np.array(penalty.costs)
    uses = np.vstack([np.ones(len(parts)), costs[room > 0] / room[room > 0, None]])
    found = linprog(-nets / nets.max(), uses, np.ones(len(uses)))
    if found.x is None or not found.x.max() > 0:
        return floor, None
    weights = found.x.clip(0) / (uses @ found.x.clip(0)).max() * (1 - 1e-14)
    proof = [
        {
            "weight": float(weights[k]),
            "penalty": list(penalties[k].costs),
            "bound": parts[k].unconditional_bound,
            "tree": (parts[k].proof or {})["trees"][0],
        }
        for k in np.flatnonzero(weights).tolist()
    ]
    return floor + float(weights @ nets), {"parts": proof}


def _can_lend(certificate: Certificate, penalty: FusionPenalty) -> bool:
    """Whether its own tree proves a bound that is of use at this penalty."""
    other = FusionPenalty.require(certificate.solution.penalty)
    trees = (certificate.proof or {}).get("trees")
    if not (trees and all(L0Fusion.includes(type(own)) for own in (penalty, other))):
        return False
    return (
        certificate.method != "mip"
        and trees[0]["big_m"] is None
        and certificate.unconditional_bound > other.floor(certificate.solution.layout)
        and all(other.parameters().get(key) == penalty.parameters().get(key) for key in _SHARED)
        and all(
            theirs <= 1e9 * ours for theirs, ours in zip(other.costs, penalty.costs, strict=True)
        )
    )
