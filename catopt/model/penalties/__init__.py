"""Fusion penalties. Each is a value and an exact one-factor solver."""

from catopt.model.penalties.base import Penalty, check_penalty, penalty_from_dict
from catopt.model.penalties.l0 import L0Fusion
from catopt.model.penalties.scope import Scope

__all__ = ["L0Fusion", "Penalty", "Scope", "check_penalty", "penalty_from_dict"]
