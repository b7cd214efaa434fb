"""Shares of the curvature: d ≥ 0, one per block, such that form − diag(d) is positive semidefinite.

The form is scaled so that each block's own variance is the identity.
"""

import time

import numpy as np
from scipy.linalg import lapack

from catopt.exact.bounds.elimination import Indices, Matrix, pivoted_cholesky, solve_lower
from catopt.model.families import Vector

_ALIASED = 1e-7


def seconds_to_factor(size: int) -> float:
    """A cautious guess at one Cholesky factorisation, which cannot be interrupted."""
    return size**3 * 4e-11


def aliased_blocks(form: Matrix, owners: Indices, slack: float) -> Indices:
    """The blocks that take part in a linear dependence. They can have no share."""
    factor, kept, dropped = pivoted_cholesky(form, _ALIASED + 10 * slack)
    if not len(dropped):
        return dropped
    relation = solve_lower(factor, solve_lower(factor, form[kept][:, dropped]), transposed=True)
    return np.union1d(owners[dropped], owners[kept[np.abs(relation).max(axis=1) > 1e-4]])


def _factor(form: Matrix, diagonal: Vector) -> Matrix | None:
    shifted = form.copy()
    shifted.ravel()[:: len(form) + 1] -= diagonal
    factor, failed = lapack.dpotrf(shifted.T, lower=1, overwrite_a=1)
    return None if failed else factor


class Shares:
    """`values` are always confirmed by a Cholesky factorisation, with `slack` to spare."""

    def __init__(self, form: Matrix, owners: Indices, slack: float, guess: Vector | None) -> None:
        self._form, self._owners, self._slack = form, owners, slack
        self._starts = np.flatnonzero(np.diff(owners, prepend=-1))
        self.values = np.zeros(len(self._starts))
        if guess is not None and guess.min() > 0 and self._accept(0.98 * guess):
            return
        if not self._accept(self.values):
            return
        # Inverse iteration approaches the least eigenvalue from above, so back off until it fits.
        vector, least = np.cos(np.arange(len(form)) ** 2.0), 1.0
        for _ in range(12):
            vector = lapack.dpotrs(self._cholesky, vector / np.linalg.norm(vector), lower=1)[0]
            least = min(1.0, 1 / float(np.linalg.norm(vector)))
        for shrink in (0.93, 0.8, 0.6, 0.3, 0.1, 1e-2, 1e-4):
            if self._accept(np.full(len(self.values), shrink * least)):
                return

    def _accept(self, values: Vector) -> bool:
        factor = _factor(self._form, values[self._owners] + self._slack)
        if factor is not None:
            self.values, self._cholesky = values, factor
        return factor is not None

    def improve(self, importance: Vector, steps: int, deadline: float) -> None:
        """Newton steps on Σ importance·log d + barrier·log det(form − diag(d))."""
        importance = importance / importance.mean()
        final = 0.01 * len(self.values) / len(self._form)
        barrier = final * (30 if steps > 8 else 1)
        for _ in range(steps):
            if time.monotonic() + 8 * seconds_to_factor(len(self._form)) > deadline:
                return
            inverse = np.tril(lapack.dpotri(self._cholesky, lower=1)[0])
            traces = np.add.reduceat(inverse.diagonal(), self._starts)
            squares = np.add.reduceat(np.add.reduceat(inverse**2, self._starts, 1), self._starts)
            squares += squares.T
            squares -= np.diag(np.add.reduceat(inverse.diagonal() ** 2, self._starts))
            # In relative changes of the shares, which keeps the system well scaled.
            slope = importance - barrier * traces * self.values
            bend = np.diag(importance) + barrier * squares * np.outer(self.values, self.values)
            direction = np.linalg.solve(bend, slope)
            promised = float(slope @ direction)
            if promised > 1e-3 * len(self.values):
                self._line_search(direction, importance, barrier, deadline)
            elif barrier == final:
                return
            if promised < 0.03 * len(self.values):
                barrier = max(final, barrier / 6)

    def _line_search(
        self, direction: Vector, importance: Vector, barrier: float, deadline: float
    ) -> None:
        def merit(values: Vector, factor: Matrix) -> float:
            return float(
                importance @ np.log(values) + 2 * barrier * np.log(factor.diagonal()).sum()
            )

        before, length = merit(self.values, self._cholesky), 1 / max(1, -2 * direction.min())
        for _ in range(12):
            if time.monotonic() > deadline:
                return
            values = self.values * (1 + length * direction)
            # A step to the very edge would leave the next ones no room, so a longer one must fit.
            beyond = self.values * (1 + 1.3 * length * direction)
            if _factor(self._form, beyond[self._owners] + self._slack) is not None:
                factor = _factor(self._form, values[self._owners] + self._slack)
                if factor is not None and merit(values, factor) > before:
                    self.values, self._cholesky = values, factor
                    return
            length *= 0.5
