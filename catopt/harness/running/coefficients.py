"""The coefficients that a user's function returned, matched to a problem by name and level."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from catopt.data import labels, vectors
from catopt.data.levels import UNSEEN
from catopt.data.schema import Factor
from catopt.errors import CatoptWarning, InputError
from catopt.model.families import Vector
from catopt.model.objective import score
from catopt.model.penalties import FusionPenalty
from catopt.model.problem import Problem
from catopt.model.solution import Solution


def score_coefficients(problem: Problem, penalty: FusionPenalty, coef: Any) -> Solution:
    """The solution with these coefficients, flat or by name, at their best intercept."""
    if isinstance(coef, Mapping | pd.Series):
        beta = _flattened(problem, coef)
    else:
        beta = vectors.numeric_vector(coef, "the flat coefficients", problem.layout.size)
    return score(problem, penalty, beta)


def _flattened(problem: Problem, coef: Mapping[Any, Any] | pd.Series) -> Vector:
    """A column that `coef` leaves out has no effect."""
    schema, layout = problem.schema, problem.layout
    beta = np.zeros(layout.size)
    for name, values in coef.items():
        try:
            term = schema.position(name)
        except InputError as error:
            raise InputError(f"coef does not match the problem: {error}") from error
        span = layout.span(term)
        if term < layout.n_factors:
            beta[span] = _by_level(schema.factors[term], values, layout.level_weights[span])
        elif isinstance(values, Mapping) or np.size(values) != 1:
            raise InputError(f"coef[{name!r}] must be one number, since that column is numeric")
        else:
            beta[span] = vectors.numeric_vector(np.ravel(values), f"coef[{name!r}]", 1)
    return beta


def _by_level(factor: Factor, values: Any, level_weights: Vector) -> Vector:
    """Levels with no training rows are left out, since they are no part of the objective."""
    title = f"coef[{factor.name!r}]"
    if not isinstance(values, Mapping | pd.Series):
        raise InputError(f"{title} must be a Series or dict by level, since that is a factor")
    pairs = list(values.items())
    codes = factor.find([labels.as_level(level) for level, _ in pairs])
    found = codes[codes != UNSEEN]
    if not len(found):
        raise InputError(f"{title} has none of the levels {labels.listing(factor.levels)}")
    counts = np.bincount(found, minlength=len(factor.levels))
    if counts.max() > 1:
        raise InputError(f"{title} repeats the level {factor.levels[counts.argmax()]!r}")
    given = [value for (_, value), code in zip(pairs, codes, strict=True) if code != UNSEEN]
    effects = np.zeros(len(factor.levels))
    effects[found] = vectors.numeric_vector(given, title, len(found))
    if absent := [factor.levels[code] for code in np.flatnonzero(counts == 0)]:
        # As in prediction. Measured from one level, so that a fully fused factor stays so.
        first = effects[found[0]]
        effects[counts == 0] = first + np.average(
            effects[found] - first, weights=level_weights[found]
        )
        message = f"{title} lacks {labels.listing(absent)}: these get the factor's mean effect"
        warnings.warn(message, CatoptWarning, stacklevel=2)
    return effects
