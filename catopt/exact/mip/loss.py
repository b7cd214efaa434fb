"""The mean squared error as a sum of squares of few terms, which is the form solvers take."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse

from catopt.errors import InputError
from catopt.model.families import Vector
from catopt.model.problem import Problem

# Solvers' tolerances are absolute. They see the objective scaled so that upper − lam·q is this.
OBJECTIVE_SIZE = 100.0
# Up to here, factorising the Gram matrix, which cannot be interrupted, takes under a second.
MAX_FACTORISED = 1_500
MAX_NONZEROS = 3_000_000
# A column with less than this fraction of its variance left by the others counts as aliased.
_PIVOT = 1e-9
_EPSILON = float(np.finfo(np.float64).eps)


@dataclass(frozen=True, eq=False)
class Ellipsoid:
    """Up to a shift of each factor, β = centre + axes·residual + null·β[aliased].

    A level in `aliased` stands for its difference from its factor's reference level.
    """

    centre: Vector
    axes: NDArray[np.float64]
    aliased: NDArray[np.intp]
    null: NDArray[np.float64]
    slope: Vector  # the loss's gradient along each null direction: zero if the alias is exact


@dataclass(frozen=True, eq=False)
class Loss:
    """‖matrix·β + intercept·α − target‖² + constant, at the best α, to within `rounding`."""

    matrix: sparse.csr_array
    target: Vector
    spreads: Vector  # the change in the fit per unit of each coefficient: `stiffness` for a level
    constant: float = 0.0
    rounding: float = 0.0
    intercept: Vector | None = None  # None if it is minimised out
    ellipsoid: Ellipsoid | None = None
    stiffness: float = 1.0  # the loss bends like the square of this times the predictor

    def residual(self, beta: Vector) -> tuple[Vector, float]:
        """The terms that are squared, and α."""
        residual = self.matrix @ beta - self.target
        if self.intercept is None:
            return residual, 0.0
        shift = -float(self.intercept @ residual)
        return residual + shift * self.intercept, shift

    def near(self, beta: Vector, net: float) -> "Loss":
        """The loss, scaled for a search around `beta`. Squares bend alike everywhere."""
        return self

    def unseen(self, reach: Vector, net: float) -> float:
        """What a solver may fail to gain within ±`reach`, on slopes too slight for it."""
        return 0.0


def reference_levels(problem: Problem) -> NDArray[np.int64]:
    """The flat position of each factor's baseline, or else of its commonest level."""
    layout = problem.layout
    commonest = [layout.level_weights[layout.span(f)].argmax() for f in range(layout.n_factors)]
    within = np.where(layout.pinned >= 0, layout.pinned, np.array(commonest, dtype=np.int64))
    return layout.starts[: layout.n_factors] + within


def column_spreads(problem: Problem) -> Vector:
    deviations = np.sqrt(problem.design.numeric**2 @ problem.weights)
    return np.append(np.ones(problem.layout.n_levels), deviations)


def design_matrix(problem: Problem, scales: Vector) -> sparse.csr_array:
    """With the numeric columns centred, and each row times its scale."""
    layout, design = problem.layout, problem.design
    columns = np.tile(layout.starts[:-1], (problem.n_rows, 1))
    columns[:, : layout.n_factors] += design.codes.T
    values = np.vstack([np.ones(design.codes.shape), design.numeric]).T * scales[:, None]
    starts = layout.n_terms * np.arange(problem.n_rows + 1)
    shape = (problem.n_rows, layout.size)
    return sparse.csr_array((values.ravel(), columns.ravel(), starts), shape)


def is_nearly_singular(columns: NDArray[np.float64]) -> bool:
    """A solver would miss a gain along an unbounded direction as flat as this."""
    singular = linalg.svdvals(columns)
    return bool(np.any((singular > 1e-12) & (singular**2 < _PIVOT)))


