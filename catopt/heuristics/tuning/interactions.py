"""Finds the pairs of columns that interact, and the bands by which ordered columns enter."""

import itertools
from collections.abc import Collection, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from catopt.data.derived import DerivedKeywords, bands_of, seen_through
from catopt.data.schema import UNSEEN, Encoded, Factor
from catopt.errors import InputError, option
from catopt.heuristics.descent import Point
from catopt.heuristics.tuning import credibility
from catopt.heuristics.tuning.codes import PLAIN, evidence
from catopt.heuristics.tuning.contest import untuned_fit
from catopt.heuristics.tuning.held_out import HeldOut
from catopt.heuristics.tuning.scoring import HeldOutScorer
from catopt.model.families import Vector
from catopt.model.objective import coefficients_for
from catopt.model.problem import Problem
from catopt.model.solution import Solution

# A model is to stay readable. A pair must take this fraction off the held-out deviance.
MOST_PAIRS, LEAST_GAIN = 5, 1e-3
# One fold is a weak test, so it need only confirm a pair that the training rows plainly show. Any
# other must gain so many standard errors, or one if it is not the first. So many failures end it.
_SURE, _PATIENCE = 2.0, 2
# A pair is tried if its residuals agree by so many standard deviations. The best so many pairs of
# a round are ranked again in the next.
_PROMISING, _SHORTLIST = 3.0, 25


class _Part(NamedTuple):
    """A column as it enters a pair. Its codes are those of the training and the held-out rows."""

    name: Hashable
    starts: Any  # as `Problem` takes them
    codes: tuple[NDArray[np.intp], NDArray[np.intp]]


def _starts(fit: Solution, name: Hashable) -> Any:
    """Where an ordered column's fitted bands start. With no main effect, it gets even ones."""
    factor, clusters = fit.schema.main(name), fit.labels(fit.layout.positions[name])
    cuts = () if factor.order is None else 1 + np.flatnonzero(np.diff(clusters))
    return [factor.levels[cut] for cut in cuts if factor.levels[cut] is not None] or True


def _keyword(parts: dict[Hashable, Any]) -> Any:
    return tuple(parts) if all(starts is True for starts in parts.values()) else parts


def with_fitted_bands(problem: Problem, given: Sequence[Any]) -> list[Any] | None:
    """The `given` interactions, with the bands of an additive fit where they name none."""
    schema, asked = (
        problem.schema,
        DerivedKeywords(interactions=given).by_place(problem.schema.columns),
    )
    groups = [{schema.columns[k]: at for k, at in own.items()} for own in asked.interactions]
    unset = {name for own in groups for name, starts in own.items() if starts is True}
    if all(schema.main(name).order is None for name in unset) or problem.layout.parents:
        return None
    kept = [k for k, factor in enumerate(schema.factors) if len(factor.views) < 2]
    fit = untuned_fit(
        problem.with_factors([schema.factors[k] for k in kept], problem.data.codes[kept])
    )
    return [
        _keyword({name: _starts(fit, name) if at is True else at for name, at in own.items()})
        for own in groups
    ]


def find_pairs(train: Problem, held: HeldOut, slopes: Collection[Hashable]) -> list[Any]:
    """Add the pair that the residuals most point to, for as long as the held-out rows gain."""
    if train.layout.parents:
        raise InputError(f"{option('interactions')} 'auto' takes no nested factor: name the pairs")
    fit = untuned_fit(train)
    parts = (part for part in _parts(train, held.data, fit) if part.name not in slopes)
    waiting = list(itertools.combinations(parts, 2))
    found: list[Any] = []
    losses, failures = HeldOutScorer(train, held, "deviance").losses(fit), 0
    while waiting and len(found) < MOST_PAIRS and failures < _PATIENCE:
        strengths = _strengths(train, fit, waiting)
        if strengths.max() <= _PROMISING:
            break
        pair, *waiting = (waiting[k] for k in np.argsort(-strengths, kind="stable")[:_SHORTLIST])
        larger, rows = _with_cells(train, held, pair)
        trial, scorer = untuned_fit(larger, fit), HeldOutScorer(larger, rows, "deviance")
        gain, error = scorer.mean(losses - (after := scorer.losses(trial)))
        least = LEAST_GAIN * np.average(losses, weights=held.weights)
        needed = 0 if strengths.max() > PLAIN else 1 if found else _SURE
        if gain > max(needed * error, least):
            train, held, fit, losses = larger, rows, trial, after
            found.append(_keyword({part.name: part.starts for part in pair}))
        else:
            failures += 1
    return found


def _parts(train: Problem, held: Encoded, fit: Solution) -> Iterator[_Part]:
    """The input columns that are factors, and the numeric ones that hold two whole numbers."""
    schema, data = train.schema, train.data
    for factor, codes, others in zip(schema.factors, data.codes, held.codes, strict=True):
        if not factor.sources and len(factor.levels) > 1:
            view = bands_of(factor, starts := _starts(fit, factor.name), codes)
            lookup = seen_through(
                view, factor, (factor.levels, np.arange(len(factor.levels), dtype=np.int32))
            )[1]
            lookup = np.append(lookup, UNSEEN).astype(np.intp)
            yield _Part(factor.name, starts, (lookup[codes], lookup[others]))
    for name, values, others in zip(schema.numeric, data.numeric, held.numeric, strict=True):
        ends = pd.Index([values.min(), values.max()]).unique()
        if len(ends) == 2 and np.isin(np.append(values, others), ends).all() and not any(ends % 1):
            yield _Part(name, True, (ends.get_indexer(values), ends.get_indexer(others)))


def _cells(pair: tuple[_Part, _Part], side: int) -> NDArray[np.intp]:
    (first, second), size = (part.codes[side] for part in pair), pair[1].codes[0].max() + 1
    return np.where((first == UNSEEN) | (second == UNSEEN), UNSEEN, first * size + second)


def _strengths(problem: Problem, fit: Solution, pairs: list[Any]) -> Vector:
    """How far the residuals agree within each pair's cells."""
    slopes = (
        problem.weights
        * credibility.derivatives(problem, Point(*coefficients_for(problem, fit)))[0]
    )

    def strength(pair: tuple[_Part, _Part]) -> float:
        cells = _cells(pair, 0)
        cells = cells if cells.max() < len(cells) else pd.factorize(cells)[0]
        return evidence(np.bincount(cells, slopes).astype(np.float64), cells, slopes, 1.0)

    return np.array([strength(pair) for pair in pairs])


def _with_cells(
    train: Problem, held: HeldOut, pair: tuple[_Part, _Part]
) -> tuple[Problem, HeldOut]:
    codes, cells = pd.factorize(_cells(pair, 0))
    names = tuple(part.name for part in pair)
    factor = Factor(("cells", *names), tuple(range(len(cells))), names, views=(None, None))
    larger = train.with_factors(
        [*train.schema.factors, factor], np.vstack([train.data.codes, codes])
    )
    others = np.vstack(
        [held.data.codes, pd.Index(cells).get_indexer(_cells(pair, 1))], dtype=np.int32
    )
    return larger, HeldOut(held.data._replace(codes=others), held.y, held.weights, held.offset)
