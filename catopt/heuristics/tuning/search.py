"""Chooses among paths of candidates, by their scores."""

import numbers
import warnings
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

import numpy as np

from catopt.errors import CatoptWarning, InputError
from catopt.heuristics.path import solve_path
from catopt.heuristics.tuning import results
from catopt.heuristics.tuning.aggregation import find_aggregation
from catopt.heuristics.tuning.certified import EXACT, TIME_LIMIT, Certifier, check_algorithm
from catopt.heuristics.tuning.final import FinalFit
from catopt.heuristics.tuning.folds import Folds, make_folds
from catopt.heuristics.tuning.held_out import HeldOut
from catopt.heuristics.tuning.results import Tuning
from catopt.heuristics.tuning.scoring import Fit, HeldOutScorer, check_names, criterion_score
from catopt.heuristics.tuning.walks import Progress, Scorer, Walks
from catopt.model.problem import Problem
from catopt.threads import count_threads

PATIENCE = 5


def tune(
    problem: Problem,
    paths: Sequence[Sequence[Any]],
    fit_path: Callable[..., Sequence[Any]] = solve_path,
    *,
    cv: Any = None,
    groups: Any = None,
    validation: HeldOut | None = None,
    criterion: str | None = None,
    scoring: str = "deviance",
    one_se: bool = False,
    patience: int | None = PATIENCE,
    n_jobs: int | None = None,
    random_state: Any = 0,
    progress: Progress | None = None,
    refine: Callable[[Any, Any], Any] | None = None,
    race: bool = False,
    algorithm: str = "descent",
    time_limit: float | None = TIME_LIMIT,
) -> Tuning:
    """Choose among candidates by cross-validation, a validation set or an information criterion.

    Parameters
    ----------
    problem : Problem
        The data.
    paths : list of lists
        Candidates, each list from the most penalised to the least. A candidate is a penalty
        or other dataclass, a mapping of parameters, or a number.
    fit_path : callable, default `solve_path`
        `fit_path(problem, candidates, stop=stop)` returns one fit per candidate, in order,
        each with `linear_predictor`, `dimension` and `converged`. It may end as soon as
        `stop(fits_so_far)` is true.
    cv, groups : optional
        The folds, as for `make_splits`. On an aggregated table, a number of folds splits the
        observations behind each row instead, with a warning.
    validation : HeldOut, optional
        Score on these rows instead of on folds.
    criterion : {"aic", "aicc", "bic", "ebic"}, optional
        Score by this instead of on folds.
    scoring : {"deviance", "absolute_error", "misclassification"}, default "deviance"
        The held-out loss.
    one_se : bool, default False
        Take the most penalised candidate within a standard error of the best.
    patience : int or None, default 5
        End a path that is clearly worse this many fits after its best. None never does.
    n_jobs : int, optional
        Threads; -1 is one per core.
    random_state : int, default 0
        Seeds the folds.
    progress : callable, optional
        Called with (candidates done, candidates in all), counted over the folds.
    refine : callable, optional
        `refine(candidate, fit)` improves the chosen fit to the whole problem.
    race : bool, default False
        For paths in order of rising shrinkage. After each of the first two folds, drop those that
        are plainly no better than the favourite, unless `patience` is None. An earlier path with
        as small a model wins if it is within a standard error of the best.
    algorithm : {"descent", "search", "paper", "exact"}, default "descent"
        That of `solve_path`, in place of a `fit_path`. "exact" certifies each fit.
    time_limit : float or None, default 60
        In seconds, for all the searches of "exact" together. A warning counts the fits left open.

    Returns
    -------
    Tuning
        The choice, its fit and every score.

    Examples
    --------
    >>> from catopt import datasets
    >>> from catopt.heuristics.tuning import l0_grid, tune
    >>> problem = datasets.make_clusterlearn(n=200, q=3, q_s=1, r1=2, r2=3).problem()
    >>> tune(problem, l0_grid(problem), criterion="bic").measure
    'bic'
    """
    check_names(problem, criterion, scoring)
    _check_options(paths, validation, criterion, one_se, patience, n_jobs)
    check_algorithm(algorithm)
    if algorithm != "descent" and fit_path is not solve_path:
        raise InputError("give an algorithm or a fit_path, not both")
    if certifier := Certifier(time_limit) if algorithm == EXACT else None:
        fit_path, refine = certifier, refine or partial(certifier.final, problem)
    elif algorithm != "descent":
        fit_path = partial(solve_path, algorithm=algorithm)

    search = Walks(paths, fit_path, patience, n_jobs, progress)
    if criterion is None and validation is None:
        folds = make_folds(problem, cv, groups, random_state)
        measure = f"{len(folds.fold_weights)}-fold {scoring}{folds.remark}"
        search.cross_validate(problem, folds, scoring, race)
        rescore = _scorer_on_folds(problem, folds, scoring)
    else:
        if criterion is not None:
            measure, within = criterion, _lost_deviance(problem)
            scorer: Scorer = partial(criterion_score, problem, criterion, within=within)
        else:
            assert validation is not None
            measure = f"validation {scoring}"
            scorer = HeldOutScorer(problem, validation, scoring)
        search.score_once(problem, scorer)
        rescore = partial(_score_once, scorer)

    scores = results.stack([search.pooled(path) for path in range(len(paths))])
    rivals = scores
    if race and len(search.fold_weights) > 1 and not one_se:
        is_favourite = scores["path"] == search.favourite()
        rivals = scores | {"score": np.where(is_favourite, scores["score"], np.nan)}
    rows = results.choose(rivals, one_se)
    path = int(scores["path"][rows[0]])
    first = sum(map(len, paths[:path]))
    fit_to = partial(search.fits_to_all_rows, problem, path)
    final = FinalFit(search.pooled(path), paths[path], fit_to, rescore)
    step, fit = final.choose([row - first for row in rows], refine)
    scores["chosen"] = np.arange(len(scores["path"])) == first + step
    search.report(int(scores["n_unconverged"][first + step]))
    if certifier:
        certifier.report()
    n_unclosed = certifier.n_unclosed if certifier else None
    return Tuning(paths[path][step], fit, measure, results.tabulate(paths, scores), n_unclosed)