def describe_loss(problem: Problem) -> Loss:
    """One term per independent column if there are fewer of those than rows, else one per row."""
    layout, spreads = problem.layout, column_spreads(problem)
    if layout.size <= MAX_FACTORISED and layout.size - layout.n_factors < 2 * problem.n_rows:
        return _from_moments(problem, spreads)
    nonzeros = problem.n_rows * layout.n_terms
    if nonzeros > MAX_NONZEROS:
        raise InputError(
            f"the MIP's loss needs the Gram matrix of {layout.size:,} coefficients, where the "
            f"limit is {MAX_FACTORISED:,}, or {nonzeros:,} entries of the table, where it is "
            f"{MAX_NONZEROS:,}: use method='branch'"
        )
    roots = np.sqrt(problem.weights)
    matrix = design_matrix(problem, roots)
    free = np.flatnonzero(~layout.counted & (spreads > 0))
    if len(free) * problem.n_rows > MAX_NONZEROS:
        free = free[free >= layout.n_levels]
    columns = np.column_stack([roots, matrix[:, free].toarray() / spreads[free]])
    rounding = np.inf if is_nearly_singular(columns) else 0.0
    return Loss(matrix, roots * problem.target[0], spreads, 0.0, rounding, roots)


def _from_moments(problem: Problem, spreads: Vector) -> Loss:
    """A pivoted Cholesky factor of the Gram matrix, on contrasts with the reference levels."""
    layout, (gram, cross, total) = problem.layout, problem.moments
    references = reference_levels(problem)
    free = np.setdiff1d(np.flatnonzero((spreads > 0) & (gram.diagonal() > 0)), references)
    norms = np.sqrt(gram.diagonal()[free])
    factor, order, rank = np.zeros((0, 0)), np.zeros(0, dtype=np.intp), 0
    if len(free):
        correlations = gram[np.ix_(free, free)] / np.outer(norms, norms)
        factor, order, rank, _ = linalg.lapack.dpstrf(correlations, tol=_PIVOT)
    free, norms, factor = free[order - 1], norms[order - 1], np.triu(factor[:rank])
    kept, aliased = free[:rank], free[rank:]
    inverse = linalg.lapack.dtrtri(factor[:, :rank])[0] if rank else np.zeros((0, 0))
    target = inverse.T @ (cross[kept] / norms[:rank])
    centre, mixing = inverse @ target, inverse @ factor[:, rank:]

    # What the arithmetic can be out by, in the loss near its minimum and in an exact alias.
    precision = 8 * _EPSILON * (len(free) + np.sqrt(problem.n_rows))
    rounding = precision * (total + float(centre @ centre))
    slope = np.abs(cross[aliased] / norms[rank:] - target @ factor[:, rank:])
    slope[slope <= precision * np.sqrt(total) * (1 + np.abs(mixing).sum(axis=0))] = 0
    mixing[np.abs(mixing) < 1e-11] = 0

    matrix = np.zeros((rank, layout.size))
    matrix[:, free] = factor * norms
    for term, reference in enumerate(references):
        matrix[:, reference] = -matrix[:, layout.span(term)].sum(axis=1)
    matrix[np.abs(matrix) < 64 * _EPSILON * np.sqrt(np.abs(gram.diagonal()))] = 0

    def spread_out(rows: NDArray[np.float64]) -> NDArray[np.float64]:
        flat = np.zeros((layout.size, rows.shape[1]))
        flat[kept] = rows / norms[:rank, None]
        return flat

    null = spread_out(-mixing * norms[rank:])
    null[aliased, np.arange(len(aliased))] = 1
    ellipsoid = Ellipsoid(
        spread_out(centre[:, None])[:, 0],
        spread_out(inverse),
        aliased,
        null,
        2 * slope * norms[rank:],
    )
    constant = total - float(target @ target)
    return Loss(sparse.csr_array(matrix), target, spreads, constant, rounding, None, ellipsoid)
