"""Fits and scores paths of candidates on folds, in threads, and stops them early."""

import math
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import as_completed
from functools import cache, partial
from typing import Any, TypeVar

import numpy as np

from catopt.errors import CatoptWarning
from catopt.heuristics.tuning import results
from catopt.heuristics.tuning.folds import Folds
from catopt.heuristics.tuning.race import Race, favourite
from catopt.heuristics.tuning.results import TIE
from catopt.heuristics.tuning.scoring import Fit, HeldOutScorer, Score
from catopt.model.families import Vector
from catopt.model.problem import Problem
from catopt.model.solution import Solution
from catopt.threads import thread_pool

Progress = Callable[[int, int], None]
Scorer = Callable[[Fit], Score]
T = TypeVar("T")
# In a race, so many folds come first, one at a time. The rest can then share the threads.
HEATS = 2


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


class Walks:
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
        self._cut_short: set[tuple[int, int]] = set()
        self._steps: dict[tuple[int, int], int] = {}
        self._done = 0
        self._lock, self._over = threading.Lock(), threading.Event()

    def score_once(self, problem: Problem, scorer: Scorer) -> None:
        tasks = (partial(self._walk, problem, scorer, 0, p) for p in range(len(self.paths)))
        self.fits = dict(enumerate(self._run(tasks)))

    def cross_validate(self, problem: Problem, folds: Folds, scoring: str, is_race: bool) -> None:
        self.fold_weights, race = folds.fold_weights, Race(len(self.paths))
        numbers = range(len(self.fold_weights))
        self.scores = {(number, path): [] for number in numbers for path in race.running}

        def make(number: int) -> tuple[Problem, HeldOutScorer]:
            part, rows = folds.fold(number)
            return part, HeldOutScorer(problem, rows, scoring)

        def task(fold: Callable[[], tuple[Problem, Scorer]], *arguments: int) -> None:
            self._walk(*fold(), *arguments)

        def tasks(numbers: range, lengths: dict[int, int]) -> Iterator[Callable[[], None]]:
            # A fold is made by its first task and freed with its last, so few are in memory.
            for number in numbers:
                short = [p for p, n in lengths.items() if not n or len(self.scores[number, p]) < n]
                fold = _once(partial(make, number))
                yield from (partial(task, fold, number, p, lengths[p]) for p in short)

        n_heats = min(HEATS, len(numbers) - 1) if is_race and self.patience else 0
        for number in range(n_heats):
            self._run_heat(race, number, *make(number))
        self._run(tasks(numbers[n_heats:], dict.fromkeys(race.running, 0)))
        self._run(tasks(numbers, self._unsettled()))
        for number, path in self.scores:
            self._advance(number, path, len(self.paths[path]))

    def _run_heat(self, race: Race, number: int, part: Problem, scorer: HeldOutScorer) -> None:
        def best_of(path: int) -> tuple[Score, Vector]:
            fits, scores = self._walk(part, scorer, number, path), self.scores[number, path]
            step = int(np.nan_to_num([score.value for score in scores], nan=np.inf).argmin())
            return scores[step], scorer.losses(fits[step])

        race.judge(scorer, self._run(partial(best_of, path) for path in race.running))

    def favourite(self) -> int:
        """Of the paths that finished a race, each at its best. The folds give the errors."""
        by_fold = np.full((len(self.paths), len(self.fold_weights)), np.nan)
        dimensions = np.full(len(self.paths), np.nan)
        for path, values in enumerate(by_fold):
            if not np.isnan((pooled := self.pooled(path))["score"]).all():
                dimensions[path] = pooled["dimension"][step := np.nanargmin(pooled["score"])]
                values[:] = [self.scores[n, path][step].value for n in range(len(values))]
        errors = (by_fold[:, None] - by_fold).std(axis=2) / math.sqrt(max(by_fold.shape[1] - 1, 1))
        return favourite(by_fold @ self.fold_weights, errors, dimensions)

    def fits_to_all_rows(self, problem: Problem, path: int, last: int) -> Sequence[Any]:
        """A path's fits through the step `last`, or as far as they go."""
        if path in self.fits:
            return self.fits[path]
        return self.fit_path(problem, self.paths[path][: last + 1], stop=lambda _: False)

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

    def _run(self, tasks: Iterable[Callable[[], Any]]) -> list[Any]:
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
