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
from catopt.model.design import Design
from catopt.model.families import Vector

# A variable is aliased if regressing it on the others leaves less than this fraction of its weight.
_ALIASED = 1e-7
_ROUNDING = 16 * float(np.finfo(float).eps)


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


def vanishes(design: Design, weights: Vector, beta: Vector, fitted: Vector, sizes: Vector) -> bool:
    """Whether `fitted`, what is left of Xβ, is only the rounding of columns of these `sizes`.

    Each row is held to that, however light it is. A row with no curvature can still have a slope.
    """
    rounding = _ROUNDING * float(sizes @ np.abs(beta))
    if not fitted**2 @ weights <= rounding**2:
        return False
    rows = np.flatnonzero((np.abs(fitted) > 4 * rounding) & (weights > 0))
    own = np.abs(beta[design.starts[: len(design.codes), None] + design.codes[:, rows]]).sum(axis=0)
    own += np.abs(beta[design.n_levels :]) @ np.abs(design.numeric[:, rows])
    return bool((np.abs(fitted[rows]) <= 4 * (rounding + _ROUNDING * own)).all())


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
        is_exact, gradient = on_rows(relation)
        if is_exact:
            return
        half = solve_lower(reduced.factor, gradient[reduced.independent])
        relation[reduced.independent] -= solve_lower(reduced.factor, half, transposed=True)
    raise IllConditionedError
