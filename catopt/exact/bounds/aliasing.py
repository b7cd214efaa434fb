"""Linear dependences among a node's variables: which take part, and whether they are exact."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from catopt.exact.bounds.elimination import (
    Eliminated,
    IllConditionedError,
    Indices,
    Matrix,
    pivoted_cholesky,
    solve_lower,
)
from catopt.model.families import Vector

# A variable is aliased if regressing it on the others leaves less than this fraction of its weight.
_ALIASED = 1e-7


def generic(count: int) -> Vector:
    """Irregular weights, so that the terms of a combination do not cancel by symmetry."""
    return 2 + np.cos(np.arange(count) ** 2.0)


def aliased_variables(
    form: Matrix, scales: Vector, factors: list[Indices], slack: float
) -> NDArray[np.bool_]:
    """The variables that can have no share, because they can move without changing the fit.

    `factors` lists each factor's variables. A factor keeps shares for its heaviest set of levels
    that all such moves change alike. See "Aliased levels" in docs/bounds.md.
    """
    is_free, is_aliased = np.ones(len(form), dtype=np.bool_), np.zeros(len(form), dtype=np.bool_)
    is_free[[own[scales[own].argmax()] for own in factors]] = False
    free = np.flatnonzero(is_free)
    factor, kept, dropped = pivoted_cholesky(form[free][:, free], _ALIASED + 10 * slack)
    if not len(dropped):
        return is_aliased
    kept, dropped, relation = free[kept], free[dropped], np.zeros(len(form))
    relation[dropped] = generic(len(dropped))
    half = solve_lower(factor, form[kept] @ relation)
    relation[kept] = -solve_lower(factor, half, transposed=True)
    is_aliased = np.abs(relation) > 1e-4
    for own in factors:
        own = own[np.argsort(relation[own] / scales[own])]
        steps = np.diff(relation[own] / scales[own]) * np.minimum(scales[own[1:]], scales[own[:-1]])
        classes = np.append(0, np.cumsum(steps > 1e-4))
        is_aliased[own] = classes != np.bincount(classes, scales[own] ** 2).argmax()
    is_aliased[dropped] |= not is_aliased.any()
    return is_aliased


def confirm_dependence(
    reduced: Eliminated, size: int, on_rows: Callable[[Vector], tuple[bool, Vector]]
) -> None:
    """Check on the rows that the variables that were dropped truly depend on the others.

    The Gram matrix has half the digits of the data. A column that only nearly depends on the
    others could still fit y, with a huge coefficient. One generic combination tests them all.
    """
    relation = np.zeros(size)
    relation[reduced.dependent] = generic(len(reduced.dependent))
    for _ in range(8):
        vanishes, gradient = on_rows(relation)
        if vanishes:
            return
        half = solve_lower(reduced.factor, gradient[reduced.independent])
        relation[reduced.independent] -= solve_lower(reduced.factor, half, transposed=True)
    raise IllConditionedError