def _score_once(scorer: Scorer, fit: Fit) -> float:
    return scorer(fit).value


def _scorer_on_folds(problem: Problem, folds: Folds, scoring: str) -> Callable[[Fit], float]:
    scorer = cache(lambda number: HeldOutScorer(problem, folds.test_rows(number), scoring))
    weights = folds.fold_weights
    return lambda fit: float(weights @ [scorer(n)(fit).value for n in range(len(weights))])


def _lost_deviance(problem: Problem) -> float:
    """The noise that cell means hide, which a criterion needs to estimate the variance."""
    found = find_aggregation(problem) if problem.family.dispersion is None else None
    if found is None or found.dispersion is None:
        return 0.0
    source = "guessed from how they cluster" if found.is_guessed else "measured on the full model"
    warnings.warn(
        "the rows look aggregated (means by cell), so the criterion counts the noise within them, "
        f"which was {source}",
        CatoptWarning,
        stacklevel=3,
    )
    return found.dispersion * (1 - problem.n_rows / problem.total_weight)


def _check_options(
    paths: Sequence[Sequence[Any]],
    validation: HeldOut | None,
    criterion: str | None,
    one_se: bool,
    patience: Any,
    n_jobs: Any,
) -> None:
    if not len(paths) or not all(hasattr(path, "__len__") and len(path) for path in paths):
        raise InputError("paths must be a list of lists of candidates, none of them empty")
    if criterion is not None and validation is not None:
        raise InputError("give a criterion or a validation set, not both")
    if criterion is not None and one_se:
        raise InputError(f"one_se needs held-out rows: {criterion} has no standard error")
    if patience is not None and (not isinstance(patience, numbers.Integral) or patience < 1):
        raise InputError(f"patience must be a positive whole number or None, not {patience!r}")
    count_threads(n_jobs)
