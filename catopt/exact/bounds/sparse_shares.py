"""Shares of the curvature for squared loss, with the largest factor eliminated first.

"Shares for many levels" in docs/bounds.md derives the condition that they must meet.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack
from scipy.sparse.linalg import LinearOperator, eigsh

from catopt.exact.bounds.aliasing import generic
from catopt.exact.bounds.block_problem import Blocks
from catopt.exact.bounds.elimination import (
    IllConditionedError,
    Indices,
    Matrix,
    inverse_factor,
    pivoted_cholesky,
    solve_lower,
)
from catopt.exact.bounds.within import Within
from catopt.model.families import Mask, Vector

# A direction with less than this fraction of its weight within the levels counts as aliased.
_ALIASED = 1e-7
_STEPS = 5
# The part of the curvature that is shared out, in the direction where it is scarcest.
_FILL = 0.98
# No level takes more than this many times its weight: as a share, or as a ratio in the largest.
_MOST_SHARE, _MOST_RATIO = 3.0, 1000.0
_CHUNK = 2_000_000


def _largest_ratio(drawn: Matrix, whitening: Matrix) -> float:
    """Of what is drawn to what there is, over all directions."""
    order = len(drawn)
    if order < 100 or not drawn.any():
        return float(np.linalg.eigvalsh(whitening @ drawn @ whitening.T).max(initial=0))
    ratio = LinearOperator(
        drawn.shape, lambda v: whitening @ (drawn @ (v @ whitening)), dtype=float
    )
    return float(eigsh(ratio, 1, which="LA", v0=generic(order), tol=1e-3)[0][0])


class SparseShares:
    """Each level of the largest factor has a ratio t, and so the share weight·t/(1 + t).

    That and each other coefficient's share is called its *claim*. All claims draw on one matrix.
    """

    def __init__(self, blocks: Blocks) -> None:
        problem, layout = blocks.squares.problem, blocks.problem.layout
        self._blocks, self._weights = blocks, blocks.squares.scale * blocks.squares.weights
        self._factor = int(np.diff(layout.starts)[: layout.n_factors].argmax())
        self._span, codes = layout.span(self._factor), problem.design.codes[self._factor]
        others = np.flatnonzero(layout.term_of != self._factor)
        self._within = within = Within(problem.design, self._weights, codes, others, blocks.noise)
        terms = layout.term_of[within.columns]
        #: The places of each other factor's levels among those columns.
        self._factors = [
            np.flatnonzero(terms == f) for f in np.unique(terms[terms < layout.n_factors])
        ]
        self._names = np.append(np.arange(layout.size)[self._span], within.columns)
        may_share = np.zeros(layout.size, dtype=np.bool_)
        for block in blocks.charged:
            may_share[blocks.members[block]] = blocks.terms[block] not in layout.parents
        self._count, self._may_share = len(within.totals), may_share[self._names]

    def find(self, importance: Vector, is_late: Callable[[], bool]) -> Vector:
        """The shares, which rise with each coefficient's `importance`."""
        within, count = self._within, self._count
        order = len(within.form)
        factor, kept, aliased = pivoted_cholesky(within.form, _ALIASED + 10 * within.noise * order)
        relation, block = np.zeros(order), np.ix_(kept, kept)
        relation[aliased] = generic(len(aliased))
        half = solve_lower(factor, within.form[kept] @ relation)
        relation[kept] = -solve_lower(factor, half, transposed=True)
        is_open = self._may_share & self._unaliased(relation)
        most = np.append(np.full(count, _MOST_RATIO), np.full(order, _MOST_SHARE))
        claims, importance = is_open.astype(np.float64), importance[self._names] * is_open
        whitening = inverse_factor(form := within.form[block])
        for step in range(_STEPS + 1):
            top = _largest_ratio(drawn := self._drawn(claims)[block], whitening)
            claims = np.minimum(claims * (_FILL / max(top, 1e-9)), most)
            if step == _STEPS or not top > 1e-9 or is_late():
                break
            # Prices rise steeply in the directions that are nearly used up.
            axes = np.zeros((order, len(kept)))
            axes[kept] = inverse_factor(form - 0.97 / top * drawn).T
            costs, gains = claims * self._prices(claims, axes) + 1e-300, importance / (1 + claims)
            claims *= (gains / costs * (costs.sum() / (gains.sum() or 1))).clip(0.1, 10) ** 0.5
        self._confirm(claims)
        shares = np.zeros(len(self._blocks.weights))
        ratios = claims[:count]
        shares[self._span] = within.totals * ratios / (1 + ratios)
        shares[within.columns] = claims[count:] * within.scales**2
        return shares

    def _unaliased(self, relation: Vector) -> Mask:
        """In each factor, the heaviest set of levels that no aliased move tells apart."""
        within, count = self._within, self._count
        moves = np.append(within.means @ relation, relation / within.scales)
        weights = np.append(within.totals, within.scales**2)
        is_open = np.append(np.zeros(count, dtype=np.bool_), np.abs(relation) < 1e-6)
        for own in [np.arange(count), *(count + own for own in self._factors)]:
            own = own[np.argsort(moves[own])]
            lighter = np.minimum(weights[own[1:]], weights[own[:-1]])
            classes = np.append(0, np.cumsum(np.diff(moves[own]) * np.sqrt(lighter) > 1e-6))
            is_open[own] = classes == np.bincount(classes, weights[own]).argmax()
            is_open[own] &= is_open[own].sum() > 1
        return is_open

    def _drawn(self, claims: Vector) -> Matrix:
        """What the claims take from the curvature within the largest factor's levels."""
        within, own = self._within, claims[self._count :]
        drawn = within.between(claims[: self._count] * within.totals) + np.diag(own)
        for places in self._factors:
            pulls = own[places] * within.scales[places]
            total = float(pulls @ within.scales[places]) or 1.0
            drawn[np.ix_(places, places)] -= np.outer(pulls, pulls / total)
        return drawn

    def _prices(self, claims: Vector, axes: Matrix) -> Vector:
        """The slope of trace(axesᵀ·drawn·axes) in each claim."""
        within, own = self._within, claims[self._count :]
        weights, rows = claims[: self._count] * within.totals, _CHUNK // max(axes.shape[1], 1)
        middle = (weights @ within.means) @ axes / (weights.sum() or 1)
        lengths = [
            ((within.means[first : first + rows] @ axes - middle) ** 2).sum(axis=1)
            for first in range(0, self._count, rows)
        ]
        for places in self._factors:
            pulls, scales = own[places] * within.scales[places], within.scales[places]
            axes[places] -= np.outer(scales, pulls @ axes[places] / (float(pulls @ scales) or 1))
        return np.append(np.concatenate(lengths) * within.totals, (axes**2).sum(axis=1))

    def _confirm(self, claims: Vector) -> None:
        """The bound rests on this alone: what is left of the curvature is positive definite.

        It is measured from a reference level in each factor, and without the columns that have no
        share and depend exactly on others that have none.
        """
        within, has_share = self._within, claims[self._count :] > 0
        is_kept = np.ones(len(has_share), dtype=np.bool_)
        for own in self._factors:
            is_kept[own[np.lexsort((within.scales[own], has_share[own]))[-1]]] = False
        is_alone = claims[: self._count] == 0
        groups: Indices = (np.cumsum(is_alone) * is_alone)[within.groups]
        rest = np.flatnonzero(is_kept & ~has_share)
        plain = Within(within.design, self._weights, groups, within.columns[rest], within.noise)
        is_kept[rest[plain.reduced.dependent]] = False
        left = (within.form - self._drawn(claims))[is_kept][:, is_kept]
        margin = 8 * within.noise * (1 + claims.max()) * len(self._blocks.members)
        if len(left) and lapack.dpotrf(left - margin * np.eye(len(left)))[1]:
            raise IllConditionedError
