"""Fits paths of candidates on folds, stops them early, and picks one."""

import itertools
import math
import numbers
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import as_completed
from functools import cache, partial
from typing import Any, TypeVar

import numpy as np

from catopt.errors import CatoptWarning, InputError
from catopt.heuristics.path import solve_path
from catopt.heuristics.tuning import results
from catopt.heuristics.tuning.aggregation import find_aggregation
from catopt.heuristics.tuning.final import FinalFit
from catopt.heuristics.tuning.folds import Folds, make_folds
from catopt.heuristics.tuning.held_out import HeldOut
from catopt.heuristics.tuning.results import TIE, Tuning
from catopt.heuristics.tuning.scoring import (
    Fit,
    HeldOutScorer,
    Score,
    check_names,
    criterion_score,
)
from catopt.model.problem import Problem
from catopt.model.solution import Solution
from catopt.threads import count_threads, thread_pool

Stop = Callable[[Sequence[Any]], bool]
Progress = Callable[[int, int], None]
Scorer = Callable[[Fit], Score]
T = TypeVar("T")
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

    search = _Search(paths, fit_path, patience, n_jobs, progress)
    if criterion is None and validation is None:
        folds = make_folds(problem, cv, groups, random_state)
        measure = f"{len(folds.fold_weights)}-fold {scoring}{folds.remark}"
        search.cross_validate(problem, folds, scoring)
        rescore = partial(_score_on_folds, problem, folds, scoring)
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

    table = results.tabulate(paths, [search.pooled(path) for path in range(len(paths))])
    rows = results.choose(table, one_se)
    path = int(table.at[rows[0], "path"])
    first = sum(map(len, paths[:path]))
    fit_to = partial(search.fits_to_all_rows, problem, path)
    final = FinalFit(table[table["path"] == path], paths[path], fit_to, rescore)
    step, fit = final.choose([row - first for row in rows], refine)
    table["chosen"] = table.index == first + step
    search.report(int(table.at[first + step, "n_unconverged"]))
    return Tuning(paths[path][step], fit, measure, table)


def _score_once(scorer: Scorer, fit: Fit) -> float:
    return scorer(fit).value


def _score_on_folds(problem: Problem, folds: Folds, scoring: str, fit: Fit) -> float:
    rows = map(folds.test_rows, range(len(folds.fold_weights)))
    return float(folds.fold_weights @ [HeldOutScorer(problem, r, scoring)(fit).value for r in rows])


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


def has_turned(values: Sequence[float], patience: int) -> bool:
    """Whether the scores along a path are past their best, and not on their way back down."""
    tie = TIE * abs(values[0])
    best, last, worse, falling = math.inf, math.inf, 0, False
    for value in values:
        # A fusion path repeats one fit over a range of penalties, and repeats tell nothing.
        if abs(value - last) <= tie:
            continue
        best, worse = (value, 0) if value < best else (best, worse + 1)
        last, falling = value, value < last
    return worse >= patience and not falling


def _is_hopeless(scores: Sequence[Score], patience: int) -> bool:
    """Whether one fold's scores have turned, by more than its few rows could by chance."""
    best = min(scores, key=lambda score: (math.isnan(score.value), score.value))
    is_close = scores[-1].value <= best.value + best.standard_error
    return not is_close and has_turned([score.value for score in scores], patience)


def _is_repeat(fit: Any, last: Any) -> bool:
    """Whether a path gave one fit for two penalties, as `solve_path` does over a range of them."""
    if not (isinstance(fit, Solution) and isinstance(last, Solution) and fit.penalty.fuses):
        return False
    return fit.beta is last.beta and fit.intercept == last.intercept


def _once(make: Callable[[], T]) -> Callable[[], T]:
    """The first thread to ask makes it, and the others wait."""
    lock, cached = threading.Lock(), cache(make)

    def get() -> T:
        with lock:
            return cached()

    return get


