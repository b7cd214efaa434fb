"""Rows that score a fit without having shaped it: folds, and a validation set."""

import numbers
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from catopt.data import labels, vectors
from catopt.data.schema import UNSEEN, Encoded, Factor
from catopt.errors import CatoptWarning, InputError
from catopt.model import offsets
from catopt.model.families import Family, Vector
from catopt.model.problem import Problem
from catopt.model.solution import Solution

TrainTest = tuple[NDArray[np.intp], NDArray[np.intp]]
DEFAULT_FOLDS = 5


@dataclass(frozen=True, eq=False)
class HeldOut:
    """Rows that score a fit without having shaped it. Make them with `encode`.

    Parameters
    ----------
    data : internal
        The rows, encoded against a problem. A level that it lacks gets the mean effect.
    y, weights : ndarray
        Their responses and weights.
    offset : ndarray or None
        Their offsets.
    """

    data: Encoded
    y: Vector
    weights: Vector
    offset: Vector | None

    @classmethod
    def encode(
        cls, problem: Problem, X: Any, y: Any, sample_weight: Any = None, offset: Any = None
    ) -> "HeldOut":
        """Make a validation set.

        Parameters
        ----------
        problem : Problem
            The training data.
        X, y, sample_weight, offset : as for Problem
            The validation rows. They need an offset if the problem has one.

        Returns
        -------
        HeldOut
            For `tune`.
        """
        has_offset = problem.offset is not None
        return read_rows(problem, problem.family, has_offset, X, y, sample_weight, offset)


def read_rows(
    known: Problem | Solution,
    family: Family,
    has_offset: bool,
    X: Any,
    y: Any,
    sample_weight: Any,
    offset: Any,
) -> HeldOut:
    if (offset is None) == has_offset:
        raise InputError("give an offset for both the training and the validation rows, or none")
    with warnings.catch_warnings():
        # New levels are to be expected here, and their rows are scored like the rest.
        warnings.filterwarnings("ignore", ".*unseen level", CatoptWarning)
        data = known.schema.encode(X)
    n_rows = data.codes.shape[1]
    if n_rows == 0:
        raise InputError("the validation set has no rows")
    if known.classes is not None:
        y = _class_codes(y, known.classes)
    weights = np.ones(n_rows)
    if sample_weight is not None:
        weights = vectors.weight_vector(sample_weight, n_rows)
    y_name, offset_name = "the validation y", "the validation offset"
    y = vectors.numeric_vector(y, y_name, n_rows, weights > 0)
    if offset is not None:
        offset = offsets.read_offset(offset, family, n_rows, weights > 0, offset_name)
        weights = offsets.exposed_weights(weights, offset, y, offset_name)
    kept = np.flatnonzero(weights)
    y, weights = family.read(y, n_rows, weights > 0, y_name)[kept], weights[kept]
    if offset is not None:
        offset = offset[kept]
        offsets.check_logarithm(family, y, weights, offset, offset_name)
    return HeldOut(data.take(kept), y, weights, offset)


def fold(problem: Problem, split: TrainTest) -> tuple[Problem, HeldOut]:
    """The problem on a split's training rows, and its test rows."""
    train, test = split
    part, data = problem.split(train, test)
    offset = None if problem.offset is None else problem.offset[test]
    weights = problem.weights[test] * problem.total_weight
    return part, HeldOut(data, problem.y[test], weights, offset)


def checked_groups(problem: Problem, groups: Any) -> NDArray[Any] | None:
    """A label for each row of the table, including those of no weight."""
    count = problem.n_rows if problem.kept is None else len(problem.kept)
    if groups is not None and (groups := np.asarray(groups)).shape != (count,):
        raise InputError(f"groups must hold {count} labels, but has shape {groups.shape}")
    return groups


def make_splits(
    problem: Problem, cv: Any = None, groups: Any = None, random_state: Any = 0
) -> list[TrainTest]:
    """Divide a problem's rows into folds.

    Parameters
    ----------
    problem : Problem
        The data.
    cv : int, splitter or iterable, default 5
        A number of shuffled folds (stratified for classes), a scikit-learn splitter, or
        (train, test) positions in the table given to `Problem`.
    groups : array-like, optional
        A label for each row of that table. A number of folds keeps each group whole.
    random_state : int, default 0
        Seeds the shuffle.

    Returns
    -------
    list of tuple
        Training and test positions among the rows of positive weight.
    """
    kept = np.ones(problem.n_rows, dtype=np.bool_) if problem.kept is None else problem.kept
    groups = checked_groups(problem, groups)
    if cv is None or isinstance(cv, numbers.Integral):
        n_folds = DEFAULT_FOLDS if cv is None else int(cv)
        return _k_fold(problem, n_folds, None if groups is None else groups[kept], random_state)
    if isinstance(cv, str) or not (hasattr(cv, "split") or hasattr(cv, "__iter__")):
        raise InputError(
            f"cv must be a number of folds, a splitter or (train, test) pairs, not {cv!r}. "
            "To select by AIC or BIC, set criterion"
        )
    y = np.zeros(len(kept))
    y[kept] = problem.y
    try:
        pairs = cv.split(np.empty((len(y), 1)), y, groups) if hasattr(cv, "split") else cv
        positions = np.where(kept, np.cumsum(kept) - 1, -1)
        mapped = [(_pick(positions, train), _pick(positions, test)) for train, test in pairs]
    except (ValueError, TypeError, IndexError) as error:
        raise InputError(f"cv cannot split these {len(kept)} rows: {error}") from error
    splits = [(train, test) for train, test in mapped if len(test)]
    if not splits or not all(len(train) for train, _ in splits):
        raise InputError("cv must give splits with training and test rows of positive weight")
    return splits


def _pick(positions: NDArray[np.intp], rows: Any) -> NDArray[np.intp]:
    picked = positions[np.asarray(rows)] if len(rows) else positions[:0]
    return picked[picked >= 0]


def _k_fold(problem: Problem, n_folds: int, groups: Any, random_state: Any) -> list[TrainTest]:
    from sklearn.model_selection import GroupKFold, KFold, StratifiedKFold

    if n_folds < 2:
        raise InputError(f"cv must be at least 2 folds, not {n_folds}")
    kind, n_units = KFold, problem.n_rows
    if groups is not None:
        groups, distinct = pd.factorize(groups, use_na_sentinel=False)
        kind, n_units = GroupKFold, len(distinct)
    elif problem.classes and np.bincount(problem.y.astype(int), minlength=2).max() >= n_folds:
        kind = StratifiedKFold
    if n_units < 2:
        unit = "sample" if groups is None else "group"
        raise InputError(f"cannot cross-validate on 1 {unit}: fix the penalty with numbers")
    splitter = kind(min(n_folds, n_units), shuffle=True, random_state=random_state)
    with warnings.catch_warnings():
        # Scores are pooled over the rows, so a test fold may lack the rare class.
        warnings.filterwarnings("ignore", "The least populated class")
        return list(splitter.split(problem.y, problem.y, groups))


def _class_codes(y: Any, classes: tuple[Any, ...]) -> Vector:
    given = [labels.as_level(label) for label in np.asarray(y, dtype=object).ravel()]
    codes = Factor("y", classes).find(given)
    if (codes == UNSEEN).any():
        row = int(codes.argmin())
        raise InputError(
            f"the validation y has {given[row]!r} in row {row}, but the classes are {classes}"
        )
    return codes.astype(np.float64)
