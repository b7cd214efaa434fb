"""Columns of whole numbers that act as factors, as postcodes do when a file is read as numbers."""

import warnings
from collections.abc import Collection, Hashable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from catopt.errors import CatoptWarning
from catopt.heuristics.descent import Point
from catopt.heuristics.tuning import credibility
from catopt.heuristics.tuning.aggregation import find_aggregation
from catopt.heuristics.tuning.held_out import checked_groups
from catopt.model.families import Vector
from catopt.model.objective import coefficients_for
from catopt.model.problem import Problem

# A linear column gets this far, in standard deviations, once in 300,000 times.
PLAIN = 4.5
# Neighbouring values are alike if their effects' correlation is above this.
ALIKE = 0.5
# Among this many values, bands must also follow all but a slight part of the effect.
MANY, SMOOTH = 100, 0.9
# Among this many values, a line that explains much of the effect is no accident.
SEVERAL = 20
# An effect is linear, however many rows show a bend, if that is under this part of its variance.
BENT = 0.02


class _Column(NamedTuple):
    name: Hashable
    place: int  # among the numeric columns
    codes: NDArray[np.integer]
    values: Vector  # distinct, and rising


class _Verdict(NamedTuple):
    is_ordered: bool
    is_sure: bool  # it has many values and no slope to lose, so it may as well be a factor


def find_codes(
    problem: Problem, kept: Collection[Hashable], may_order: bool, groups: Any = None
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
                codes = codes.astype(np.min_scalar_type(-len(distinct) - 1))
                columns.append(_Column(name, place, codes, distinct))
    if not columns or not np.ptp(problem.y):
        return {}
    if (groups := checked_groups(problem, groups)) is not None:
        groups = groups if problem.kept is None else groups[problem.kept]
        groups = pd.factorize(groups, use_na_sentinel=False)[0]
    judge = partial(_judge, problem, columns, may_order, groups)
    # Until a true factor is in the model, a column that goes with it can look like one too,
    # and its own effects pass for noise.
    if not (first := judge([])):
        return {}
    second = judge([column for column in columns if column.name in first])
    verdicts = {
        column.name: (first.get(column.name), second.get(column.name)) for column in columns
    }
    return {
        name: all(own.is_ordered for own in (before, after) if own)
        for name, (before, after) in verdicts.items()
        if after or (before and before.is_sure)  # overlapping codes hide each other
    }


def _judge(
    problem: Problem, columns: list[_Column], may_order: bool, groups: Any, entered: list[_Column]
) -> dict[Hashable, _Verdict]:
    """Test the columns on one fit, in which those that are `entered` are factors as well."""
    plain = _with_factors(problem, entered) if entered or problem.layout.parents else problem
    estimate = credibility.estimate(plain)
    point = Point(*coefficients_for(plain, estimate.fit))
    slopes, curvatures = (plain.weights * own for own in credibility.derivatives(plain, point))
    table_kind, found = find_aggregation(problem), {}
    is_counted = groups is None and table_kind is not None and table_kind.dispersion is None
    repeats = problem.raw_weights if is_counted else 1.0
    for column in columns:
        codes, residuals = column.codes.astype(np.intp), -slopes
        if column.name in (names := [own.name for own in entered]):
            effects = point.beta[plain.layout.span(names.index(column.name))]
            residuals = residuals + curvatures * effects[codes]
        sums: Any = np.bincount(codes, residuals)
        weights = np.bincount(codes, curvatures) + 1e-300
        places = column.values - np.average(column.values, weights=weights)
        tilt = (sums @ places) / (weights @ places**2)
        sums -= weights * (tilt * places + sums.sum() / weights.sum())
        if evidence(sums, *_by_group(codes, slopes, groups), repeats) > PLAIN:
            line = (tilt + point.beta[plain.layout.n_levels + column.place]) * places
            precisions, rest = weights / estimate.noise, sums / weights
            is_ordered = may_order and _is_smooth(line + rest, precisions)
            has_slope = bool(precisions @ line**2 > PLAIN**2 * np.mean(precisions * rest**2))
            # Bands follow a line at little cost. SCOPE pays a whole parameter for each level.
            lost = 0 if is_ordered else len(line) if has_slope and not may_order else None
            if _beats_slope(line, rest, precisions, lost):
                found[column.name] = _Verdict(is_ordered, len(line) > SEVERAL and not has_slope)
    return found


def _with_factors(problem: Problem, columns: list[_Column]) -> Problem:
    """These columns come first. No column has a role, such as being nested."""
    factors = [*(column.codes for column in columns), *problem.data.codes]
    table = [pd.Categorical.from_codes(codes, range(codes.max() + 1)) for codes in factors]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CatoptWarning)  # the user has had these
        rows = problem.y, None, problem.family, problem.raw_weights, problem.offset
        return Problem(dict(enumerate([*table, *problem.data.numeric])), *rows)


