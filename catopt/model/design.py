"""Products with the design matrix, computed from the codes without forming it."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from catopt.data.schema import Encoded
from catopt.errors import InputError
from catopt.kernels import rows
from catopt.kernels.gram import centred_gram
from catopt.model.families import Vector

# 15,000² doubles are 1.8 GB, and the bounds need a few such matrices at once.
MAX_GRAM_COLUMNS = 15_000
# With more numeric columns, one matrix product is many times faster than a pass for each.
_FEW_NUMERIC = 100


class Moments(NamedTuple):
    """With the intercept minimised out, the mean squared error is βᵀ·gram·β − 2·crossᵀβ + total."""

    gram: NDArray[np.float64]
    cross: Vector
    total: float


def centre(values: NDArray[np.float64], weights: Vector) -> tuple[NDArray[np.float64], Vector]:
    """The values less their weighted mean along the last axis, and that mean."""
    # Subtracting one of the values first makes a constant column exactly zero. The heaviest row
    # cannot be far from the mean, whereas a light outlier would take all the others' digits.
    anchor = values[..., weights.argmax()]
    centred = np.ascontiguousarray(values - anchor[..., None])
    remainder = centred @ weights
    centred -= remainder[..., None]
    return centred, anchor + remainder


@dataclass(frozen=True, eq=False)
class Design:
    """One-hot factors, then numeric columns. Those are held centred, to keep their precision."""

    codes: NDArray[np.int32]
    starts: NDArray[np.int64]
    numeric: NDArray[np.float64]
    centres: Vector  # what was subtracted from each numeric column

    @classmethod
    def centred(cls, data: Encoded, starts: NDArray[np.int64], weights: Vector) -> "Design":
        return cls(data.codes, starts, *centre(data.numeric, weights))

    @cached_property
    def n_levels(self) -> int:
        return int(self.starts[len(self.codes)])

    def shift(self, beta: Vector) -> float:
        """What centring the numeric columns added to the intercept."""
        return float(self.centres @ beta[self.n_levels :]) if len(self.centres) else 0.0

    def part(self, terms: NDArray[np.intp]) -> "Design":
        """The design of some terms, given in rising order."""
        n_factors = len(self.codes)
        columns = terms[terms >= n_factors] - n_factors
        starts = np.cumsum([0, *np.diff(self.starts)[terms]], dtype=np.int64)
        codes = self.codes[terms[terms < n_factors]]
        return Design(codes, starts, self.numeric[columns], self.centres[columns])

    def times(self, beta: Vector) -> Vector:
        """X·β, with the numeric columns centred."""
        total = beta[self.n_levels :] @ self.numeric
        rows.add_effects(self.codes, self.starts, beta, total)
        return total

    def transposed_times(self, values: Vector) -> Vector:
        """Xᵀ·values, with the numeric columns centred."""
        sums = np.zeros(self.starts[-1])
        rows.level_sums(self.codes, self.starts, values, sums)
        sums[self.n_levels :] = self.numeric @ values
        return sums

    def squared_error(self, weights: Vector, target: Vector, beta: Vector) -> float:
        """The mean squared error, at the best intercept."""
        return rows.squared_error(self.codes, self.starts, self.numeric, weights, target, beta)

    def squares(self, weights: Vector) -> Vector:
        """Each column's weighted sum of squares."""
        sums = self.transposed_times(weights)
        sums[self.n_levels :] = np.einsum("ij,ij,j->i", self.numeric, self.numeric, weights)
        return sums

    def quadratic_forms(self, matrix: NDArray[np.float64]) -> Vector:
        """xᵀ·matrix·x for each row x, given a symmetric matrix."""
        total = np.zeros(self.codes.shape[1])
        rows.add_pair_effects(self.codes, self.starts, matrix, total)
        for column, values in enumerate(self.numeric, self.n_levels):
            own = matrix[column].copy()
            own[: self.n_levels] *= 2
            total += values * self.times(own)
        return total

    def gram(self, weights: Vector, sums: Vector | None = None) -> NDArray[np.float64]:
        """XᵀWX after centring every column by its weighted mean. `sums` is Xᵀ·weights."""
        size = int(self.starts[-1])
        if size > MAX_GRAM_COLUMNS:
            raise InputError(
                f"this needs the Gram matrix of {size:,} coefficients ({8e-9 * size**2:.1f} GB), "
                f"and the limit is {MAX_GRAM_COLUMNS:,}: pool rare levels, or use another method"
            )
        if sums is None:
            sums = self.transposed_times(weights)
        gram, total = np.zeros((size, size)), float(weights.sum())
        if len(self.numeric) <= _FEW_NUMERIC:
            centred_gram(self.codes, self.starts, self.numeric, weights, sums, total, gram)
            return gram
        first, factors = self.n_levels, self.part(np.arange(len(self.codes)))
        gram[:first, :first] = factors.gram(weights, sums[:first])
        roots, scaled = np.sqrt(weights), self.numeric - sums[first:, None] / total
        scaled *= roots
        gram[first:, first:] = scaled @ scaled.T
        gram[first:, :first] = [factors.transposed_times(roots * own) for own in scaled]
        gram[:first, first:] = gram[first:, :first].T
        return gram

    def seconds_for_gram(self) -> float:
        """A cautious guess at the products of the numeric columns, which cannot be interrupted."""
        return 4e-11 * self.numeric.size * len(self.numeric)
