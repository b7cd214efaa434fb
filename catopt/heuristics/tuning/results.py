"""The table of scores, and the rule that picks a row of it."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from catopt.errors import InputError
from catopt.heuristics.tuning.scoring import Score
from catopt.model.families import Vector

# Scores this close, as a fraction of the first candidates' scores, differ only by rounding.
TIE = 1e-9
# Paths are solved loosely, so one model can get scores this far apart, as a fraction of either.
NEAR_TIE = 1e-6


@dataclasses.dataclass(frozen=True, eq=False)
class Tuning:
    """The outcome of `tune`.

    Parameters
    ----------
    best : object
        The chosen candidate.
    fit : object
        Its fit to the whole problem.
    measure : str
        What `score` holds, such as "5-fold deviance" or "bic". Lower is better.
    table : pandas.DataFrame
        One row per candidate: `path`, its parameters, `score`, `score_se`, the mean
        `dimension`, `n_scored` (folds that reached it), `n_unconverged` and `chosen`. `score`
        is missing unless every fold gave one.
    n_unclosed : int or None
        With `algorithm="exact"`, how many fits were not proved optimal.
    """

    best: Any
    fit: Any
    measure: str
    table: pd.DataFrame
    n_unclosed: int | None = None


def pool(folds: Sequence[Sequence[Score]], fold_weights: Vector, length: int) -> dict[str, Any]:
    """Combine one path's scores over folds that hold these shares of the held-out weight."""
    grid = np.full((len(folds), length, len(Score._fields)), np.nan)
    for row, scores in zip(grid, folds, strict=True):
        if scores:
            row[: len(scores)] = scores
    values, errors, dimensions, converged = np.moveaxis(grid, 2, 0)
    values[~np.isfinite(values)] = np.nan
    mean, error = fold_weights @ values, errors[0]
    if len(folds) > 1:
        with np.errstate(over="ignore"):
            error = np.sqrt(fold_weights @ (values - mean) ** 2 / (len(folds) - 1))
    return {
        "score": mean,
        "score_se": error,
        "dimension": dimensions.mean(axis=0),
        "n_scored": np.isfinite(values).sum(axis=0),
        "n_unconverged": (converged == 0).sum(axis=0),
    }


def stack(pooled: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """The paths' scores as columns, after one that tells the paths apart."""
    numbers = np.repeat(np.arange(len(pooled)), [len(own["score"]) for own in pooled])
    return {"path": numbers} | {key: np.concatenate([p[key] for p in pooled]) for key in pooled[0]}


def tabulate(paths: Sequence[Sequence[Any]], scores: dict[str, Any]) -> pd.DataFrame:
    parameters = pd.DataFrame([parameters_of(candidate) for path in paths for candidate in path])
    parameters = parameters.drop(columns="multipliers", errors="ignore")  # they are no one number
    return pd.DataFrame({"path": scores["path"]} | dict(parameters.items()) | scores)


def parameters_of(candidate: Any) -> dict[str, Any]:
    """A dataclass or a mapping names its parameters. Any other candidate is a value of `lam`."""
    if hasattr(candidate, "parameters") and callable(candidate.parameters):
        return candidate.parameters()
    if dataclasses.is_dataclass(candidate):
        return {f.name: getattr(candidate, f.name) for f in dataclasses.fields(candidate)}
    return dict(candidate) if isinstance(candidate, Mapping) else {"lam": candidate}


def tied_run(scores: Vector, dimensions: Vector, step: int) -> range:
    """The steps of a path, around `step`, at which every fold seems to have had the same fit."""
    same = np.abs(scores - scores[step]) <= NEAR_TIE * abs(scores[step])
    same &= np.isclose(dimensions, dimensions[step], equal_nan=True)
    first = last = step
    while first > 0 and same[first - 1]:
        first -= 1
    while last + 1 < len(same) and same[last + 1]:
        last += 1
    return range(first, last + 1)


def choose(table: Mapping[str, Any], one_se: bool) -> list[int]:
    """The rows of one path that tie for the best score, or lie within a standard error of it.

    They come most penalised first. Between paths, the one whose first has least dimension wins.
    """
    names = ("path", "score", "score_se", "dimension")
    paths, scores, errors, dimensions = (table[name] for name in names)

    def firsts(rows: NDArray[np.intp]) -> NDArray[np.intp]:
        return rows[np.unique(paths[rows], return_index=True)[1]]

    scored = np.flatnonzero(~np.isnan(scores))
    if not len(scored):
        raise InputError(
            "no candidate has a finite score in every fold: use larger penalties, or more rows"
        )
    best, slack = np.nanargmin(scores), TIE * np.abs(scores[firsts(scored)]).min()
    if one_se and np.isfinite(errors[best]):
        slack += errors[best]
    good = np.flatnonzero(scores <= scores[best] + slack)
    leader = min(firsts(good), key=lambda row: np.nan_to_num(dimensions[row], nan=np.inf))
    return good[paths[good] == paths[leader]].tolist()
