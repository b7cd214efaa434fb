"""Local search: leaves the traps that correlated factors set for descent."""

import time
from collections.abc import Iterator, Sequence

import numpy as np

from catopt.heuristics.descent import POLISH, Fitter, Point
from catopt.heuristics.pairs import promising_pairs
from catopt.model.penalties import FusionPenalty
from catopt.model.problem import Problem

_IMPROVEMENT = 1e-9


def default_restarts(problem: Problem) -> int:
    """A count, not a time, so that results repeat. It falls as each descent gets dearer."""
    work = problem.layout.size * (1 if problem.family.is_least_squares else 4)
    if not (problem.is_tall and problem.family.is_least_squares):
        work = max(work, problem.n_rows * problem.layout.n_terms // 200)
    return int(np.clip(20_000 // max(work, 1), 2, min(100, 12 * problem.layout.n_terms + 2)))


class LocalSearch:
    """Each move disturbs the best point, descends again, and is kept only if it ends lower."""

    def __init__(self, fitter: Fitter, penalty: FusionPenalty, best: Point) -> None:
        self.fitter, self.penalty, self.best = fitter, penalty, best
        self.layout = fitter.problem.layout

    def run(self, restarts: int, random_state: int | None) -> Point:
        rng = np.random.default_rng(random_state)
        budget = 2 * restarts + 4
        improved = True
        while improved:
            improved = False
            for candidate in self._systematic_moves():
                improved |= self._keep(candidate)
                budget -= 1
                if budget <= 0 or time.monotonic() > self.fitter.deadline:
                    improved = False
                    break
        for _ in range(restarts):
            if time.monotonic() > self.fitter.deadline:
                break
            self._keep(self._random_move(rng))
        seconds = 2 * self.fitter.problem.design.seconds_for_gram()
        while time.monotonic() + seconds < self.fitter.deadline and self._add_pair():
            self._keep(self._move(factor=0.5))
        return self.best

    def _add_pair(self) -> bool:
        """Fit two correlated terms at once. Their difference may pay where neither does alone."""
        everything = set(range(self.layout.n_terms))
        for pair in promising_pairs(self.fitter.problem, self.best.beta, self.best.intercept):
            others = sorted(everything - set(pair))
            point = self.fitter.descend(self.penalty.scaled(1e-9), self.best, frozen=others)
            if self._keep(self.fitter.descend(self.penalty, point, POLISH)):
                return True
        return False

    def _keep(self, candidate: Point) -> bool:
        net = abs(self.best.estimate - self.penalty.floor(self.layout))
        better = candidate.estimate < self.best.estimate - _IMPROVEMENT * net
        if better:
            self.best = candidate
        return better

    def _systematic_moves(self) -> Iterator[Point]:
        for factor in (0.5, 2.0, 0.1):
            yield self._move(factor=factor)
        # While a term is dropped the others take over its work: this also swaps terms.
        for term in np.flatnonzero(
            self.layout.used(self.best.beta) & self.layout.penalized
        ).tolist():
            yield self._move(cleared=[term], waiting=[term])

    def _random_move(self, rng: np.random.Generator) -> Point:
        """Solve two or three terms again from zero, in a random order and at a random strength."""
        chances = np.where(self.layout.used(self.best.beta), 1.0, 2 / (self.layout.n_terms + 2))
        count = min(self.layout.n_terms, int(rng.integers(2, 4)))
        cleared = rng.choice(self.layout.n_terms, count, replace=False, p=chances / chances.sum())
        waiting = cleared[: rng.integers(0, count)]
        return self._move(cleared.tolist(), waiting.tolist(), float(np.exp(rng.uniform(-3, 1))))

    def _move(
        self, cleared: Sequence[int] = (), waiting: Sequence[int] = (), factor: float = 1.0
    ) -> Point:
        beta = self.best.beta.copy()
        intercept = self.best.intercept
        for term in cleared:
            span = self.layout.span(term)
            if term < self.layout.n_factors:
                intercept += float(beta[span] @ self.layout.level_weights[span])
            beta[span] = 0
        detour = self.penalty.scaled(factor)
        point = self.fitter.descend(detour, Point(beta, intercept), frozen=waiting)
        if waiting and factor != 1:
            point = self.fitter.descend(detour, point)
        return self.fitter.descend(self.penalty, point)