class _Search:
    """The scores of every path on every fold. One task is one path on one fold."""

    def __init__(
        self,
        paths: Sequence[Sequence[Any]],
        fit_path: Callable[..., Sequence[Any]],
        patience: int | None,
        n_jobs: int | None,
        progress: Progress | None,
    ) -> None:
        from joblib import effective_n_jobs

        self.paths, self.fit_path, self.patience = paths, fit_path, patience
        self.n_threads, self.progress = effective_n_jobs(n_jobs), progress
        self.fold_weights = np.ones(1)  # of the held-out weight, per fold
        self.scores: dict[tuple[int, int], list[Score]] = {}
        self.fits: dict[int, Sequence[Any]] = {}  # per path, where they are of the whole problem
        self.head_start: list[Any] = []  # fits to the whole problem, made while folds ran
        self._cut_short: set[tuple[int, int]] = set()
        self._steps: dict[tuple[int, int], int] = {}
        self._done = 0
        self._lock, self._over = threading.Lock(), threading.Event()

    def score_once(self, problem: Problem, scorer: Scorer) -> None:
        tasks = (partial(self._walk, problem, scorer, 0, p) for p in range(len(self.paths)))
        self.fits = dict(enumerate(self._run(tasks)))

    def cross_validate(self, problem: Problem, folds: Folds, scoring: str) -> None:
        self.fold_weights = folds.fold_weights

        def make(number: int) -> tuple[Problem, Scorer]:
            part, rows = folds.fold(number)
            return part, HeldOutScorer(problem, rows, scoring)

        def task(fold: Callable[[], tuple[Problem, Scorer]], *arguments: int) -> None:
            self._walk(*fold(), *arguments)

        def tasks(lengths: dict[int, int]) -> Iterator[Callable[[], None]]:
            # A fold is made by its first task and freed with its last, so few are in memory.
            for number in range(len(self.fold_weights)):
                short = [p for p, n in lengths.items() if not n or len(self.scores[number, p]) < n]
                fold = _once(partial(make, number))
                yield from (partial(task, fold, number, p, lengths[p]) for p in short)

        first_pass = tasks(dict.fromkeys(range(len(self.paths)), 0))
        if len(self.paths) == 1 and len(self.fold_weights) % self.n_threads:
            first_pass = itertools.chain(first_pass, [partial(self._start_refit, problem)])
        self._run(first_pass)
        self._run(tasks(self._unsettled()))

    def _start_refit(self, problem: Problem) -> None:
        """Fit the only path to all rows, on a thread that the last folds would leave idle."""

        def stop(fits: Sequence[Any]) -> bool:
            self.head_start.extend(fits[len(self.head_start) :])
            if len(self.scores) < len(self.fold_weights):
                return self._over.is_set()
            pooled = self.pooled(0)
            best = int(np.argmin(np.nan_to_num(pooled["score"], nan=np.inf)))
            return len(fits) > results.tied_run(pooled["score"], pooled["dimension"], best)[-1]

        self.fit_path(problem, self.paths[0], stop=stop)

    def fits_to_all_rows(self, problem: Problem, path: int, last: int) -> Sequence[Any]:
        """A path's fits through the step `last`, or as far as they go."""
        if path in self.fits:
            return self.fits[path]
        candidates = self.paths[path][: last + 1]
        if len(self.head_start) >= len(candidates):
            return self.head_start
        return self.fit_path(problem, candidates, stop=lambda _: False)

    def _unsettled(self) -> dict[int, int]:
        """Paths that one noisy fold ended while the pooled score had yet to turn.

        Their folds go on to the length of the longest, past which every fold has turned.
        """
        lengths = {}
        for path in range(len(self.paths)):
            reached = [len(self.scores[number, path]) for number in range(len(self.fold_weights))]
            common = self.pooled(path)["score"][: min(reached)]
            if self.patience and len(common) and not has_turned(common, (self.patience + 1) // 2):
                lengths[path] = max(reached)
        return lengths

    def _run(self, tasks: Iterator[Callable[[], Any]]) -> list[Any]:
        with warnings.catch_warnings(), thread_pool(self.n_threads) as pool:
            # What a discarded candidate warns of is noise. The final fit speaks for itself.
            warnings.simplefilter("ignore", CatoptWarning)
            if pool is None:
                return [task() for task in tasks]
            try:
                futures = [pool.submit(task) for task in tasks]
                for future in as_completed(futures):
                    future.result()
                return [future.result() for future in futures]
            except BaseException:
                # Only the main thread sees Ctrl-C, so tell the others.
                self._over.set()
                raise

    def _walk(
        self, problem: Problem, scorer: Scorer, number: int, path: int, length: int = 0
    ) -> Sequence[Any]:
        """Fit and score a path: its first `length` candidates, or else until the scores turn."""
        candidates = self.paths[path][: length or None]
        seen: list[Any] = []
        scores: list[Score] = []
        stopped = False

        def stop(fits: Sequence[Any]) -> bool:
            nonlocal stopped
            for fit in fits[len(seen) :]:
                scores.append(scores[-1] if seen and _is_repeat(fit, seen[-1]) else scorer(fit))
                seen.append(fit)
            self._advance(number, path, len(fits))
            if self.patience and scores and not length:
                stopped = _is_hopeless(scores, self.patience)
            return stopped or self._over.is_set()

        fits = self.fit_path(problem, candidates, stop=stop)
        if len(fits) < len(candidates) and not stopped:
            self._cut_short.add((number, path))
        # A path solver may go back and improve a fit that `stop` has already seen.
        self.scores[number, path] = [
            scores[step] if step < len(seen) and fit is seen[step] else scorer(fit)
            for step, fit in enumerate(fits)
        ]
        self._advance(number, path, len(self.paths[path]))
        return fits

    def _advance(self, number: int, path: int, step: int) -> None:
        with self._lock:
            gain = step - self._steps.get((number, path), 0)
            if self.progress is not None and gain > 0 and not self._over.is_set():
                self._steps[number, path] = step
                self._done += gain
                self.progress(self._done, len(self.fold_weights) * sum(map(len, self.paths)))

    def pooled(self, path: int) -> dict[str, Any]:
        folds = [self.scores[number, path] for number in range(len(self.fold_weights))]
        return results.pool(folds, self.fold_weights, len(self.paths[path]))

    def report(self, n_unconverged: int) -> None:
        """Warn of what bears on the choice. The table has the rest."""
        faults = []
        if self._cut_short:
            count = len({number for number, _ in self._cut_short})
            faults.append(
                f"the solver stopped early in {count} of {len(self.fold_weights)} folds, and the "
                "candidates that it did not reach were left out"
            )
        if n_unconverged:
            faults.append(
                f"the chosen candidate did not converge in {n_unconverged} of "
                f"{len(self.fold_weights)} folds"
            )
        if faults:
            warnings.warn("; ".join(faults), CatoptWarning, stacklevel=3)
