"""Damped Newton steps on a convex objective. The caller solves each quadratic model."""

from collections.abc import Callable, Iterator
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

_MAX_HALVINGS = 60
_MAX_STEPS = 100


class Located(Protocol):
    @property
    def beta(self) -> NDArray[np.float64]: ...
    @property
    def intercept(self) -> float: ...


P = TypeVar("P", bound=Located)
#: A point → the coefficients and the intercept that minimise the quadratic model there.
Propose = Callable[[P], tuple[NDArray[np.float64], float]]
#: Coefficients and an intercept → the point, and the objective there.
Evaluate = Callable[[NDArray[np.float64], float], tuple[P, float]]


class Coefficients(NamedTuple):
    """A point, for a caller that keeps nothing else there."""

    beta: NDArray[np.float64]
    intercept: float  # for centred numeric columns


class Step(NamedTuple, Generic[P]):
    point: P
    value: float
    is_full: bool  # not shortened, so the zeros and ties of the model's minimiser are exact


def steps(
    start: P, value: float, propose: Propose[P], evaluate: Evaluate[P], slack: float
) -> Iterator[Step[P]]:
    """Steps without end. Each is halved until the objective rises by no more than `slack`."""
    point = start
    while True:
        beta, intercept = propose(point)
        is_full = True  # if no length will do, the point is as good as any
        for halvings in range(_MAX_HALVINGS):
            trial, reached = evaluate(beta, intercept)
            if reached <= value + slack:
                point, value, is_full = trial, reached, halvings == 0
                break
            beta, intercept = (beta + point.beta) / 2, (intercept + point.intercept) / 2
        yield Step(point, value, is_full)


def minimise(
    start: P, value: float, propose: Propose[P], evaluate: Evaluate[P], tolerance: float
) -> tuple[P, bool]:
    """Step until one gains at most `tolerance`. Also says whether a full step did so."""
    walk, point = steps(start, value, propose, evaluate, tolerance), start
    for _ in range(_MAX_STEPS):
        point, reached, is_full = next(walk)
        gain, value = value - reached, reached
        if gain <= (tolerance if is_full else 0):
            return point, is_full
    return point, False
