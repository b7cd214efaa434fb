"""Columns of whole numbers that act as factors, as postcodes do when a file is read as numbers."""

import warnings
from collections.abc import Collection, Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from catopt.errors import CatoptWarning
from catopt.heuristics.descent import Point
from catopt.heuristics.tuning import credibility
from catopt.model.families import Vector
from catopt.model.objective import coefficients_for
from catopt.model.problem import Problem

# A linear column gets this far, in standard deviations, once in 300,000 times.
PLAIN = 4.5
# Neighbouring values are alike if their effects' correlation is above this.
ALIKE = 0.5
# An effect is linear, however many rows show a bend, if that is under this part of its variance.
BENT = 0.02


class _Column(NamedTuple):
    name: Hashable
    place: int  # among the numeric columns
    codes: NDArray[np.intp]
    values: Vector  # distinct, and rising


def find_codes(
    problem: Problem, kept: Collection[Hashable], may_order: bool
) -> dict[Hashable, bool]:
    """For each numeric column that should be a factor, whether it should be ordered."""
    columns, layout = [], problem.layout
    for place, (name, values) in enumerate(
        zip(problem.schema.numeric, problem.data.numeric, strict=True)
    ):
        if (
            name not in kept
            and layout.penalized[layout.n_factors + place]
            and not (values % 1).any()
        ):
            codes, distinct = pd.factorize(values, sort=True)
            if 2 < len(distinct) < problem.n_rows:
                columns.append(_Column(name, place, codes, distinct))
    if not columns or not np.ptp(problem.y):
        return {}
    # Until a true factor is in the model, a column that goes with it can look like one too.
    found = _judge(problem, columns, [], may_order)
    if found and len(columns) > 1:
        found = _judge(problem, columns, [c for c in columns if c.name in found], may_order)
    return found


def _judge(
    problem: Problem, columns: list[_Column], entered: list[_Column], may_order: bool
) -> dict[Hashable, bool]:
    """Test the columns on one fit, in which those that are `entered` are factors as well."""
    factors = [*(column.codes for column in entered), *problem.data.codes]
    table = [pd.Categorical.from_codes(codes, range(codes.max() + 1)) for codes in factors]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CatoptWarning)  # the user has had these
        rows = problem.y, None, problem.family, problem.raw_weights, problem.offset
        plain = Problem(dict(enumerate([*table, *problem.data.numeric])), *rows)
    estimate = credibility.estimate(plain)
    point = Point(*coefficients_for(plain, estimate.fit))
    slopes, curvatures = (plain.weights * own for own in credibility.derivatives(plain, point))
    squares, found = slopes * slopes, {}
    for column in columns:
        codes, residuals = column.codes, -slopes
        if column.name in (names := [own.name for own in entered]):
            effects = point.beta[plain.layout.span(names.index(column.name))]
            residuals = residuals + curvatures * effects[codes]
        sums: Any = np.bincount(codes, residuals)
        weights = np.bincount(codes, curvatures) + 1e-300
        places = column.values - np.average(column.values, weights=weights)
        tilt = (sums @ places) / (weights @ places**2)
        sums -= weights * (tilt * places + sums.sum() / weights.sum())
        if _evidence(codes, sums, squares) > PLAIN:
            line = (tilt + point.beta[plain.layout.n_levels + column.place]) * places
            precisions = weights / estimate.noise
            is_ordered = may_order and _correlation(line + sums / weights, precisions) > ALIKE
            if _beats_slope(line, sums / weights, precisions, is_ordered):
                found[column.name] = is_ordered
    return found


def _evidence(codes: NDArray[np.intp], sums: Vector, squares: Vector) -> float:
    """How far the residuals that share a value agree. It is standard normal if they do not.

    Their own squares measure the noise, so outliers and uneven variances do not mislead it.
    """
    if not (unit := squares.sum()) > 0:
        return 0.0
    totals = np.bincount(codes, squares / unit)
    variance = 2 * float(totals @ totals - (squares / unit) @ (squares / unit))
    if not variance > 1e-9 * (totals @ totals):
        return 0.0
    excess = (sums @ sums / unit - 1) / np.sqrt(variance)
    # With few values it is skewed as a chi-square is, which Wilson and Hilferty's root undoes.
    spread = 2 / 9 * (totals**3).sum() ** 2 / (totals @ totals) ** 3
    return float((np.cbrt(1 + 3 * excess * np.sqrt(spread)) - 1 + spread) / np.sqrt(spread))


def _correlation(effects: Vector, precisions: Vector) -> float:
    """Between neighbours' true effects, as one less Geary's ratio. The noise is taken off."""
    trust = precisions / (precisions + np.median(precisions))
    centred, pairs = effects - np.average(effects, weights=trust), trust[1:] * trust[:-1]
    variance = np.average(centred**2 - 1 / precisions, weights=trust**2)
    steps = np.diff(effects) ** 2 - 1 / precisions[1:] - 1 / precisions[:-1]
    return 1 - float(np.average(steps, weights=pairs) / (2 * variance)) if variance > 0 else 0.0


def _beats_slope(line: Vector, rest: Vector, precisions: Vector, is_ordered: bool) -> bool:
    """Whether a slope misses enough of the effect. All is in units of the noise."""
    count = len(line)
    linear, missed = precisions @ line**2, precisions @ rest**2 - (count - 2)
    # Bands follow a line at little cost. Levels that are each shrunk alone lose this much of it.
    lost = 0 if is_ordered else count * (linear + missed) / (count + abs(linear + missed))
    return bool(missed > max(lost, BENT * linear))
