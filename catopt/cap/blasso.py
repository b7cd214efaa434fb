"""BLasso (Zhao and Yu): a path for any convex CAP, from small backward and forward steps.

Steps along single coordinates stall wherever a norm is not separable: at a group of zeros, and
at ties under L∞. So each kind of step has one more direction to choose from. Backward, that is
the proximal gradient direction. Forward, it is the direction of the coefficients themselves.
"""

import math
import numbers
import warnings

import numpy as np

from catopt.cap.descent import null_fit
from catopt.cap.losses import LossPoint, Matrix
from catopt.cap.objective import CAPObjective, check_arguments
from catopt.cap.path import CAPPath
from catopt.cap.penalty import CAP
from catopt.errors import CatoptWarning, InputError, check_count
from catopt.model.families import Vector
from catopt.model.problem import Problem

# A step must gain this fraction of what its length costs through curvature alone.
LEAST_GAIN = 1e-3


def blasso_path(
    problem: Problem, penalty: CAP, step: float = 0.01, max_steps: int = 200_000
) -> CAPPath:
    """Trace an approximate path down to `penalty.lam`, by small steps (BLasso).

    It applies to every CAP penalty. Its error shrinks with `step`.

    Parameters
    ----------
    problem : Problem
        The data, of any family.
    penalty : CAP
        The penalty. Its `lam` is where the path ends.
    step : float, default 0.01
        How far one step moves a coefficient's effect on the predictor, from 1e-6 to 1. It is a
        fraction of the root of twice the starting loss: under squared loss, that is the response's
        standard deviation. For two classes it is a fraction of about 2.4 log-odds.
    max_steps : int, default 200000
        With a warning, end the path early after this many steps.

    Returns
    -------
    CAPPath
        The approximate path.
    """
    check_arguments(problem, penalty)
    if not isinstance(step, numbers.Real) or not 1e-6 <= step <= 1:
        raise InputError(f"step must be from 1e-6 to 1, not {step!r}")
    check_count("max_steps", max_steps)
    walk = _Walk(CAPObjective(problem, penalty.at(1)), step)
    lam, lams, betas = math.inf, [], []
    for _ in range(max_steps):
        if lam < math.inf and walk.backward(lam):
            continue
        point = walk.point
        if lam == penalty.lam:
            return CAPPath(walk.objective, [*lams, lam], [*betas, point.beta])
        lower = walk.forward(lam, penalty.lam)
        if lower < lam < math.inf:
            lams.append(lam)
            betas.append(point.beta)
        elif lam == math.inf and lower > penalty.lam:
            lams.append(max(walk.top, lower * (1 + 1e-9)))
            betas.append(point.beta)
        lam = lower
    message = f"BLasso stopped at lam={lam:g} after {max_steps:,} steps: take longer ones"
    warnings.warn(message, CatoptWarning, stacklevel=2)
    return CAPPath(walk.objective, [*lams, lam], [*betas, walk.point.beta])


class _Walk:
    """The current point, and the steps from it."""

    def __init__(self, objective: CAPObjective, step: float) -> None:
        self.objective, self.groups, self.loss = objective, objective.groups, objective.loss
        self.point = null_fit(objective)
        self.top = objective.dual_norm(self._neg_gradient())
        self.metric = self.loss.metric(self.point, with_gram=False)
        spread = step * math.sqrt(2 * max(self.point.loss, 1e-12 * objective.origin.loss) or 1)
        self.lengths = spread / np.sqrt(self.metric.diagonal)
        self.least_gain = LEAST_GAIN * spread**2
        self.stiffness = 1.0

    def backward(self, lam: float) -> bool:
        """Take the step that most lowers the objective at `lam`, if any gains enough."""
        objective, beta, neg_gradient = self.objective, self.point.beta, self._neg_gradient()
        ceiling = objective.value(self.point, lam) - self.least_gain
        moves, gains, growths = self._coordinate_steps(neg_gradient)
        trials = [self._along(moves, int(np.argmax(gains - lam * growths)))]
        # Above 1, the overall norm is replaced by its slope, taken a step away from zero.
        power, norms = objective.penalty.overall_norm, objective.norms
        sizes = np.maximum(norms.norms(beta), norms.norms(self.lengths) / 10)
        radii = max(lam, 1e-14 * self.top) * self.groups.weights * power * sizes ** (power - 1)
        stiffness = max(self.stiffness / 2, 1)
        for _ in range(12):
            metric = stiffness * self.metric.diagonal
            target = norms.step(
                beta, neg_gradient, metric, radii, 1e-6 * self.least_gain / stiffness
            )
            trials.append(self._toward(target))
            if objective.value(trials[-1], lam) < ceiling:
                self.stiffness = stiffness
                break
            if metric @ (target - beta) ** 2 < self.least_gain:
                break
            stiffness *= 2
        best = min(trials, key=lambda trial: objective.value(trial, lam))
        if not objective.value(best, lam) < ceiling:
            return False
        self.point = best
        return True

    def forward(self, lam: float, end: float) -> float:
        """Take the step that gains most loss per unit of penalty, and lower `lam` until it pays.

        If that would pass `end`, stay and return `end`.
        """
        objective, point, neg_gradient = self.objective, self.point, self._neg_gradient()
        if self.top == 0:
            return end
        moves, gains, growths = self._coordinate_steps(neg_gradient)
        rates = (gains - self.least_gain) / np.where(growths > 0, growths, np.inf)
        outward = point.beta.copy()
        if not objective.size(outward):
            radii, ones = 0.999 * self.top * self.groups.weights, np.ones(len(neg_gradient))
            outward = objective.norms.step(0 * neg_gradient, neg_gradient, ones, radii, 0)
        outward[self.groups.free] = 0
        # Of the length of a coordinate step, so that it too lowers lam by little.
        outward /= max(float(np.linalg.norm(outward / self.lengths)), 1e-300)
        best = end
        for trial in (
            self._along(moves, int(np.argmax(rates))),
            self._toward(point.beta + outward),
        ):
            growth = objective.size(trial.beta) - objective.size(point.beta)
            gain = point.loss - trial.loss - self.least_gain
            if growth > 0 and gain / growth > best:
                best, self.point = gain / growth, trial
        return min(lam, best)

    def _neg_gradient(self) -> Vector:
        return self.groups.units * self.point.slopes

    def _coordinate_steps(self, neg_gradient: Vector) -> tuple[Matrix, Matrix, Matrix]:
        """Each coordinate's step up and down, its likely gain in loss and its growth in penalty."""
        beta, power = self.point.beta, self.objective.penalty.overall_norm
        moves = np.array([self.lengths, -self.lengths]) * (self.groups.units > 0)
        moves = np.where((beta + moves) * beta < 0, -beta, moves)  # stop at zero
        gains = moves * (neg_gradient - self.metric.diagonal * moves / 2)
        growths = [self.objective.norms.growths(beta, m, self.groups.weights, power) for m in moves]
        return moves, gains, np.array(growths)

    def _along(self, moves: Matrix, choice: int) -> LossPoint:
        beta = self.point.beta.copy()
        beta[choice % len(beta)] += moves.flat[choice]
        return self._toward(beta)

    def _toward(self, target: Vector) -> LossPoint:
        """As far towards `target` as one step goes. The intercept follows."""
        point = self.point
        reach = float(np.max(np.abs(target - point.beta) / self.lengths))
        beta = target if reach <= 1 + 1e-9 else point.beta + (target - point.beta) / reach
        return self.loss.at(beta, self.loss.intercept_after(point, self.metric, beta))
