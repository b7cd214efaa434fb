"""Cuts from the one-factor dynamic program. docs/mip.md derives them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, sparse

from catopt.exact.bounds.block_relaxation import Tangent
from catopt.exact.mip.limits import Matrix
from catopt.exact.mip.loss import Loss
from catopt.exact.tree.choice import FREE, ZERO
from catopt.model.families import Vector
from catopt.model.penalties import L0Fusion, TermPenalty
from catopt.model.problem import Problem

# The block bound's shares leave a remainder that is nearly singular.
_BACK_OFF = 0.999
# The fraction of the loss that is given up, to cover the rounding in splitting it.
_MARGIN = 1e-7


@dataclass(frozen=True, eq=False)
class Cuts:
    """For every β of a term: its squared residuals + its penalty + slopes·β ≥ least."""

    term: int
    residuals: range
    shares: Vector
    slopes: Matrix
    least: Vector


def split_loss(
    problem: Problem,
    penalty: L0Fusion,
    loss: Loss,
    tangent: Tangent,
    points: Sequence[Vector],
) -> tuple[Loss, list[Cuts]]:
    """The loss with residuals of their own for the terms that have a share, and their cuts.

    Each term gets a cut at the tangent's point, and one at each of `points`. Any shares and points
    are safe. If the shares cannot be confirmed, there are no cuts.
    """
    layout, ellipsoid, rank = problem.layout, loss.ellipsoid, len(loss.target)
    curvatures, own = _own_residuals(problem, loss, _BACK_OFF * tangent.shares)
    if ellipsoid is None or not curvatures:
        return loss, []

    matrix, taken = loss.matrix.toarray(), own @ ellipsoid.axes
    upper, failed = linalg.lapack.dpotrf((1 - _MARGIN) * np.eye(rank) - taken.T @ taken)
    if failed or np.linalg.norm(matrix @ ellipsoid.axes - np.eye(rank)) > 0.1 * _MARGIN:
        return loss, []
    remainder = upper @ matrix
    whole = np.vstack([own, remainder])
    target = whole @ ellipsoid.centre
    # 2·|miss|·|residual| is at most this, plus half of the margin.
    missed = 2 / _MARGIN * float(np.sum((matrix @ ellipsoid.centre - loss.target) ** 2))
    split = replace(
        loss,
        matrix=sparse.csr_array(whole),
        target=target,
        constant=loss.constant - missed - loss.rounding,
        ellipsoid=None,
    )

    points = [tangent.point, *points]
    gradients = 2 * (np.array(points) @ remainder.T - target[len(own) :]) @ remainder
    cuts, first = [], 0
    for term, curvature in curvatures.items():
        residuals, span = range(first, first + len(curvature)), layout.span(term)
        first, slopes, wanted = residuals.stop, gradients[:, span], target[residuals]
        if term < layout.n_factors:  # the dynamic program needs a slope that a shift leaves alone
            slopes = slopes - np.outer(slopes.sum(axis=1), curvature / curvature.sum())
        linear = wanted @ own[residuals, span] - 0.5 * slopes
        least = np.array([_minimum(problem, penalty, term, curvature, row) for row in linear])
        cancelled = wanted @ wanted + (linear**2 / curvature).sum(axis=1) + np.abs(least)
        cuts.append(
            Cuts(term, residuals, curvature, slopes, least + wanted @ wanted - 1e-11 * cancelled)
        )
    return split, cuts


def split_evenly(problem: Problem, penalty: L0Fusion, loss: Loss) -> tuple[Loss, list[Cuts]]:
    """As `split_loss`, with no cuts and with no help from the block bound.

    Every coefficient gets the same fraction of its weight, as large as the loss allows.
    """
    weights = problem.design.squares(problem.weights)
    curvatures, own = _own_residuals(problem, loss, weights)
    if loss.ellipsoid is None or not curvatures:
        return loss, []
    largest = linalg.svdvals(own @ loss.ellipsoid.axes)[0] ** 2
    tangent = Tangent(loss.ellipsoid.centre, weights / largest)
    split, cuts = split_loss(problem, penalty, loss, tangent, [])
    return split, [replace(own, slopes=own.slopes[:0], least=own.least[:0]) for own in cuts]


def _own_residuals(
    problem: Problem, loss: Loss, shares: Vector
) -> tuple[dict[int, Vector], Matrix]:
    """The shares of the terms that can have one, and the rows whose squares those are."""
    layout, ellipsoid = problem.layout, loss.ellipsoid
    curvatures, rows = {}, [np.zeros((0, layout.size))]
    for term in range(layout.n_terms) if ellipsoid else ():
        assert ellipsoid is not None
        span, is_factor = layout.span(term), term < layout.n_factors
        curvature = shares[span]
        # The residuals must determine the term's coefficients, up to a factor's shift.
        free = ellipsoid.axes[span].any(axis=1).sum()
        determined = 0 < free == len(curvature) - is_factor and not ellipsoid.null[span].any()
        if determined and layout.penalized[term] and curvature.min() > 0:
            centring = np.eye(len(curvature)) - is_factor * curvature / curvature.sum()
            rows.append(np.zeros((len(curvature), layout.size)))
            rows[-1][:, span] = np.sqrt(curvature)[:, None] * centring
            curvatures[term] = curvature
    return curvatures, np.vstack(rows)


def _minimum(
    problem: Problem, penalty: L0Fusion, term: int, curvature: Vector, linear: Vector
) -> float:
    """A lower bound on Σ curvature·(β − shift)² − 2·linear·β + penalty. Only a factor shifts."""
    layout = problem.layout
    if not (own := penalty.term(layout, term)).is_factor:
        ridge = own.costs.ridge * penalty.units(layout)[layout.starts[term]] ** 2
        return min(0.0, own.costs.lam0 - float(linear[0] ** 2 / (curvature[0] + ridge)))
    return solve_factor(own, layout.pinned[term], curvature, linear)[0]


def solve_factor(
    term: TermPenalty, baseline: int, curvature: Vector, linear: Vector
) -> tuple[float, Vector]:
    """The one-factor solver's bound and solution, with no shape. `baseline` is −1 for none."""
    states = np.where(np.arange(len(linear)) == baseline, ZERO, FREE)
    return term.new_kernel().solve(curvature, linear, states=states)[:2]
