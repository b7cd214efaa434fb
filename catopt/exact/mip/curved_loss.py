"""A loss that is not squared error, as one convex curve for each distinct row."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from catopt.errors import InputError
from catopt.exact.bounds.block_problem import Blocks
from catopt.exact.bounds.likelihood import Likelihood
from catopt.exact.mip import loss as squared
from catopt.exact.mip.loss import OBJECTIVE_SIZE, Loss, design_matrix, is_nearly_singular
from catopt.model import newton
from catopt.model.families import Mask, Vector
from catopt.model.penalties import L0Fusion
from catopt.model.problem import Problem

# Each brings two variables and about ten rows, and more with every round of tangents.
MAX_DISTINCT_ROWS = 20_000
# The gain per scaled unit that a solver may overlook. A level's tangents are steeper than that.
_UNSEEN_NUMERIC, _UNSEEN_LEVEL = 1e-6, 1e-7
# A row at a limit of the family, with less deviance than this, no longer holds a fit in place.
_SEPARATED = 1e-8


@dataclass(frozen=True, eq=False, kw_only=True)
class CurvedLoss(Loss):
    """constant + Σ weight × half the deviance, at the predictors `anchors` + residual.

    `constant` is the infimum of each row's loss, summed. The residuals are measured from a known
    solution, whose intercept is `origin`, so that they are small where it matters.
    """

    rows: Problem
    anchors: Vector
    origin: float = 0.0

    def residual(self, beta: Vector) -> tuple[Vector, float]:
        shift = self.rows.best_intercept(beta) - self.origin
        return self.matrix @ beta - self.target + shift, shift

    def excesses(self, residuals: Vector) -> Vector:
        """Each row's part of the loss, above its infimum."""
        rows = self.rows
        deviances = rows.family.deviances(rows.y, self.anchors + residuals)
        return 0.5 * rows.weights * np.maximum(deviances, 0)

    def near(self, beta: Vector, net: float) -> "CurvedLoss":
        rows, family, origin = self.rows, self.rows.family, self.rows.best_intercept(beta)
        anchors = rows.predictor(beta, origin)
        curvature = 0.5 * float(family.curvature(rows.y, family.mean(anchors)) @ rows.weights)
        # However flat the loss is here, a solver's unit is at most one unit of the predictor.
        stiffness = float(np.sqrt(max(curvature, net / OBJECTIVE_SIZE)))
        return replace(
            self,
            target=self.matrix @ beta,
            spreads=self.spreads * (stiffness / self.stiffness),
            stiffness=stiffness,
            anchors=anchors,
            origin=origin,
        )

    def unseen(self, reach: Vector, net: float) -> float:
        # Unlike squares, a curve can keep falling, ever more slowly, over a coefficient's range.
        n_levels, is_free = self.rows.layout.n_levels, np.isinf(reach) & (self.spreads > 0)
        reach = np.where(np.isinf(reach), 0, reach) * self.spreads
        numeric = float(reach[n_levels:].sum())
        if is_free[n_levels:].any():
            numeric += self.stiffness * self._reach_of_fit(is_free)
        missed = _UNSEEN_NUMERIC * numeric + _UNSEEN_LEVEL * float(reach[:n_levels].max(initial=0))
        return missed * float(np.sqrt(net / OBJECTIVE_SIZE))

    def _reach_of_fit(self, is_free: Mask) -> float:
        """The summed size of the standardised coefficients, when only the free ones are fitted.

        It is infinite if the rows that hold that fit in place leave a direction nearly flat.
        """
        rows, family, free = self.rows, self.rows.family, np.flatnonzero(is_free)
        if len(free) * rows.n_rows > squared.MAX_NONZEROS:
            return np.inf
        columns = self.matrix[:, free].toarray() * (self.stiffness / self.spreads[free])
        design = np.column_stack([np.ones(rows.n_rows), columns])

        def propose(point: newton.Coefficients) -> tuple[Vector, float]:
            mean = family.mean(rows.with_offset(design @ point.beta))
            roots = np.sqrt(rows.weights * family.curvature(rows.y, mean)).clip(1e-15)
            step = linalg.lstsq(design * roots[:, None], rows.gradient(mean) / roots, 1e-13)[0]
            return point.beta - step, 0.0

        def evaluate(beta: Vector, _: float) -> tuple[newton.Coefficients, float]:
            with np.errstate(all="ignore"):
                deviances = family.deviances(rows.y, rows.with_offset(design @ beta))
            return newton.Coefficients(beta, 0.0), float(deviances @ rows.weights)

        start, deviance = evaluate(np.append(rows.best_intercept(), np.zeros(len(free))), 0.0)
        beta = newton.minimise(start, deviance, propose, evaluate, 1e-13 * deviance)[0].beta
        deviances = family.deviances(rows.y, rows.with_offset(design @ beta))
        holds = ~np.isin(rows.y, family.limits) | (deviances > _SEPARATED)
        if is_nearly_singular(design * (holds * np.sqrt(rows.weights))[:, None]):
            return np.inf
        return float(np.abs(beta[1:]).sum())


def loss_for(problem: Problem, penalty: L0Fusion) -> Loss:
    """The problem's loss, in the form that solvers take. Call `near` before building a model."""
    if problem.family.is_least_squares:
        return squared.describe_loss(problem)
    rows, layout = problem.pooled(), problem.layout
    if rows.n_rows > MAX_DISTINCT_ROWS or rows.n_rows * layout.n_terms > squared.MAX_NONZEROS:
        raise InputError(
            f"the MIP needs tangents to the {problem.family.name} loss of each of {rows.n_rows:,} "
            f"distinct rows of {layout.n_terms:,} columns, and the limits are "
            f"{MAX_DISTINCT_ROWS:,} rows and {squared.MAX_NONZEROS:,} entries: use "
            "method='branch', or round the numeric columns and the offset so that rows repeat"
        )
    likelihood, ones = Likelihood(Blocks(problem, penalty)), np.ones(rows.n_rows)
    return CurvedLoss(
        design_matrix(rows, ones),
        np.zeros(rows.n_rows),
        squared.column_spreads(problem),
        max(likelihood.constant + float(likelihood.least @ rows.weights), 0.0),
        2 * likelihood.rounding,  # once for the constant, and once for the tangents
        ones,
        rows=rows,
        anchors=rows.with_offset(np.zeros(rows.n_rows)),
    )
