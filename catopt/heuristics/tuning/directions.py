"""Which way an ordered column's effect runs, with the other columns held as they were fitted."""

import warnings
from collections.abc import Hashable, Iterable, Iterator

import numpy as np

from catopt.errors import CatoptWarning, option
from catopt.heuristics.descent import Point
from catopt.heuristics.tuning import credibility
from catopt.heuristics.tuning.contest import BAND_PRICE, untuned_fit
from catopt.model.fuse import fuse
from catopt.model.objective import coefficients_for
from catopt.model.penalties import L0Fusion
from catopt.model.problem import Problem
from catopt.model.shapes import DIRECTIONS
from catopt.model.solution import Solution

# A factor is strong if its bands gain so many times what a useless parameter does.
_STRONG = 25
# A direction flattens it if under this part of that gain is left.
_FLATTENED = 0.25


def _gains(
    problem: Problem, fit: Solution, factors: Iterable[int]
) -> Iterator[dict[str | None, float]]:
    """What bands take off the deviance, in units of the noise: in each direction, and in any."""
    layout, point = problem.layout, Point(*coefficients_for(problem, fit))
    noise = credibility.noise_of(problem)(point, fit.dimension - 1) or 1.0
    slopes, curvatures = (problem.weights * own for own in credibility.derivatives(problem, point))
    sums, sizes = problem.design.transposed_times(slopes), problem.design.squares(curvatures)
    for factor in factors:
        span, shape = layout.span(factor), layout.shapes[factor]
        weights = shape.in_order(sizes[span]).clip(1e-30 * sizes[span].max() + 1e-50)
        means = shape.in_order(point.beta[span]) - shape.in_order(sums[span]) / weights
        means, weights = (means - np.average(means, weights=weights)), weights / weights.sum()
        scale, gains = shape.in_order(sizes[span]).sum() / noise, dict[str | None, float]()
        for direction in (*DIRECTIONS, None):
            price = L0Fusion(2 * BAND_PRICE * (direction is None) / (scale or 1))
            values = fuse(means, weights, price, ordered=True, monotone=direction)
            gains[direction] = scale * float(weights @ values**2)
        yield gains


def choose_directions(problem: Problem, factors: list[int]) -> dict[Hashable, str]:
    found = _gains(problem, untuned_fit(problem), factors)
    return {
        problem.schema.names[factor]: max(DIRECTIONS, key=gains.__getitem__)
        for factor, gains in zip(factors, found, strict=True)
    }


def warn_if_flattened(problem: Problem, fit: Solution) -> None:
    words = {sign: word for word, sign in DIRECTIONS.items()}
    given = {f: words[own.direction] for f, own in problem.layout.shapes.items() if own.direction}
    for factor, gains in zip(given, _gains(problem, fit, given) if given else (), strict=True):
        free, kept = gains[None], gains[given[factor]]
        if free > _STRONG and kept < _FLATTENED * free:
            best = max(DIRECTIONS, key=gains.__getitem__)
            advice = f"it is mostly {best}" if gains[best] > free / 2 else "it has no one direction"
            warnings.warn(
                f"{option('monotone')} holds {problem.schema.names[factor]!r} {given[factor]}, "
                f"which leaves {kept / free:.0%} of a strong effect: {advice}",
                CatoptWarning,
                stacklevel=4,
            )
