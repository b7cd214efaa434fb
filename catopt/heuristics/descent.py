"""Sets the compiled block descent up for a problem, and runs it on squared loss."""

import math
import time
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from catopt.kernels.fusion.descent import Descent
from catopt.model.families import Vector
from catopt.model.penalties import FusionPenalty
from catopt.model.problem import Problem
from catopt.model.quadratic import squared_loss


class Point(NamedTuple):
    """A working solution. Its `estimate` of the objective guides searches and is not reported."""

    beta: Vector
    intercept: float = 0.0  # for centred numeric columns; squared loss does not need it
    estimate: float = math.inf
    converged: bool = True
    loss: float | None = None  # if it was evaluated on the rows, at these very coefficients


class Effort(NamedTuple):
    """How hard one descent works. The first three are fractions of the objective."""

    tolerance: float  # the gain below which sweeps stop
    precision: float  # of the last refit
    newton: float  # the gain below which Newton steps stop
    exact: bool = False  # end with sweeps that search every shift
    rounds: int = 2000
    refit_first: bool = False
    remembers: bool = False  # keep the safeguards on Newton steps that the last descent needed


PATH = Effort(1e-4, 1e-7, 1e-4, remembers=True)
QUICK = Effort(1e-6, 1e-10, 1e-5)
FINAL = Effort(1e-10, 1e-24, 1e-11, exact=True)
POLISH = Effort(1e-9, 1e-24, 1e-11, refit_first=True)
REFIT = POLISH._replace(rounds=0)


class Fitter:
    """Block descent on squared loss. Holds a workspace, so each thread needs its own."""

    def __init__(self, problem: Problem, deadline: float = math.inf) -> None:
        self.problem, self.deadline = problem, deadline
        self._engine: Descent | None = None

    def origin(self) -> Point:
        """The model that uses no column."""
        return Point(np.zeros(self.problem.layout.size))

    def descend(
        self,
        penalty: FusionPenalty,
        start: Point,
        effort: Effort = QUICK,
        frozen: Sequence[int] = (),
    ) -> Point:
        """Descend from `start`, leaving the `frozen` terms as they are."""
        if self._engine is None:
            self._engine = Descent(squared_loss(self.problem), self.problem.layout)
        engine, seconds = self._engine, self.deadline - time.monotonic()
        engine.load(start.beta, fresh=effort.exact)
        converged = engine.run(
            penalty.kernel_for(self.problem.layout),
            penalty.squared_error_scale,
            effort,
            seconds,
            frozen,
        )
        return Point(engine.coefficients, 0.0, engine.estimate, converged)
