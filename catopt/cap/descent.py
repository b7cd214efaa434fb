"""The default solver: proximal Newton steps by block descent, until the duality gap closes."""

import numpy as np

from catopt.cap.losses import LossPoint, Metric
from catopt.cap.objective import CAPObjective
from catopt.cap.penalty import CAP
from catopt.cap.solution import CAPSolution
from catopt.kernels.convex.cap_descent import Descent
from catopt.model import newton
from catopt.model.families import Vector

MAX_ROUNDS = 500
SWEEPS_PER_ROUND = 3000
# Give up after this many rounds that improve neither the objective nor its bound.
PATIENCE = 8
ROUNDING = 1e-14
# A GLM's Gram matrix is kept until a round leaves more than this fraction of the gap.
STALE = 0.2


class DescentSolver:
    """Solves one penalty at one `lam` after another, each started from those before it."""

    def __init__(self, objective: CAPObjective, tol: float, start: LossPoint | None = None) -> None:
        self.objective, self.tol = objective, tol
        self.kernel = Descent(objective.groups, objective.norms, objective.problem.layout)
        self.point = null_fit(objective) if start is None else start
        self.metric: Metric | None = None
        self.solved: list[tuple[float, LossPoint]] = []

    def solve(self, penalty: CAP) -> CAPSolution:
        objective, layout, lam = self.objective, self.objective.problem.layout, penalty.lam
        (point, value), settled = self._guess(lam), False
        lower, best_gap, last_value, idle = 0.0, np.inf, np.inf, 0
        live, reduction = np.zeros(layout.size, dtype=np.bool_), 1.0
        loss, radii = objective.loss, lam * objective.groups.weights

        def propose(point: LossPoint) -> tuple[Vector, float]:
            assert self.metric is not None
            beta, model = point.beta.copy(), loss.quadratic(point, self.metric)
            noise = 1e-31 * objective.origin.loss
            self.kernel.run(
                model, self.metric, beta, radii, live, noise, reduction, SWEEPS_PER_ROUND
            )
            return beta, loss.intercept_after(point, self.metric, beta)

        def evaluate(beta: Vector, intercept: float) -> tuple[LossPoint, float]:
            return (trial := loss.at(beta, intercept)), objective.value(trial, lam)

        steps = newton.steps(point, value, propose, evaluate, ROUNDING * objective.origin.loss)
        for _ in range(MAX_ROUNDS):
            allowed = objective.allowance(value, self.tol)
            bound = objective.bound(point, lam, allowed)
            lower = max(lower, bound.value)
            gap = value - lower
            # Only a full proximal step leaves exact zeros, so an interpolated point cannot end it.
            if gap <= allowed and (settled or not point.beta[objective.groups.members].any()):
                break
            stuck = gap > (1 - 1e-3) * best_gap and value > last_value * (1 - ROUNDING)
            idle, last_value = idle + 1 if stuck else 0, value
            if idle > PATIENCE and settled:
                break
            if self.metric is None or self.metric.gram is None or gap > STALE * best_gap:
                self.metric = objective.loss.metric(point)
            best_gap = min(best_gap, gap)
            live |= np.logical_or.reduceat(bound.wanted, layout.starts[:-1])[layout.term_of]
            # The gap falls like the root of a sweep's movement.
            own_gap = max(value - bound.value, allowed, 1e-300)
            reduction = max((0.2 * allowed / own_gap) ** 2, 1e-8)
            point, value, settled = next(steps)
        converged = value - lower <= allowed
        if objective.groups.overlap:
            point = self._without_traces(point, lam, max(lower + allowed, value))
            value = objective.value(point, lam)
        self.point, self.solved = point, [*self.solved[-1:], (lam, point)]
        return objective.solution(point, penalty, value, lower, converged)

    def _guess(self, lam: float) -> tuple[LossPoint, float]:
        """Continue the line through the last two solutions. Also gives the objective there."""
        known = self.point, self.objective.value(self.point, lam)
        if len(self.solved) < 2:
            return known
        (earlier_lam, earlier), (last_lam, last) = self.solved
        if earlier_lam == last_lam or not 0 < (lam - last_lam) / (last_lam - earlier_lam) < 2:
            return known
        ratio = (lam - last_lam) / (last_lam - earlier_lam)
        beta = np.where(last.beta != 0, last.beta + ratio * (last.beta - earlier.beta), 0)
        intercept = last.intercept + ratio * (last.intercept - earlier.intercept)
        guess = self.objective.loss.at(beta, intercept)
        value = self.objective.value(guess, lam)
        return (guess, value) if value < known[1] else known

    def _without_traces(self, point: LossPoint, lam: float, ceiling: float) -> LossPoint:
        """Zero the groups that are next to zero, if the objective stays under `ceiling`.

        Overlapping groups have no proximal step in closed form, and an iterative one can take for
        ever to reach zero. Whole groups are zeroed, so a hierarchy is kept.
        """
        objective = self.objective
        sizes = objective.norms.norms(point.beta * np.sqrt(objective.diagonal))
        for fraction in (1.0, 1e-2, 1e-4):
            faint = (sizes > 0) & (sizes < fraction * self.tol * np.sqrt(objective.origin.loss))
            if not faint.any():
                break
            beta = np.where(objective.groups.covered(faint), 0, point.beta)
            trial = objective.loss.at(beta, point.intercept)
            if objective.value(trial, lam) <= ceiling:
                return trial
        return point


def null_fit(objective: CAPObjective) -> LossPoint:
    """The best fit of the intercept and the unpenalised columns alone."""
    return refit_free(objective, objective.origin)


def refit_free(objective: CAPObjective, point: LossPoint) -> LossPoint:
    """Minimise over the intercept and the unpenalised coefficients."""
    loss, free, units = objective.loss, objective.groups.free, objective.groups.units

    def propose(point: LossPoint) -> tuple[Vector, float]:
        metric = loss.metric(point, with_gram=False)
        neg_gradient = units * (point.slopes - metric.means * point.residuals.sum())
        beta = point.beta.copy()
        beta[free] += metric.free_inverse @ neg_gradient[free]
        return beta, loss.intercept_after(point, metric, beta)

    def evaluate(beta: Vector, intercept: float) -> tuple[LossPoint, float]:
        return (trial := loss.at(beta, intercept)), trial.loss

    tolerance = ROUNDING * objective.origin.loss
    return newton.minimise(point, point.loss, propose, evaluate, tolerance)[0]
