"""The CAP objective of one problem, and lower bounds on it from the dual."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from catopt.cap.losses import LossPoint, loss_of
from catopt.cap.penalty import CAP
from catopt.cap.solution import CAPSolution
from catopt.errors import InputError
from catopt.kernels.convex.cap_groups import GroupNorms
from catopt.model import shapes
from catopt.model.families import Vector
from catopt.model.named import read_start
from catopt.model.problem import Problem, check_problem

# A zero group this close to its threshold joins the working set.
NEARLY_ACTIVE = 0.97
# A gap is relative to the objective, or to this fraction of the empty model's loss if that is more.
LEAST_OBJECTIVE = 1e-5


class Bound(NamedTuple):
    """A lower bound on the optimum, and the coefficients that may have to leave zero."""

    value: float
    wanted: NDArray[np.bool_]


class CAPObjective:
    """Serves every positive `lam` of a penalty, or else `lam` = 0. It belongs to one thread."""

    def __init__(self, problem: Problem, penalty: CAP) -> None:
        check_arguments(problem, penalty)
        self.problem, self.penalty = problem, penalty
        self.groups = penalty.resolved(problem.schema, problem.layout)
        self.norms = GroupNorms(self.groups)
        self.loss = loss_of(problem, self.groups)
        self.origin = self.loss.origin()
        self.diagonal = self.loss.metric(self.origin, with_gram=False).diagonal

    def size(self, beta: Vector) -> float:
        """The penalty at `lam` = 1."""
        return self.norms.total(beta, self.penalty.overall_norm)

    def value(self, point: LossPoint, lam: float) -> float:
        return point.loss + lam * self.size(point.beta)

    def allowance(self, value: float, tol: float) -> float:
        """The largest duality gap that a relative tolerance allows."""
        return tol * max(value, LEAST_OBJECTIVE * self.origin.loss)

    def bound(self, point: LossPoint, lam: float, accuracy: float) -> Bound:
        """Scale the residuals into the dual's feasible set. The bound holds at any point."""
        groups, (neg_gradient, dual_objective) = self.groups, self.loss.dual(point)
        wanted = point.beta != 0
        if groups.overlap:
            radii = lam * groups.weights
            tolerance = 1e-4 * accuracy**2 / max(self.origin.loss, 1e-300)
            step = self.norms.step(point.beta, neg_gradient, self.diagonal, radii, tolerance, True)
            wanted |= (step != 0) & ~groups.covered(groups.alone)
        value = dual_objective(1 / self.norms.screen(neg_gradient, lam, NEARLY_ACTIVE, wanted))
        return Bound(value if value > 0 else 0.0, wanted)

    def dual_norm(self, neg_gradient: Vector) -> float:
        """The least `lam` at which this gradient leaves every group at zero, or more."""
        weights, zero, ones = (
            self.groups.weights,
            np.zeros(len(neg_gradient)),
            np.ones(len(neg_gradient)),
        )
        upper = float((self.norms.dual_norms(neg_gradient) / weights).max(initial=0))
        lam = 1e-3 * upper
        # Newton's method on the length of the proximal step, which ends at the dual norm.
        for _ in range(200 * (self.groups.overlap and upper > 0)):
            step = self.norms.step(
                zero, neg_gradient, ones, lam * weights, 1e-26 * float(neg_gradient @ neg_gradient)
            )
            upper = min(upper, float((self.norms.dual_norms(neg_gradient) / weights).max()))
            step[self.groups.free] = 0
            if size := weights @ self.norms.norms(step):
                lam = max(lam, neg_gradient @ step / size)
            if upper <= lam * (1 + 1e-9):
                break
        return upper

    def solution(
        self, point: LossPoint, penalty: CAP, value: float, lower: float, converged: bool
    ) -> CAPSolution:
        """`value` is the objective at the point, and `lower` a bound on the optimum."""
        problem, beta = self.problem, point.beta * self.groups.units + 0.0
        shift = problem.design.shift(beta)
        return CAPSolution(
            schema=problem.schema,
            layout=problem.layout,
            family=problem.family.name,
            classes=problem.classes,
            penalty=penalty,
            intercept=float(point.intercept - shift),
            beta=beta,
            loss=point.loss,
            objective=value,
            converged=bool(converged),
            has_offset=problem.offset is not None,
            duality_gap=math.nan if math.isnan(lower) else float(max(value - lower, 0)),
        )

    def point(self, solution: Any) -> LossPoint:
        """Where a fit of any kind lies in this problem."""
        beta, intercept = read_start(self.problem, solution)
        return self.loss.at(self.groups.rescale(beta), intercept)


def check_arguments(problem: Any, penalty: Any) -> None:
    check_problem(problem)
    CAP.require(penalty)
    if problem.nested:
        raise InputError("CAP takes no nested factors: order them with hierarchy_groups instead")
    if problem.layout.shapes:
        raise shapes.refusal("CAP, which fuses no levels: make the problem without them")
