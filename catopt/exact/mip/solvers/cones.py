"""A program's cones in the two forms that solvers take: on single columns, or as tangents."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from catopt.exact.mip.solvers.curves import Array, Indices
from catopt.exact.mip.solvers.program import Program
from catopt.exact.mip.solvers.special import Cone

# A steeper tangent would have coefficients too far apart for a solver.
_STEEPEST = 300.0


def _lines(program: Program) -> tuple[sparse.csr_array, Array, Indices]:
    """Every cone's r, u and v in turn: their matrix, their offsets, and where each cone ends."""
    cones = program.of_kind(Cone)
    counts = [len(cone.offsets) for cone in cones]
    widths = np.repeat([len(cone.columns) for cone in cones], counts)
    columns = np.concatenate([np.tile(cone.columns, len(cone.offsets)) for cone in cones])
    values = np.concatenate([cone.matrix.ravel() for cone in cones])
    shape = sum(counts), len(program.cost)
    matrix = sparse.csr_array((values, columns, np.append(0, np.cumsum(widths))), shape)
    matrix.eliminate_zeros()
    return matrix, np.concatenate([cone.offsets for cone in cones]), np.cumsum(counts)


class PlainCone(NamedTuple):
    """Σ weights·x[columns]² ≤ the product of x[sides], of which there are one or two."""

    columns: list[int]
    weights: list[float]
    sides: list[int]


def on_columns(
    program: Program, start: Array | None
) -> tuple[Program, Array | None, list[PlainCone]]:
    """With a column for each line that is not one already, since solvers know only that form."""
    if not program.of_kind(Cone):
        return program, start, []
    matrix, offsets, ends = _lines(program)
    is_side = np.isin(np.arange(len(offsets)), [ends - 2, ends - 1])
    counts, firsts = np.diff(matrix.indptr), matrix.indptr[:-1].clip(max=matrix.nnz - 1)
    columns, factors = matrix.indices[firsts].astype(np.intp), matrix.data[firsts]
    is_single = (counts == 1) & (offsets == 0)
    is_single &= ~is_side | ((factors > 0) & (program.lower[columns] >= 0))
    is_constant = np.isin(np.arange(len(offsets)), ends - 1) & (counts == 0) & (offsets > 0)
    new = np.flatnonzero(~(is_single | is_constant))
    columns[new], factors[new] = len(program.cost) + np.arange(len(new)), 1
    factors[is_constant] = offsets[is_constant]
    rows = sparse.hstack([-matrix[new], sparse.identity(len(new))], "csr")
    wider = program.with_columns(np.zeros(len(new)), np.where(is_side[new], 0, -np.inf))
    cones = [
        PlainCone(
            columns[first : end - 2].tolist(),
            (factors[first : end - 2] ** 2 / factors[end - 2 : end].prod()).tolist(),
            columns[end - 2 : end - is_constant[end - 1]].tolist(),
        )
        for first, end in zip(np.append(0, ends[:-1]), ends, strict=True)
    ]
    if start is not None:
        start = np.append(start, (matrix @ start + offsets)[new])
    return wider.with_matrix(rows, offsets[new], offsets[new]), start, cones


class ConeTangents:
    """Each rₖ gets a height hₖ, with Σ hₖ ≤ u. Then rₖ² ≤ hₖ·v, if 2t·rₖ ≤ hₖ + t²·v for every t.

    Cut one by one, the terms need far fewer tangents than their sum would. The heights are the
    columns from `first` on.
    """

    def __init__(self, program: Program, first: int) -> None:
        matrix, offsets, ends = _lines(program)
        terms = np.setdiff1d(np.arange(len(offsets)), [ends - 2, ends - 1])
        self._owners, self._first, self.count = ends.searchsorted(terms, "right"), first, len(terms)
        self._r, self._u, self._v = (
            (matrix[at], offsets[at]) for at in (terms, ends - 2, ends - 1)
        )
        self._touched = np.zeros((1, self.count))  # the lower bounds are the tangents at 0

    def _beside(self, matrix: sparse.csr_array, heights: sparse.csr_array) -> sparse.csr_array:
        between = sparse.csr_array((matrix.shape[0], self._first - matrix.shape[1]))
        return sparse.hstack([matrix, between, heights], "csr")

    def added_to(self, linear: Program) -> Program:
        """With the heights, and no tangent yet."""
        (u, u_offsets), (v, v_offsets) = self._u, self._v
        entries = -np.ones(self.count), (self._owners, np.arange(self.count))
        totals = sparse.csr_array(entries, (len(u_offsets), self.count))
        linear = linear.with_columns(np.zeros(self.count), np.zeros(self.count))
        return linear.with_matrix(self._beside(u, totals), -u_offsets).with_matrix(v, -v_offsets)

    def _at(self, x: Array) -> tuple[Array, Array, Array]:
        r, u, v = (m @ x[: m.shape[1]] + offsets for m, offsets in (self._r, self._u, self._v))
        return r, u[self._owners].clip(0), v[self._owners].clip(0)

    def heights(self, x: Array) -> Array:
        r, _, v = self._at(x)
        return r**2 / np.where(v > 0, v, np.inf)

    def slopes(self, x: Array) -> Array:
        """The t of the tangents at `x`, or at the nearest point of a cone that `x` is outside."""
        r, u, v = self._at(x)
        squares = np.bincount(self._owners, r**2)[self._owners]
        nearest = (np.sqrt(4 * squares + (u - v) ** 2) - u + v) / 2
        v = np.maximum(v, nearest)
        # Where both are rounding error, as under a binary at zero, any tangent touches.
        is_apex = (np.abs(r) < 1e-7) & (v < 1e-6)
        return np.where(is_apex, 0, r / np.maximum(v, 1e-300)).clip(-_STEEPEST, _STEEPEST)

    def touch(self, linear: Program, slopes: Array, least_gain: float) -> Program:
        """With the tangents at these t, except where one is close by."""
        new = np.flatnonzero(((self._touched - slopes) ** 2).min(axis=0) > least_gain)
        if not len(new):
            return linear
        self._touched = np.vstack([self._touched, self._touched[0]])
        self._touched[-1, new] = t = slopes[new]
        (r, r_offsets), (v, v_offsets), owners = self._r, self._v, self._owners[new]
        rows = sparse.diags(t**2) @ v[owners] - sparse.diags(2 * t) @ r[new]
        heights = sparse.identity(self.count, format="csr")[new]
        lower = 2 * t * r_offsets[new] - t**2 * v_offsets[owners]
        return linear.with_matrix(self._beside(rows, heights), lower)
