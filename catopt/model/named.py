"""Coefficients and partitions that a user made, matched to a problem by name and level."""

import warnings
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from catopt.data import labels, vectors
from catopt.data.levels import UNSEEN
from catopt.data.schema import Factor
from catopt.errors import CatoptWarning, InputError
from catopt.model.families import Vector
from catopt.model.objective import coefficients_for
from catopt.model.problem import Problem
from catopt.model.solution import Solution

_LISTS = list | tuple | set | frozenset | range | np.ndarray | pd.Index


def read_coef(problem: Problem, coef: Any, is_strict: bool = True) -> Vector:
    """Flat coefficients. A column that `coef` leaves out has no effect.

    Unless it `is_strict`, unknown levels are ignored and absent ones get their factor's mean.
    """
    schema, layout = problem.schema, problem.layout
    beta = np.zeros(layout.size)
    for term, title, values in _columns(problem, coef, "coef"):
        span = layout.span(term)
        if term < layout.n_factors:
            weights = layout.level_weights[span]
            beta[span] = _by_level(schema.factors[term], title, values, weights, is_strict)
        elif isinstance(values, Mapping) or np.size(values) != 1:
            raise InputError(f"{title} must be one number, since that column is numeric")
        else:
            beta[span] = vectors.numeric_vector(np.ravel(values), title, 1)
    return beta


def is_partition(by_column: Mapping[Any, Any]) -> bool:
    """Whether it lists clusters of levels, and not coefficients."""
    return any(
        own is True or (isinstance(own, _LISTS) and any(isinstance(one, _LISTS) for one in own))
        for own in by_column.values()
        if np.ndim(own if isinstance(own, np.ndarray) else [0])
    )


def read_clusters(problem: Problem, clusters: Any) -> NDArray[np.intp]:
    """Each coefficient's cluster within its term, from 0. It is -1 in a column that is left out."""
    layout, found = problem.layout, np.full(problem.layout.size, -1)
    for term, title, own in _columns(problem, clusters, "clusters"):
        if term >= layout.n_factors:
            if not isinstance(own, bool | np.bool_):
                raise InputError(f"{title} must be True or False, since that column is numeric")
            found[layout.span(term)] = 0 if own else -1
            continue
        if not isinstance(own, _LISTS) or not all(isinstance(one, _LISTS) for one in own):
            raise InputError(f"{title} must be a list of lists of levels")
        members = [list(cluster) for cluster in own if len(cluster)]
        levels = [level for cluster in members for level in cluster]
        codes = _codes(problem.schema.factors[term], title, levels, is_strict=True)
        found[layout.span(term)][codes] = np.repeat(range(len(members)), list(map(len, members)))
    return found


def solution_of(fit: Any) -> Any:
    """A certificate or a baseline's fit has a `solution`, and an estimator a `solution_`."""
    return getattr(fit, "solution", getattr(fit, "solution_", fit))


def read_start(problem: Problem, start: Any) -> tuple[Vector, float]:
    """The coefficients and the centred intercept of a fit of any kind."""
    if isinstance(fit := solution_of(start), Solution):
        return coefficients_for(problem, fit)
    coef = start if isinstance(start, Mapping | pd.Series) else getattr(start, "coef", None)
    if coef is None:
        hint = ". It has not been fitted" if type(start).__module__.startswith("catopt.est") else ""
        raise InputError(
            "start must be a Solution, a Certificate, a fitted catopt estimator or baseline, or "
            f"coefficients by name: a {type(start).__name__} gives none{hint}"
        )
    beta = read_coef(problem, coef)
    return beta, problem.best_intercept(beta)


def _columns(problem: Problem, given: Any, name: str) -> Iterator[tuple[int, str, Any]]:
    """Each column's term, its title in messages, and its value."""
    if not isinstance(given, Mapping | pd.Series):
        raise InputError(f"{name} must be a mapping by column, not a {type(given).__name__}")
    for column, value in given.items():
        try:
            term = problem.schema.position(column)
        except InputError as error:
            raise InputError(f"{name} does not match the problem: {error}") from error
        yield term, f"{name}[{column!r}]", value


def _codes(factor: Factor, title: str, levels: Sequence[Any], is_strict: bool) -> NDArray[np.int32]:
    codes = factor.find([labels.as_level(level) for level in levels])
    if is_strict and UNSEEN in codes:
        level = levels[int(np.argmax(codes == UNSEEN))]
        hint = labels.suggestion(level, factor.levels)
        raise InputError(f"{title} has the unknown level {level!r}: {hint}")
    counts = np.bincount(codes[codes != UNSEEN], minlength=len(factor.levels))
    if not counts.any():
        raise InputError(f"{title} has none of the levels {labels.listing(factor.levels)}")
    if counts.max() > 1:
        raise InputError(f"{title} repeats the level {factor.levels[counts.argmax()]!r}")
    if absent := [factor.levels[code] for code in np.flatnonzero(counts == 0)]:
        message = f"{title} lacks {labels.listing(absent)}"
        if is_strict:
            raise InputError(f"{message}: list every level, or leave the column out")
        warnings.warn(f"{message}: these get the factor's mean effect", CatoptWarning, stacklevel=2)
    return codes


def _by_level(factor: Factor, title: str, values: Any, weights: Vector, is_strict: bool) -> Vector:
    if not isinstance(values, Mapping | pd.Series):
        raise InputError(f"{title} must be a Series or dict by level, since that is a factor")
    pairs = list(values.items())
    codes = _codes(factor, title, [level for level, _ in pairs], is_strict)
    found = codes[codes != UNSEEN]
    given = [value for (_, value), code in zip(pairs, codes, strict=True) if code != UNSEEN]
    known = vectors.numeric_vector(given, title, len(found))
    # As in prediction. Measured from one level, so that a fully fused factor stays so.
    effects = np.full(len(weights), known[0] + np.average(known - known[0], weights=weights[found]))
    effects[found] = known
    return effects


def flattened(coef: Mapping[Hashable, Any]) -> dict[tuple[Hashable, Any], float]:
    """{(column, level): coefficient}, where a numeric column has the level ""."""
    return {
        (name, level): float(value)
        for name, values in coef.items()
        for level, value in (values.items() if isinstance(values, pd.Series) else [("", values)])
    }
