"""Some columns' Gram matrix within groups of rows, such as the levels of the largest factor.

The groups' own block is diagonal, so eliminating it takes time linear in their number.
"""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from catopt.exact.bounds.aliasing import confirm_dependence, vanishes
from catopt.exact.bounds.block_problem import WEIGHTLESS
from catopt.exact.bounds.elimination import (
    Eliminated,
    IllConditionedError,
    Indices,
    Matrix,
    add_up,
    eliminate,
    solve_lower,
)
from catopt.model.design import Design
from catopt.model.families import Vector

# Below this, the fit's own rounding is more than the verifier allows in the slopes' balance.
_LEAST_PIVOT = 1e-4


class Within:
    """The `columns` are places among all coefficients. Each is scaled to unit weight."""

    def __init__(
        self,
        design: Design,
        weights: Vector,
        groups: NDArray[np.integer],
        columns: Indices,
        noise: float,
    ) -> None:
        self.design, self.weights, self.groups, self.noise = design, weights, groups, noise
        self.totals = add_up(groups, weights)
        self._per_total = 1 / np.where(self.totals > 0, self.totals, 1)
        squares = design.squares(weights)[columns] if len(columns) else np.zeros(0)
        self.columns, self.scales = columns[squares > 0], np.sqrt(squares[squares > 0])
        terms = np.unique(design.starts.searchsorted(self.columns, "right") - 1)
        spans = [np.arange(design.starts[term], design.starts[term + 1]) for term in terms]
        places = np.concatenate([np.arange(0), *spans]).searchsorted(self.columns)
        #: Each group's mean of each column.
        self.means = sparse.csr_array((len(self.totals), 0))
        self.form: Matrix = np.zeros((0, 0))
        if len(terms):
            part = design.part(terms)
            self.means = self._sums(part)[:, places].multiply(self._per_total[:, None])
            self.means = self.means.multiply(1 / self.scales).tocsr()
            self.form = part.gram(weights)[places][:, places] / self.scales / self.scales[:, None]
            self.form -= self.between(self.totals)

    def _sums(self, part: Design) -> sparse.csr_array:
        count = len(self.totals)
        tables = [
            sparse.csr_array((self.weights, (self.groups, codes)), (count, size))
            for codes, size in zip(part.codes, np.diff(part.starts), strict=False)
        ]
        numeric = [add_up(self.groups, self.weights * values) for values in part.numeric]
        return sparse.hstack([*tables, sparse.csr_array(np.reshape(numeric, (-1, count)).T)], "csr")

    def between(self, weights: Vector) -> Matrix:
        """The sums of squares and products of the groups' means, under these weights."""
        means, sums = self.means, weights @ self.means
        if means.nnz > 0.1 * np.prod(means.shape):
            means = means.toarray()
            squares = means.T @ (means * weights[:, None])
        else:
            squares = (means.T @ means.multiply(weights[:, None])).toarray()
        return squares - np.outer(sums, sums / (weights.sum() or 1))

    def group_means(self, weighted: Vector) -> Vector:
        """For each row, from values that are already times their weights."""
        return (add_up(self.groups, weighted) * self._per_total)[self.groups]

    def _beta(self, values: Vector) -> Vector:
        beta = np.zeros(self.design.starts[-1])
        beta[self.columns] = values / self.scales
        return beta

    def times(self, values: Vector) -> Vector:
        """The combination of the columns, less its mean in each group."""
        fitted = self.design.times(self._beta(values))
        for _ in range(2):
            fitted -= self.group_means(self.weights * fitted)
        return fitted

    def transposed_times(self, weighted: Vector) -> Vector:
        return self.design.transposed_times(weighted)[self.columns] / self.scales

    @cached_property
    def reduced(self) -> Eliminated:
        """Its `dependent` columns are confirmed on the rows, and so add nothing to the others."""
        count, design = len(self.columns), self.design
        reduced = eliminate(self.form, np.arange(count), np.arange(0), self.noise)
        sizes = np.append(np.zeros(design.n_levels), np.abs(design.centres))
        sizes[self.columns] += self.scales / np.sqrt(total := self.totals.sum())

        def on_rows(relation: Vector) -> tuple[bool, Vector]:
            fitted, beta = self.times(relation), self._beta(relation)
            is_exact = vanishes(design, self.weights / total, beta, fitted, sizes)
            return is_exact, self.transposed_times(self.weights * fitted)

        if len(reduced.dependent):
            if self.weights[self.weights > 0].min() < WEIGHTLESS * total:
                raise IllConditionedError
            confirm_dependence(reduced, count, on_rows)
        return reduced

    def fit(self, weighted: Vector) -> Vector:
        """The least-squares fit, by the groups and the columns, of `weighted` / weights."""
        fitted = self.group_means(weighted)
        if len(self.columns):
            factor, own, values = self.reduced.factor, self.reduced.independent, 0 * self.scales
            if factor.diagonal().min(initial=1) < _LEAST_PIVOT:
                raise IllConditionedError
            pull = self.transposed_times(weighted - self.weights * fitted)
            values[own] = solve_lower(factor, solve_lower(factor, pull[own]), transposed=True)
            fitted += self.times(values)
        return fitted
