"""Levels whose best effect is infinite: the cap on them, and the warning when it binds."""

import warnings
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from catopt.errors import CatoptWarning
from catopt.model.families import Vector
from catopt.model.problem import Problem
from catopt.model.solution import Solution

# A level whose rows are all of one class (or all zero counts) has no finite best effect. Its rows
# draw the fitted mean only to within this of their response, which caps its log odds near ±13.8.
SEPARATION_CAP = 1e-6


def rarity(problem: Problem) -> float:
    """At most one: how near the mean response is to a limit of the family. It scales the cap."""
    mean = float(problem.y @ problem.weights)
    return min(1.0, *(2 * abs(mean - limit) for limit in problem.family.limits)) or 1e-9


def can_separate(problem: Problem) -> bool:
    """Whether any response is at a limit of the family, which no finite predictor reaches."""
    low, high = problem.family.limits
    return bool(problem.y.min() == low or problem.y.max() == high) if low > -np.inf else False


def pure_levels(problem: Problem) -> NDArray[np.bool_]:
    """For each finite limit of the family, the levels whose every response is at that limit."""
    limits = [limit for limit in problem.family.limits if np.isfinite(limit)]
    others = [problem.design.transposed_times((problem.y != end).astype(float)) for end in limits]
    others = others or [np.ones(problem.layout.size)]
    return np.array(others)[:, : problem.layout.n_levels] == 0


def capped_responses(problem: Problem, margin: float) -> Vector:
    """The responses, with those of pure levels moved to `margin` from their limit."""
    y, (low, high) = problem.y, problem.family.limits
    if not can_separate(problem):
        return y
    levels = pure_levels(problem).any(axis=0).astype(float)
    is_pure = problem.design.times(np.pad(levels, (0, len(problem.schema.numeric)))) > 0
    is_capped = (is_pure | (np.ptp(y) == 0)) & ((y == low) | (y == high))
    return np.where(is_capped, y.clip(low + margin, high - margin), y) if is_capped.any() else y


def separation_note(problem: Problem, solution: Solution) -> str | None:
    """What a certificate says of a solution in which some effects may have no best value."""
    cause = _first_cause(problem, [solution])
    return cause and f"{cause}, so the optimum may be approached and not reached"


def warn_if_separated(problem: Problem, *solutions: Solution) -> None:
    """Warn, once, if an effect is held finite by the cap and not by the data or the penalty."""
    if cause := _first_cause(problem, {id(fit.beta): fit for fit in solutions}.values()):
        message = f"{cause}, so coefficients are capped, not estimated"
        warnings.warn(f"{message}: use a ridge or a larger penalty", CatoptWarning, stacklevel=3)


def _first_cause(problem: Problem, solutions: Iterable[Solution]) -> str | None:
    if not can_separate(problem):
        return None
    layout, rows, nearness = problem.layout, problem.pooled(), rarity(problem)
    owners, pure = layout.term_of[: layout.n_levels], pure_levels(rows)
    spans = {factor: layout.span(factor) for factor in np.unique(owners[pure.any(axis=0)]).tolist()}
    for solution in solutions:
        if problem.family.is_probability and solution.loss < 10 * SEPARATION_CAP * nearness:
            return "the classes are perfectly separated"
        separated = np.zeros(layout.n_levels, dtype=np.bool_)
        for factor, span in spans.items():
            clusters = solution.labels(factor) if factor in layout.shapes else solution.beta[span]
            for at_limit in pure[:, span]:
                mixed = set(clusters[~at_limit].tolist())
                if not mixed.issuperset(clusters[at_limit].tolist()):
                    separated[span] |= [cluster not in mixed for cluster in clusters.tolist()]
        if not separated.any():
            continue
        mean = problem.family.mean(rows.with_offset(solution.linear_predictor(rows.data)))
        misfit = rows.design.transposed_times(rows.weights * np.abs(rows.y - mean))
        separated &= misfit[: layout.n_levels] < 1e-3 * nearness * layout.level_weights
        if separated.any():
            names = ", ".join(repr(problem.schema.names[t]) for t in np.unique(owners[separated]))
            return (
                f"{separated.sum()} levels of {names} are perfectly separated "
                "(all their rows have one class, or a response of zero)"
            )
    return None
