"""Levels whose best effect is infinite: the cap on them, and the warning when it binds."""

import warnings

import numpy as np
from numpy.typing import NDArray

from catopt.errors import CatoptWarning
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


def separation_note(problem: Problem, solution: Solution) -> str | None:
    """What a certificate says of a solution in which some effects may have no best value."""
    cause = _cause(problem, solution, pure_levels(problem)) if can_separate(problem) else None
    return cause and f"{cause}, so the optimum may be approached and not reached"


def warn_if_separated(problem: Problem, *solutions: Solution) -> None:
    """Warn, once, if an effect is held finite by the cap and not by the data or the penalty."""
    if not can_separate(problem):
        return
    pure = pure_levels(problem)
    for solution in {id(solution.beta): solution for solution in solutions}.values():
        if cause := _cause(problem, solution, pure):
            message = f"{cause}, so coefficients are capped, not estimated"
            warnings.warn(
                f"{message}: use a ridge or a larger penalty", CatoptWarning, stacklevel=3
            )
            return


def _cause(problem: Problem, solution: Solution, pure: NDArray[np.bool_]) -> str | None:
    layout = problem.layout
    if problem.family.is_probability and solution.loss < 10 * SEPARATION_CAP * rarity(problem):
        return "the classes are perfectly separated"
    owners = layout.term_of[: layout.n_levels]
    separated = np.zeros(layout.n_levels, dtype=np.bool_)
    for factor in np.unique(owners[pure.any(axis=0)]):
        span, clusters = layout.span(factor), solution.labels(factor)
        for at_limit in pure[:, span]:
            separated[span] |= np.bincount(clusters, ~at_limit)[clusters] == 0
    if not separated.any():
        return None
    mean = problem.family.mean(problem.with_offset(solution.linear_predictor(problem.data)))
    misfit = problem.design.transposed_times(problem.weights * np.abs(problem.y - mean))
    separated &= misfit[: layout.n_levels] < 1e-3 * rarity(problem) * layout.level_weights
    if not separated.any():
        return None
    names = ", ".join(repr(problem.schema.names[term]) for term in np.unique(owners[separated]))
    return (
        f"{separated.sum()} levels of {names} are perfectly separated "
        "(all their rows have one class, or a response of zero)"
    )
