"""Chooses the descent that suits a problem, in the units that a penalty sees."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property

from catopt.heuristics.descent import QUICK, Effort, Fitter, Point
from catopt.heuristics.newton import NewtonFitter
from catopt.model.penalties import Penalty
from catopt.model.problem import Problem


def fitter_for(
    problem: Problem,
    deadline: float = math.inf,
    kind: Callable[[Problem, float], Fitter] | None = None,
) -> Fitter:
    kind = kind or (Fitter if problem.family.name == "gaussian" else NewtonFitter)
    if problem.schema.numeric:
        return _Standardizing(problem, deadline, kind)
    return kind(problem, deadline)


class _Standardizing(Fitter):
    """The kernels charge all coefficients alike, so a standardising penalty gets scaled columns."""

    def __init__(
        self, problem: Problem, deadline: float, kind: Callable[[Problem, float], Fitter]
    ) -> None:
        super().__init__(problem, deadline)
        self._kind, self._unscaled = kind, kind(problem, deadline)
        self._last: tuple[Point, Point] | None = None  # as it was returned, and as it was found

    @cached_property
    def _scaled(self) -> Fitter:
        return self._kind(self.problem.standardized, self.deadline)

    def origin(self) -> Point:
        return self._unscaled.origin()

    def descend(
        self, penalty: Penalty, start: Point, effort: Effort = QUICK, frozen: Sequence[int] = ()
    ) -> Point:
        if not penalty.sees_standardized:
            return self._unscaled.descend(penalty, start, effort, frozen)
        scales = self.problem.layout.standard_scales
        # A fitter that is given its own last point need not evaluate it again.
        if self._last is not None and self._last[0] is start:
            start = self._last[1]
        else:
            start = start._replace(beta=start.beta * scales)
        found = self._scaled.descend(penalty, start, effort, frozen)
        self._last = found._replace(beta=found.beta / scales), found
        return self._last[0]
