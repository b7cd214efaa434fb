"""Each node's bound against brute force on that node, under an incumbent that is poor and frozen.

On tiny problems the heuristic is nearly always optimal, which would hide a bad bound or pruning.
"""

import contextlib
import math
import time

import numpy as np
import pytest

import catopt
from catopt.exact.bounds import box_bound
from catopt.exact.tree import search
from catopt.model.objective import score
from tests.enumeration import Enumeration, awkward_problem
from tests.exact.soundness import SEEDS, FrozenTracker, assert_proved, ceiling, tree_arguments


def poor_tracker(problem, penalty, every):
    """Its incumbent is the worst of the best thirty solutions."""
    ranked = np.unique(every.objectives, return_index=True)[1][:30]
    beta = every.betas.reshape(-1, problem.layout.size)[ranked[-1]]
    start = min(
        (score(problem, penalty, b) for b in (beta, np.zeros_like(beta))), key=lambda s: s.objective
    )
    return FrozenTracker(problem, start, 1e-7, math.inf, time.monotonic())


class CheckedSearch(search.TreeSearch):
    """Compares every bound, fixing and division with the solutions that its node holds."""

    def __init__(self, every, *arguments):
        self.every, self.limit = every, 0
        super().__init__(*arguments)

    def run_for(self, nodes):
        """A count and not a time, so that the same nodes are checked on any machine."""
        self.limit = nodes
        with contextlib.suppress(StopIteration):
            self.run(math.inf)

    def holds(self, node):
        every = self.every
        return every.within(node) if self.big_m is None else every.within_box(node, self.big_m)

    def check(self, bound, node):
        if self.tracker.nodes > self.limit:
            raise StopIteration
        least = self.every.least(self.holds(node))
        assert bound <= ceiling(self.tracker.problem, self.tracker.penalty, least)

    def _set_aside(self, evidence, node):
        self.check(evidence.bound, node)
        return super()._set_aside(evidence, node)

    def _push(self, node, step, evidence, *rest):
        self.check(evidence.bound, node)
        super()._push(node, step, evidence, *rest)

    def _divide(self, node, step, question):
        children = super()._divide(node, step, question)
        parts = [self.holds(child) for child, _ in children]
        assert not (self.holds(node) & ~np.any(parts, axis=0)).any()
        return children


@pytest.mark.parametrize("seed", SEEDS[: len(SEEDS) // 2])
def test_awkward_problems(seed, monkeypatch):
    problem, penalty = awkward_problem(seed)
    every = Enumeration(problem, penalty)
    most = ceiling(problem, penalty, every.optimum)

    found = catopt.certify(problem, penalty, gap=1e-6, time_limit=300)
    recheck = catopt.verify(found, problem)
    assert recheck.failures == ()
    assert recheck.complete or "rounding" in " ".join(recheck.unchecked)
    assert max(found.unconditional_bound, recheck.verified_bound) <= most
    assert found.big_m is None
    if found.status != "optimal":
        # Only rounding may leave a gap: of a perfect fit, or of weights that a Gram matrix loses.
        is_perfect = found.upper_bound - found.lower_bound < 1e-12 * problem.moments.total
        assert (is_perfect or problem.weights.min() < 1e-7) and "round" in " ".join(found.notes)

    tracker = poor_tracker(problem, penalty, every)
    CheckedSearch(every, *tree_arguments(tracker, tracker.best.beta)).run_for(200)
    assert tracker.unconditional <= most
    assert_proved(tracker, most)

    monkeypatch.setattr(box_bound, "ENOUGH_CURVATURE", 0)  # stay in the box for as long as possible
    tracker = poor_tracker(problem, penalty, every)
    best = every.betas[np.unravel_index(every.objectives.argmin(), every.objectives.shape)]
    largest = max(
        np.abs(best[problem.layout.counted]).max(initial=0), tracker.largest_coefficient()
    )
    CheckedSearch(every, *tree_arguments(tracker, big_m=1.1 * largest or 1.0)).run_for(80)
    assert tracker.conditional <= most
    assert_proved(tracker, most)


@pytest.mark.parametrize("seed", SEEDS[::3])
def test_the_order_of_the_rows_changes_nothing(seed):
    problem, penalty = awkward_problem(seed)
    backwards = problem.split(np.arange(problem.n_rows)[::-1], np.arange(0))[0]
    first, second = (catopt.certify(p, penalty, gap=1e-8) for p in (problem, backwards))
    assert first.lower_bound <= ceiling(problem, penalty, second.upper_bound)
    assert second.lower_bound <= ceiling(problem, penalty, first.upper_bound)
    assert score(backwards, penalty, first.solution.beta).objective == pytest.approx(
        first.upper_bound, rel=1e-7
    )
