"""Weighted least squares in the form that the kernels take, with the intercept minimised out."""

import numpy as np

from catopt.kernels.quadratic import GramQuadratic, Quadratic, RowQuadratic
from catopt.model.design import Design
from catopt.model.families import Vector
from catopt.model.problem import Problem


def quadratic_from_rows(
    design: Design,
    weights: Vector,
    sums: Vector,
    weighted: Vector,
    loss: float,
    variances: Vector | None = None,
) -> Quadratic:
    """Σ weights·(target − Xβ)², given Xᵀ·weights and weights·(target less its weighted mean).

    `variances` are the numeric columns' weighted sums of squares about their means, if known.
    """
    total, starts, codes = float(weights.sum()), design.starts, design.codes
    means = sums[design.n_levels :] / total
    if variances is None:
        variances = (design.numeric - means[:, None]) ** 2 @ weights
    diagonal = np.concatenate([sums[: design.n_levels], variances])
    rows = codes, design.numeric, means, weights, weighted, bool(weights.min() == weights.max())
    return RowQuadratic(starts, len(codes), diagonal, total, loss, *rows)


def quadratic_from_gram(
    design: Design, sums: Vector, total: float, gram: Vector, cross: Vector, loss: float
) -> Quadratic:
    n_levels = design.n_levels
    diagonal = np.concatenate([sums[:n_levels], gram.diagonal()[n_levels:].clip(0)])
    return GramQuadratic(design.starts, len(design.codes), diagonal, total, loss, gram, cross)


def squared_loss(problem: Problem) -> Quadratic:
    sums = np.pad(problem.layout.level_weights, (0, len(problem.schema.numeric)))
    if problem.is_tall:
        return quadratic_from_gram(problem.design, sums, 1.0, *problem.moments)
    target = problem.target[0]
    weighted = problem.weights * target
    return quadratic_from_rows(
        problem.design, problem.weights, sums, weighted, float(weighted @ target)
    )
