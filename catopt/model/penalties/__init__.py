"""Penalties. A fusion penalty owns its value, its one-factor solver, its costs and its grid."""

from catopt.model.penalties.base import PENALTIES, Penalty, penalty_from_dict
from catopt.model.penalties.fusion import FusionPenalty, fusion_penalties
from catopt.model.penalties.l0 import NO_PENALTY, L0Fusion
from catopt.model.penalties.scope import Scope
from catopt.model.penalties.term import Costs, TermPenalty

__all__ = [
    "NO_PENALTY",
    "PENALTIES",
    "Costs",
    "FusionPenalty",
    "L0Fusion",
    "Penalty",
    "Scope",
    "TermPenalty",
    "fusion_penalties",
    "penalty_from_dict",
]
