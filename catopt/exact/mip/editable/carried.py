"""What is proved without a user's constraints, and whether it still holds with them."""

import time
from dataclasses import dataclass
from typing import Any

from pyomo import core as pyo
from pyomo.gdp import Disjunction

from catopt.exact.bounds.block_relaxation import Tangent
from catopt.exact.bounds.root import best_at_root, block_bound_for
from catopt.exact.mip.components import allowed_range, every
from catopt.exact.strategy import stages_for
from catopt.exact.tracker import Tracker
from catopt.exact.tree.search import TreeSearch
from catopt.model.families import Vector
from catopt.model.objective import score
from catopt.model.penalties import L0Fusion
from catopt.model.problem import Problem

_LOGIC = (pyo.SOSConstraint, Disjunction)


class AsBuilt:
    """A record of a model before the user has touched it."""

    def __init__(self, model: Any) -> None:
        self._model, self._objective = model, model.objective.expr
        self._rows = [(row, row.expr) for row in every(model, pyo.Constraint)]
        self._logic = [own for kind in _LOGIC for own in every(model, kind)]
        self._ranges = [(each, _range(each)) for each in every(model, pyo.Var, None)]

    @property
    def has_its_objective(self) -> bool:
        return getattr(self._model.component("objective"), "expr", None) is self._objective

    @property
    def is_only_restricted(self) -> bool:
        """Whether every point of the model is a solution, and pays at least its objective."""
        active = {id(own) for kind in (pyo.Constraint, *_LOGIC) for own in every(self._model, kind)}
        return (
            self.has_its_objective
            and all(id(row) in active and row.expr is expr for row, expr in self._rows)
            and all(id(own) in active for own in self._logic)
            and all(_is_within(_range(variable), built) for variable, built in self._ranges)
        )


def _range(variable: Any) -> tuple[float, float, bool]:
    if variable.fixed:
        return variable.value, variable.value, float(variable.value).is_integer()
    return allowed_range(variable)


def _is_within(now: tuple[float, float, bool], built: tuple[float, float, bool]) -> bool:
    return built[0] <= now[0] and now[1] <= built[1] and now[2] >= built[2]


@dataclass(frozen=True, eq=False)
class Unconstrained:
    """A bound that assumes nothing, the best solution, and where the block bound touches."""

    bound: float
    beta: Vector
    tangent: Tangent | None
    gap: float  # the net gap that remains


def solve_unconstrained(
    problem: Problem, penalty: L0Fusion, beta: Vector, gap: float, seconds: float
) -> Unconstrained:
    scales = penalty.units(problem.layout)
    if penalty.needs_deviations:
        problem = problem.standardized
    start = score(problem, penalty, beta * scales)
    tracker = Tracker(problem, start, gap, seconds, time.monotonic())
    block = block_bound_for(tracker)
    root = best_at_root(block, tracker.deadline, thorough=False)
    if not tracker.closed:
        TreeSearch(tracker, block.blocks.root(), stages_for(block), root.hint).run(tracker.deadline)
    tangent = root.tangent and Tangent(root.tangent.point / scales, root.tangent.shares * scales**2)
    return Unconstrained(tracker.lower, tracker.best.beta / scales, tangent, tracker.net_gap)
