"""Moments with an intercept for each group of rows, such as the levels of the largest factor."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg import block_diag, lapack

from catopt.exact.verify.known import TOO_CURVED, InvalidProofError
from catopt.exact.verify.moments import Matrix, Moments, Variable
from catopt.exact.verify.objective import DesignMatrix
from catopt.model.families import Vector

Indices = NDArray[np.intp]
# Of a level's weight: its share, or in the largest factor its share over what that leaves.
_MOST_SHARE, _MOST_RATIO = 100, 2000


class Absorbed(Moments):
    """The Gram matrix of some `columns`, after each row's group has taken its mean."""

    def __init__(self, data: DesignMatrix, groups: Indices, columns: Indices) -> None:
        super().__init__(data)
        self._groups, self._columns = groups, columns
        self._variables: list[Variable] = [(column,) for column in columns.tolist()]
        self.totals = np.bincount(groups, data.weights).astype(np.float64)

    def centred(self, values: Vector) -> Vector:
        for _ in range(2):  # the second takes out the rounding of a large mean
            sums = np.bincount(self._groups, self.data.weights * values)
            values = values - (sums / np.where(self.totals > 0, self.totals, 1))[self._groups]
        return values

    @cached_property
    def _means(self) -> sparse.csr_array:
        count, groups = len(self._groups), self._groups
        portions = self.data.weights / np.where(self.totals > 0, self.totals, 1)[groups]
        rows = sparse.csc_array((portions, groups, np.arange(count + 1)), (len(self.totals), count))
        return (rows.tocsr() @ self.data.matrix)[:, self._columns]

    def between(self, weights: Vector) -> Matrix:
        """The covariance of the groups' means, times the sum of these weights."""
        means = self._means
        means = means.toarray() if means.nnz > 0.1 * np.prod(means.shape) else means
        squares, sums = means.T @ (sparse.diags_array(weights) @ means), weights @ means
        squares = squares.toarray() if sparse.issparse(squares) else squares
        return self.data.scale * (squares - np.outer(sums, sums / (weights.sum() or 1)))

    @cached_property
    def within(self) -> tuple[Matrix, Vector]:
        """The form, and the scales that give each column unit weight in it."""
        if not self._variables:
            return np.zeros((0, 0)), np.zeros(0)
        form, scales = self._form(self._variables, np.zeros(0))
        scales = scales[:-1]
        return form[:-1, :-1] - self.between(self.totals) / scales / scales[:, None], scales

    @cached_property
    def axes(self) -> Matrix:
        """They span all that the rows do not confirm to be flat."""
        form, scales = self.within
        return self._axes(self._variables, form - 2 * self.noise * np.eye(len(form)), scales)

    def fit(self, values: Vector) -> Vector:
        """Very nearly their least-squares fit by the groups and the columns."""
        data, left = self.data, self.centred(values)
        fitted, beta = values - left, np.zeros(len(data.beta))
        if self._variables:
            scales = self.within[1]
            pull = data.scale * ((data.weights * left) @ data.matrix)[self._columns] / scales
            beta[self._columns] = self.axes @ (pull @ self.axes) / scales
            fitted += self.centred(data.matrix @ beta)
        return fitted


def alone(codes: NDArray[np.integer], is_alone: NDArray[np.bool_]) -> Indices:
    """A group for each of these levels, and one for all other rows."""
    return (np.cumsum(is_alone) * is_alone)[codes]


def check_shares(data: DesignMatrix, shares: Vector) -> None:
    """The squared loss, less each factor's variance under its shares, must be convex."""
    spans = np.split(np.arange(len(shares)), data.starts[1:-1])[: len(data.codes)]
    largest = int(np.argmax([len(own) for own in spans]))
    weights, is_used = data.scale * data.squares, np.ones(len(shares), dtype=np.bool_)
    own = spans.pop(largest)
    ratios, is_used[own] = shares[own] / (weights[own] - shares[own]), False
    if not ((ratios >= 0) & (ratios < _MOST_RATIO)).all() or (shares > _MOST_SHARE * weights).any():
        raise InvalidProofError(TOO_CURVED)
    for levels in spans:  # a shift changes nothing, so hold a level with a share at zero
        is_used[max(levels.tolist(), key=lambda k: (shares[k] > 0, weights[k]))] = False
    gone, kept = np.flatnonzero(is_used & (shares == 0)), np.flatnonzero(is_used & (shares > 0))
    axes = Absorbed(data, alone(data.codes[largest], ratios == 0), gone).axes
    axes = block_diag(axes / np.linalg.norm(axes, axis=0), np.eye(len(kept)))
    if not axes.shape[1]:
        return
    columns = np.append(gone, kept)
    moments = Absorbed(data, data.codes[largest].astype(np.intp), columns)
    (form, scales), taken = moments.within, moments.between(ratios * moments.totals)
    taken += np.diag(shares[columns])
    for levels in spans:
        pulls = shares[columns] * np.isin(columns, levels)
        taken -= np.outer(pulls, pulls / (shares[levels].sum() or 1))
    left = axes.T @ (form - taken / scales / scales[:, None]) @ axes
    most = max(ratios.max(), (shares[kept] / weights[kept]).max(initial=0))
    margin = moments.noise * (1 + most) * len(data.blocks)
    if lapack.dpotrf(left - margin * np.eye(len(left)))[1]:
        raise InvalidProofError(TOO_CURVED)
