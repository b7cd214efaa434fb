"""Minimises variables out of a quadratic form, and accounts for the rounding that this causes."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

Matrix = NDArray[np.float64]
Indices = NDArray[np.intp]


class IllConditionedError(ArithmeticError):
    """Columns are nearly, but not exactly, dependent: double precision cannot bound their fit."""


class Eliminated(NamedTuple):
    """At given other variables z, the eliminated ones are best at −`coefficients`·z."""

    schur: Matrix
    coefficients: Matrix
    factor: Matrix  # the Cholesky factor of the form on `independent`
    independent: Indices
    dependent: Indices  # held at zero, since to rounding the form cannot tell them from the others

    @property
    def growth(self) -> float:
        """How much an error in an entry of the form can be magnified in `schur`."""
        return float((1 + np.abs(self.coefficients[:, :-1]).sum(axis=0).max(initial=0)) ** 2)


def add_up(groups: NDArray[np.integer], values: NDArray[np.floating], count: int = 0) -> Matrix:
    """The sum of the values in each group."""
    return np.bincount(groups, values, count).astype(np.float64, copy=False)


def seconds_to_factor(size: int) -> float:
    """A cautious guess at one Cholesky factorisation, which cannot be interrupted."""
    return size**3 * 4e-11


def pivoted_cholesky(matrix: Matrix, tolerance: float) -> tuple[Matrix, Indices, Indices]:
    """(L, kept, dropped), where LLᵀ is the matrix on `kept` and the others depend on those."""
    if not len(matrix) or matrix.diagonal().max() <= tolerance:
        return np.zeros((0, 0)), np.arange(0), np.arange(len(matrix))
    factor, pivots, rank, _ = lapack.dpstrf(matrix, tol=tolerance, lower=1)
    return factor[:rank, :rank], pivots[:rank] - 1, pivots[rank:] - 1


def solve_lower(factor: Matrix, right: Matrix, transposed: bool = False) -> Matrix:
    if not right.size:
        return right
    return lapack.dtrtrs(factor, right, lower=1, trans=int(transposed))[0]


def inverse_factor(form: Matrix) -> Matrix:
    """L⁻¹, where LLᵀ is the form."""
    if not len(form):
        return form
    factor, failed = lapack.dpotrf(form, lower=1, clean=1)
    if failed:
        raise IllConditionedError
    return lapack.dtrtri(factor, lower=1)[0]


def eliminate(form: Matrix, gone: Indices, rest: Indices, noise: float) -> Eliminated:
    """Eliminate `gone` from a semidefinite form whose entries, at most one, are good to `noise`."""
    factor, kept, dropped = pivoted_cholesky(form[gone][:, gone], 8 * noise)
    others = np.concatenate([gone[dropped], rest])
    half = solve_lower(factor, form[gone[kept]][:, others])
    schur = form[others][:, others] - half.T @ half
    solved = solve_lower(factor, half, transposed=True)
    count = len(dropped)
    coefficients = np.zeros((len(gone), len(rest)))
    coefficients[kept] = solved[:, count:]
    return Eliminated(schur[count:, count:], coefficients, factor, gone[kept], gone[dropped])
