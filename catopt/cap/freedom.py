"""Degrees of freedom: the divergence of the fitted values with respect to the response."""

import numpy as np
from scipy import sparse

from catopt.cap.groups import Groups
from catopt.cap.losses import Matrix
from catopt.cap.objective import CAPObjective
from catopt.cap.solution import CAPSolution
from catopt.errors import InputError
from catopt.model.families import Vector
from catopt.model.problem import Problem

MAX_MOVING = 5_000
# Coefficients this close to their L∞ group's largest are tied with it.
TIE = 1e-7


def degrees_of_freedom(problem: Problem, solution: CAPSolution) -> float:
    """Estimate the degrees of freedom of a CAP fit, the intercept included.

    The estimate is unbiased for squared loss, and an approximation for the other families.

    It is 1 + trace(H·(H + C)⁺), for the curvatures H of the loss and C of the penalty in the
    directions that keep the fit's zeros and ties. Norms of 1 and inf have C = 0, which leaves the
    paper's count: one per active group, and one per coefficient inside its group's largest.

    Parameters
    ----------
    problem : Problem
        The data that were fitted.
    solution : CAPSolution
        The fit, with at most 5,000 nonzero, untied coefficients.

    Returns
    -------
    float
        The estimate.
    """
    if not isinstance(solution, CAPSolution):
        raise InputError(f"solution must be a CAPSolution, not {type(solution).__name__}")
    objective = CAPObjective(problem, solution.penalty)
    groups, point, penalty = objective.groups, objective.point(solution), solution.penalty
    sizes = objective.norms.norms(point.beta)
    basis = _directions(groups, point.beta, sizes)
    if basis.shape[1] > MAX_MOVING:
        raise InputError(
            f"degrees of freedom need a matrix of {basis.shape[1]:,} free coefficients, and the "
            f"limit is {MAX_MOVING:,}: select by cross-validation"
        )
    if basis.shape[1] == 0:
        return 1.0
    metric, terms = objective.loss.metric(point), problem.layout.used(abs(basis).sum(axis=1))
    used = np.flatnonzero(terms[problem.layout.term_of])
    if metric.gram is None:
        gram = problem.design.part(np.flatnonzero(terms)).gram(metric.weights)
    else:
        gram = metric.gram[np.ix_(used, used)]
    actual = basis.multiply(groups.units[:, None]).tocsr()[used]
    loss = actual.T @ (actual.T @ gram).T
    total = loss + penalty.lam * _curvature(groups, point.beta, sizes, penalty.overall_norm, basis)
    # Normalised, so that aliasing is told from rounding whatever the columns' units.
    scales = np.maximum(total.diagonal(), basis.power(2).T @ metric.diagonal) ** -0.5
    values, vectors = np.linalg.eigh(total * np.outer(scales, scales))
    kept = values > 1e-11 * max(values[-1], 1)
    vectors = vectors[:, kept] * scales[:, None]
    return 1 + round(float(np.sum(vectors * (loss @ vectors) / values[kept])), 9)


def _directions(groups: Groups, beta: Vector, sizes: Vector) -> sparse.csr_array:
    """One column for each set of coefficients that moves as one, holding their signs."""
    moving = (beta != 0) | ~groups.covered((sizes == 0) | (groups.norms < 2))
    moving &= groups.units > 0
    labels = np.arange(groups.size)
    for group in np.flatnonzero((groups.norms == np.inf) & (sizes > 0)):
        members = groups[int(group)]
        tied = labels[members[np.abs(beta[members]) >= sizes[group] * (1 - TIE)]]
        if len(tied) > 1:
            labels[np.isin(labels, tied)] = tied[0]
    distinct, columns = np.unique(labels[moving], return_inverse=True)
    entries = np.where(beta < 0, -1.0, 1.0)[moving], (np.flatnonzero(moving), columns)
    return sparse.csr_array(entries, shape=(groups.size, len(distinct)))


def _curvature(
    groups: Groups, beta: Vector, sizes: Vector, power: float, basis: sparse.csr_array
) -> Matrix:
    """The Hessian of Σ weight·‖β‖^power along the basis."""
    norms, size, owners = groups.norms[groups.owners], sizes[groups.owners], groups.owners
    values = beta[groups.members]
    ratios = np.divide(np.abs(values), size, out=np.zeros(len(size)), where=size > 0)
    smooth = np.isfinite(norms) & (size > 0) & ((ratios > 0) | (norms >= 2))
    slopes, second = np.zeros((2, len(size)))
    slopes[smooth] = ratios[smooth] ** (norms[smooth] - 1)
    second[smooth] = (norms[smooth] - 1) * np.maximum(ratios[smooth], 1e-100) ** (norms[smooth] - 2)
    largest = ~np.isfinite(norms) & (ratios >= 1 - TIE)
    slopes[largest] = 1 / np.bincount(owners, largest)[owners[largest]]
    # The Hessian of ‖β‖ₚ^q is q·‖β‖^(q−2)·(diag(second) + (q − p)·slopes·slopesᵀ).
    factors = groups.weights * power * np.where(sizes > 0, sizes, 1) ** (power - 2)
    outer = factors * (power - np.where(np.isfinite(groups.norms), groups.norms, 1))
    shape = len(sizes), groups.size
    gradients = (
        sparse.csr_array((np.sign(values) * slopes, (owners, groups.members)), shape) @ basis
    )
    diagonal = basis.power(2).T @ np.bincount(groups.members, factors[owners] * second, groups.size)
    return np.diag(diagonal) + (gradients.T @ gradients.multiply(outer[:, None])).toarray()
