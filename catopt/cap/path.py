"""A path of fits that is linear between its knots."""

import math
import threading

import numpy as np

from catopt.cap.descent import refit_free
from catopt.cap.losses import Matrix
from catopt.cap.objective import CAPObjective
from catopt.cap.solution import CAPSolution
from catopt.errors import InputError
from catopt.model.families import Vector


class CAPPath:
    """A path of CAP fits that is linear between its knots.

    Get one from `exact_path` or `blasso_path`.

    Parameters
    ----------
    objective : CAPObjective
        The problem and the penalty, in the solvers' internal form.
    lams : list of float
        The knots, falling.
    betas : list of ndarray
        The coefficients at each knot, on the scale that the penalty sees.

    Attributes
    ----------
    lams : ndarray
        The knots, falling.
    betas : ndarray
        One row of coefficients per knot, in the data's units and the order of `Solution.beta`.
    """

    def __init__(self, objective: CAPObjective, lams: list[float], betas: list[Vector]) -> None:
        self._objective, self._lock = objective, threading.Lock()
        self.lams: Vector = np.array(lams)
        self.betas: Matrix = np.array(betas) * objective.groups.units

    def at(self, lam: float) -> CAPSolution:
        """Read a fit off the path.

        Parameters
        ----------
        lam : float
            Any value from the last knot upward.

        Returns
        -------
        CAPSolution
            The fit, with its duality gap.
        """
        lam = self._objective.penalty.at(lam).lam
        if lam < self.lams[-1]:
            raise InputError(f"the path ends at lam={self.lams[-1]:g}, above {lam:g}")
        below = int(np.searchsorted(-self.lams, -lam))
        beta = self.betas[below]
        if below > 0:
            fraction = (lam - self.lams[below]) / (self.lams[below - 1] - self.lams[below])
            beta = beta + fraction * (self.betas[below - 1] - beta)
        with self._lock:  # the objective's work space is not for sharing
            return self._solution(beta, lam)

    def _solution(self, beta: Vector, lam: float) -> CAPSolution:
        objective = self._objective
        point = objective.loss.at(objective.groups.rescale(beta), objective.origin.intercept)
        point, lower = refit_free(objective, point), math.nan
        if lam == 0:
            unpenalised = CAPObjective(objective.problem, objective.penalty.at(0))
            lower = unpenalised.bound(point, 0, 0).value
        elif objective.penalty.overall_norm == 1:
            lower = objective.bound(point, lam, objective.allowance(point.loss, 1e-10)).value
        value = objective.value(point, lam)
        return objective.solution(point, objective.penalty.at(lam), value, lower, converged=True)

    def __repr__(self) -> str:
        return f"CAPPath({len(self.lams)} knots, lam from {self.lams[0]:g} to {self.lams[-1]:g})"
