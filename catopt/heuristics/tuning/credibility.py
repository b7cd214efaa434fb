"""A ridge for each factor, estimated from the data as a mixed model's variances are.

If a factor's effects are drawn with variance τ, and the noise has variance φ, the best ridge is
φ/τ. Level k has the curvature Hₖ, and the sum zₖ of its residuals from the other terms. Its mean
residual zₖ/Hₖ then has the precision pₖ = Hₖ/(φ + τ·Hₖ), and τ maximises the restricted likelihood
of those means. A fit under the new ridges gives new residuals, and so on in turns.

Weights sum to one throughout, so φ and the ridges are in units of the mean deviance.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from catopt.heuristics.descent import PATH, Point
from catopt.heuristics.fitters import fitter_for
from catopt.heuristics.solve import scored
from catopt.heuristics.tuning.aggregation import find_aggregation
from catopt.model.families import Vector
from catopt.model.objective import coefficients_for
from catopt.model.penalties import L0Fusion
from catopt.model.penalties.grids import loss_scale
from catopt.model.problem import Problem
from catopt.model.solution import Solution

MAX_TURNS, SCORING_STEPS = 12, 8
# The turns end when the degrees of freedom and the noise move by less than this fraction.
SETTLED = 0.03

#: From the ridges and φ.
PenaltyAt = Callable[[Vector, float], L0Fusion]


class Credibility(NamedTuple):
    ridges: Vector  # for each term, in its column's own units
    #: φ, which is also what one useless parameter takes off the mean deviance.
    noise: float
    fit: Solution

    def within(self, part: Problem, fraction: float) -> Vector:
        """The ridges that a fraction of the rows gives, with the other terms' effects as fitted."""
        return _ridges(part, Point(*coefficients_for(part, self.fit)), self.noise / fraction)[0]


def estimate(
    problem: Problem, penalty_at: PenaltyAt | None = None, start: Solution | None = None
) -> Credibility:
    """`penalty_at` says what each turn's fit pays. By default it is the ridges and AIC's charge."""
    penalty_at = penalty_at or partial(plain_penalty, problem)
    fitter, noise_at = fitter_for(problem), noise_of(problem)
    point, freedom, noise = fitter.origin(), np.zeros(problem.layout.n_terms), np.inf
    point = point if start is None else Point(*coefficients_for(problem, start))
    for _ in range(MAX_TURNS):
        before, last_noise = freedom, noise
        noise = noise_at(point, float(freedom.sum()))
        ridges, freedom = _ridges(problem, point, noise)
        moved = np.abs(freedom - before).sum() / (1 + freedom.sum())
        penalty = penalty_at(ridges, noise)
        if max(moved, abs(last_noise / noise - 1)) < SETTLED:
            break
        point = fitter.descend(penalty, point, PATH)
    return Credibility(ridges, noise, scored(problem, penalty, point))


def plain_penalty(problem: Problem, ridges: Vector, noise: float) -> L0Fusion:
    unit = loss_scale(problem.family, L0Fusion.squared_error_scale)
    by_column = dict(zip(problem.layout.names, ridges, strict=True))
    return L0Fusion(2 * unit * noise, 0, unit, multipliers={"ridge": by_column})


def derivatives(problem: Problem, point: Point) -> tuple[Vector, Vector]:
    """Each row's slope, and its expected curvature, which one odd response cannot sway."""
    family = problem.family
    level = problem.best_intercept(point.beta) if family.is_least_squares else point.intercept
    mean = family.mean(problem.predictor(point.beta, level))
    return family.gradient(problem.y, mean), family.curvature(mean, mean)


def noise_of(problem: Problem) -> Callable[[Point, float], float]:
    """φ, from a fit and its degrees of freedom.

    It is the variance of the summed residuals over the summed curvature, which allows for
    overdispersion and holds whether weights are precisions, exposures or sampling weights.
    Under a log link, Pearson's statistic takes its place if that is less.
    """
    found = find_aggregation(problem)
    if found is not None and (known := found.dispersion):
        return lambda *_: known / problem.total_weight
    # In a table of counts, each row is so many observations of weight one.
    count = problem.n_rows if found is None else problem.total_weight
    weights = problem.weights if found is None else 1 / count
    least = 1e-12 * problem.null_deviance / count

    def noise_at(point: Point, freedom: float) -> float:
        slopes, curvatures = derivatives(problem, point)
        squares = weights * slopes**2
        ratio = squares @ problem.weights / (curvatures @ problem.weights)
        # Amounts often vary more than their family says, and the largest means then sway that.
        if problem.family.link_name == "log":
            ratio = min(ratio, squares / np.maximum(curvatures, 1e-300) @ problem.weights)
        return max(float(ratio) / max(1 - (freedom + 1) / count, 0.2), least)

    return noise_at


def _ridges(problem: Problem, point: Point, noise: float) -> tuple[Vector, Vector]:
    """Each term's ridge by Fisher's scoring, and its degrees of freedom under that ridge."""
    layout, rows = problem.layout, problem if problem.family.is_least_squares else problem.pooled()
    slopes, curvatures = (rows.weights * own for own in derivatives(rows, point))
    whole, curvatures = float(curvatures.sum()), rows.design.squares(curvatures)
    # In units in which φ and the whole curvature are 1, and a numeric column varies like a level.
    scales, is_factor = layout.standard_scales, np.arange(layout.n_terms) < layout.n_factors
    sums = curvatures * point.beta - rows.design.transposed_times(slopes)
    sums, curvatures = sums / (scales * np.sqrt(noise * whole)), curvatures / (scales**2 * whole)

    def total(values: Vector) -> Vector:
        return np.add.reduceat(values, layout.starts[:-1])

    # The least variance, 1, gives a ridge of all the rows, which leaves a term unused.
    variances = np.ones(layout.n_terms)
    for _ in range(SCORING_STEPS):
        spread = 1 + variances[layout.term_of] * curvatures
        p, pulls = curvatures / spread, sums / spread
        # The intercept takes a factor's mean effect, and with it one degree of freedom.
        per_total, squares = is_factor / (total(p) + 1e-100), total(p * p)
        pulls -= p * (per_total * total(pulls))[layout.term_of]
        trace = total(p) - per_total * squares
        information = squares - 2 * per_total * total(p**3) + (per_total * squares) ** 2
        step = (total(pulls**2) - trace) / np.maximum(information, 1e-9 * squares + 1e-100)
        freedom = variances * trace
        variances = np.maximum(variances + step, np.maximum(variances / 10, 1))
    return whole / variances * scales[layout.starts[:-1]] ** 2, freedom