def _by_group(codes: NDArray[np.intp], slopes: Vector, groups: Any) -> tuple[Any, Vector]:
    """A group's rows agree in any case, so those that share a value count as one."""
    if groups is None:
        return codes, slopes
    cells, keys = pd.factorize(groups * (count := codes.max() + 1) + codes)
    return keys % count, np.bincount(cells, slopes).astype(np.float64)


def evidence(sums: Vector, codes: NDArray[np.intp], slopes: Vector, repeats: Any) -> float:
    """How far the residuals that share a value agree. It is standard normal if they do not.

    Their own squares measure the noise, so outliers and uneven variances do not mislead it.
    A row of a table of counts holds its `repeats`, which are independent.
    """
    squares = slopes * slopes / repeats
    if not (unit := squares.sum()) > 0:
        return 0.0
    totals = np.bincount(codes, squares / unit)
    variance = 2 * float(totals @ totals - (squares / unit) @ (squares / unit / repeats))
    if not variance > 1e-9 * (totals @ totals):
        return 0.0
    excess = (sums @ sums / unit - 1) / np.sqrt(variance)
    # With few values it is skewed as a chi-square is, which Wilson and Hilferty's root undoes.
    spread = 2 / 9 * (totals**3).sum() ** 2 / (totals @ totals) ** 3
    return float((np.cbrt(1 + 3 * excess * np.sqrt(spread)) - 1 + spread) / np.sqrt(spread))


def _is_smooth(effects: Vector, precisions: Vector) -> bool:
    """Whether neighbours are so alike that bands lose little of what sets each value apart."""
    correlation, variance = _correlation(effects, precisions)
    is_rough = (1 - correlation) * variance * np.median(precisions) > 1
    return correlation > (SMOOTH if is_rough and len(effects) > MANY else ALIKE)


def _correlation(effects: Vector, precisions: Vector) -> tuple[float, float]:
    """Between neighbours' true effects, as one less Geary's ratio; and those effects' variance."""
    trust = precisions / (precisions + np.median(precisions))
    centred, pairs = effects - np.average(effects, weights=trust), trust[1:] * trust[:-1]
    variance = np.average(centred**2 - 1 / precisions, weights=trust**2)
    steps = np.diff(effects) ** 2 - 1 / precisions[1:] - 1 / precisions[:-1]
    if not variance > 0:
        return 0.0, 0.0
    return 1 - float(np.average(steps, weights=pairs) / (2 * variance)), float(variance)


def _beats_slope(line: Vector, rest: Vector, precisions: Vector, lost: float | None) -> bool:
    """Whether a slope misses more of the effect than a factor has `lost`, in units of the noise."""
    count = len(line)
    linear, missed = float(precisions @ line**2), float(precisions @ rest**2) - (count - 2)
    # A trend with a shock for each day or customer. Only its slope would carry over to new ones.
    if count > SEVERAL and linear > missed / 2 and _correlation(rest, precisions)[0] < ALIKE:
        return False
    if lost is None:  # levels that are each shrunk alone lose this much
        lost = count * (linear + missed) / (count + abs(linear + missed))
    return bool(missed > max(lost, BENT * linear))
