"""The folds of cross-validation: of whole rows, or of the observations behind aggregated rows."""

import numbers
import warnings
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np

from catopt.errors import CatoptWarning
from catopt.heuristics.tuning.aggregation import Aggregation, find_aggregation
from catopt.heuristics.tuning.held_out import DEFAULT_FOLDS, HeldOut, TrainTest, fold, make_splits
from catopt.model.families import Vector, deal
from catopt.model.problem import Problem


class Folds(ABC):
    """Each fold is made when it is asked for, so that only those in hand are in memory.

    Attributes
    ----------
    fold_weights
        Each fold's share of the held-out weight.
    """

    fold_weights: Vector
    #: Ends the name of the score, where the folds are not of whole rows.
    remark = ""

    @abstractmethod
    def fold(self, number: int) -> tuple[Problem, HeldOut]:
        """The problem to train on, and the rows that score its fits."""

    @abstractmethod
    def test_rows(self, number: int) -> HeldOut:
        """Those rows, encoded for fits to the whole problem."""


class RowFolds(Folds):
    def __init__(self, problem: Problem, splits: list[TrainTest]) -> None:
        self.problem, self.splits = problem, splits
        weights = np.array([problem.weights[test].sum() for _, test in splits])
        self.fold_weights = weights / weights.sum()

    def fold(self, number: int) -> tuple[Problem, HeldOut]:
        return fold(self.problem, self.splits[number])

    def test_rows(self, number: int) -> HeldOut:
        problem, test = self.problem, self.splits[number][1]
        return _rows(problem, test, problem.y, problem.raw_weights)


class SplitFolds(Folds):
    """For aggregated rows. Each fold holds out a part of every row's observations."""

    def __init__(self, problem: Problem, y: Vector, weights: Vector, remark: str) -> None:
        used = weights.any(axis=1)
        self.problem, self.y, self.weights, self.remark = problem, y[used], weights[used], remark
        self.fold_weights = self.weights.sum(axis=1) / problem.total_weight

    def fold(self, number: int) -> tuple[Problem, HeldOut]:
        y, weights = (np.delete(parts, number, axis=0) for parts in (self.y, self.weights))
        held, left = self.weights[number], weights.sum(axis=0)
        # The rows with nothing left are not trained on, but a problem needs positive weights.
        totals = np.where(left > 0, left, held)
        whole = self.problem.revised((y * weights).sum(axis=0) / totals, totals)
        part, data = whole.split(np.flatnonzero(left), np.flatnonzero(held))
        return part, replace(self.test_rows(number), data=data)

    def test_rows(self, number: int) -> HeldOut:
        held = self.weights[number]
        return _rows(self.problem, np.flatnonzero(held), self.y[number], held)


def make_folds(problem: Problem, cv: Any, groups: Any, random_state: Any) -> Folds:
    """The folds of `make_splits`, unless those would hold out the whole cells of a table."""
    from sklearn.utils import check_random_state

    splits = make_splits(problem, cv, groups, random_state)
    found = None if groups is not None else find_aggregation(problem, for_folds=True)
    if found is None or not problem.y.any():
        return RowFolds(problem, splits)
    if cv is not None and not isinstance(cv, numbers.Integral):
        _warn(
            found,
            "the given folds hold out whole rows, which favours too small a model: set cv to a "
            "number to have the rows split",
        )
        return RowFolds(problem, splits)
    action = "cross-validation split each row among the folds"
    if found.is_guessed:
        action += (
            ". The noise within a row had to be guessed from how the means cluster, and effects "
            "that do not cluster may be lost: fit the separate rows if you have them"
        )
    else:
        action += ". If a row is one observation, give cv a splitter or pass groups"
    _warn(found, action)
    n_folds = DEFAULT_FOLDS if cv is None else int(cv)
    rng = np.random.default_rng(check_random_state(random_state).randint(2**31 - 1))
    y, weights = problem.y, problem.raw_weights
    if found.dispersion is None:
        repeats = np.tile(y, (n_folds, 1)), deal(weights, 1.0, n_folds, rng)
        return SplitFolds(problem, *repeats, " on split counts")
    parts = problem.family.split_totals(y, weights, found.dispersion, n_folds, rng)
    return SplitFolds(problem, *parts, " on split totals")


def _warn(found: Aggregation, action: str) -> None:
    kind = "counts as weights" if found.dispersion is None else "sums or means by cell"
    warnings.warn(f"the rows look aggregated ({kind}), and {action}", CatoptWarning, stacklevel=4)


def _rows(problem: Problem, positions: Any, y: Vector, weights: Vector) -> HeldOut:
    offset = None if problem.offset is None else problem.offset[positions]
    return HeldOut(problem.data.take(positions), y[positions], weights[positions], offset)
