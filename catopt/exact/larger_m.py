"""Tries larger Ms, once the gap has closed under one that was only guessed.

The tree and the MIP share this rule.
"""

import time
from collections.abc import Callable

from catopt.exact.certificate import TracePoint, relative_gap
from catopt.exact.goal import extra_seconds
from catopt.exact.tracker import Tracker

# Each M as a multiple of the one before it, so 2, 4, 16 and 256 times the guess.
_STEPS = (2.0, 2.0, 4.0, 16.0)
# A solution that gains less than this fraction of upper − lam·q is the same one, or an alias of it.
_NOISE = 1e-6


class _ImprovedError(Exception):
    """Ends a trial that has found a better solution."""


class LargerMs:
    """Each trial has a tracker of its own, so that one which fails costs the certificate nothing.

    Parameters
    ----------
    search_within
        Works on a tracker's bounds under an M. It may return why that failed.
    part
        How much of the time until `end` the trials may take.
    """

    def __init__(
        self,
        tracker: Tracker,
        search_within: Callable[[Tracker, float], str | None],
        part: float = 1.0,
    ) -> None:
        self._tracker, self._search_within = tracker, search_within
        self._obstacle: str | None = None
        now, seconds = time.monotonic(), min(0.5 * tracker.remaining, extra_seconds(tracker.began))
        self._deadline, self.end = now + part * seconds, now + seconds

    def find_one_too_small(self) -> float | None:
        """Weaken the tracker's assumption while the gap still closes.

        If a better solution reopens the gap, returns the M that had hidden it.
        """
        tracker, steps = self._tracker, list(_STEPS)
        while steps and tracker.closed and (proved := tracker.big_m) is not None:
            bound, big_m = tracker.lower, steps[0] * proved
            try:
                trial, failure = self._trial(big_m)
            except _ImprovedError:
                if tracker.upper < bound or tracker.largest_coefficient() > proved:
                    return proved
                continue
            if failure is not None:
                self._obstacle = f"the trial of a larger M = {big_m:.6g} failed: {failure}"
                break
            if relative_gap(trial.lower, tracker.upper, tracker.floor) > tracker.gap:
                self._obstacle = f"a larger M = {big_m:.6g} gave no better solution, but left a gap"
                break
            tracker.adopt_bound(trial)
            steps.pop(0)
        return None

    def explain(self) -> None:
        """Say why the trials ended early, if the certificate still needs an M."""
        if self._obstacle and self._tracker.big_m is not None:
            self._tracker.note(self._obstacle)

    def _trial(self, big_m: float) -> tuple[Tracker, str | None]:
        tracker = self._tracker
        better = tracker.upper - _NOISE * (tracker.upper - tracker.floor)

        def watch(point: TracePoint) -> None:
            if point.upper_bound < better:
                raise _ImprovedError

        trial = tracker.trial(self._deadline, watch)
        try:
            return trial, self._search_within(trial, big_m)
        finally:
            if trial.upper < better:
                tracker.keep(trial.best)
