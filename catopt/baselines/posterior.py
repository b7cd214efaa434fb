"""Gibbs draws of a linear or logistic model's coefficients, under independent normal priors."""

import numpy as np
from scipy import sparse
from scipy.linalg import cholesky, solve_triangular

from catopt.baselines.fit import design_matrix
from catopt.errors import InputError
from catopt.heuristics.tuning.aggregation import count_observations
from catopt.model.families import Vector
from catopt.model.problem import Problem

MAX_COEFFICIENTS = 2000  # each draw factorises a dense matrix
# The vague prior's standard deviation, in those of the response or in log odds. It is finite so
# that aliased and separated levels have a posterior.
VAGUE = 10.0
_LEAST_NOISE = 1e-8  # of the response's variance, for models that can fit every row
_SERIES_TERMS = 10


class Posterior:
    """A chain of draws. Each factor's first level is held at zero.

    The Gaussian noise has Jeffreys' prior. Logistic rows become Gaussian ones through Polson, Scott
    and Windle's Pólya-gamma variables.
    """

    def __init__(self, problem: Problem, rng: np.random.Generator) -> None:
        family, layout = problem.family, problem.layout
        if not (family.is_least_squares or family.is_probability):
            raise InputError("Bayesian effect fusion takes the Gaussian and binomial families")
        if layout.size > MAX_COEFFICIENTS:
            raise InputError(
                f"Bayesian effect fusion takes at most {MAX_COEFFICIENTS:,} coefficients, "
                f"not {layout.size:,}"
            )
        self.rng, self.size, self.is_linear = rng, layout.size, family.is_least_squares
        self.free = np.delete(np.arange(layout.size), layout.starts[: layout.n_factors])
        self.weights = problem.weights * count_observations(problem) / problem.weights.sum()
        self.units = layout.standard_scales[self.free]
        columns = design_matrix(problem)[:, self.free].multiply(1 / self.units)
        self.matrix = sparse.hstack([columns, np.ones((problem.n_rows, 1))], format="csr")
        self.transposed = self.matrix.T.tocsr()
        self.offset = problem.with_offset(np.zeros(problem.n_rows))
        if self.is_linear:
            y = problem.y - self.offset
            self.y = y - np.average(y, weights=self.weights)
            self.scale = float(np.average(self.y**2, weights=self.weights) ** 0.5 * (np.ptp(y) > 0))
            self.gram, self.sums = (
                self._gram(self.weights),
                self.transposed @ (self.weights * self.y),
            )
        else:
            self.y, self.scale = problem.y, 1.0
        self.eta = np.zeros(problem.n_rows)

    def draw(self, means: Vector | None = None, variances: Vector | None = None) -> Vector:
        """The next coefficients, given the levels' prior. By default that is vague too."""
        precision = np.full(len(self.free) + 1, (VAGUE * self.scale) ** -2)
        pull = np.zeros_like(precision)
        if means is not None and variances is not None:
            levels = self.free[self.free < len(means)]
            precision[: len(levels)] = 1 / variances[levels]
            pull[: len(levels)] = means[levels] / variances[levels]
        information, sums = self._draw_likelihood()
        information[np.diag_indices_from(information)] += precision
        root = cholesky(information, lower=True, overwrite_a=True, check_finite=False)
        half = solve_triangular(root, sums + pull, lower=True, check_finite=False)
        half += self.rng.standard_normal(len(half))
        drawn = solve_triangular(root, half, lower=True, trans="T", check_finite=False)
        self.eta = self.matrix @ drawn
        beta = np.zeros(self.size)
        beta[self.free] = drawn[:-1] / self.units
        return beta

    def _draw_likelihood(self) -> tuple[Vector, Vector]:
        """The log-likelihood's quadratic and linear terms, given new noise or latent variables."""
        if self.is_linear:
            squares = self.weights @ (self.y - self.eta) ** 2
            noise = squares / self.rng.chisquare(self.weights.sum())
            noise = max(noise, _LEAST_NOISE * self.scale**2)
            return self.gram / noise, self.sums / noise
        latent = polya_gamma(self.weights, self.eta + self.offset, self.rng)
        working = self.weights * (self.y - 0.5) - latent * self.offset
        return self._gram(latent), self.transposed @ working

    def _gram(self, weights: Vector) -> Vector:
        scaled = self.transposed.copy()
        scaled.data *= weights[scaled.indices]
        return (scaled @ self.matrix).toarray()


def polya_gamma(shape: Vector, tilt: Vector, rng: np.random.Generator) -> Vector:
    """Draws of PG(shape, tilt): the start of its series of gammas, and the mean of the rest."""
    terms = np.arange(_SERIES_TERMS)[:, None] + 0.5
    scales = 1 / (2 * (np.pi * terms) ** 2 + tilt**2 / 2)
    half = np.maximum(np.abs(tilt), 1e-8) / 2
    rest = np.tanh(half) / (4 * half) - scales.sum(axis=0)
    return (rng.standard_gamma(shape, scales.shape) * scales).sum(axis=0) + shape * rest
