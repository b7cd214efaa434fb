"""Tries larger Ms, once the gap has closed under one that was only guessed."""

import time
from collections.abc import Callable

from catopt.errors import InputError, SolverError
from catopt.exact.big_m import seconds_for_larger_m
from catopt.exact.certificate import TracePoint, relative_gap
from catopt.exact.tracker import Tracker

# Each M as a multiple of the one before it. The last is 256 times the guess.
_STEPS = (4.0, 8.0, 8.0)
# A solution that gains less than this share of upper − lam·q is the same one, or an alias of it.
_NOISE = 1e-6


class _ImprovedError(Exception):
    """Ends a trial that has found a better solution."""


class LargerMs:
    """Each trial has a tracker of its own, so that one which fails costs the certificate nothing.

    Parameters
    ----------
    search_within
        Works on a tracker's bounds under an M.
    """

    def __init__(self, tracker: Tracker, search_within: Callable[[Tracker, float], None]) -> None:
        self._tracker, self._search_within = tracker, search_within
        self._deadline = time.monotonic() + seconds_for_larger_m(tracker.began, tracker.remaining)

    def find_one_too_small(self) -> float | None:
        """Weaken the tracker's assumption while the gap still closes.

        If a better solution reopens the gap, returns the M that had hidden it.
        """
        tracker, steps = self._tracker, list(_STEPS)
        while steps and tracker.closed and (proved := tracker.big_m) is not None:
            bound, big_m = tracker.lower, steps[0] * proved
            try:
                trial = self._trial(big_m)
            except _ImprovedError:
                if tracker.upper < bound or tracker.largest_coefficient() > proved:
                    return proved
                continue
            except (InputError, SolverError) as error:
                reason = str(error).removesuffix(", so no certificate is given")
                tracker.note(f"the trial of a larger M = {big_m:.6g} failed: {reason}")
                break
            if relative_gap(trial.lower, tracker.upper, tracker.floor) > tracker.gap:
                tracker.note(f"a larger M = {big_m:.6g} gave no better solution, but left a gap")
                break
            tracker.raise_bound(trial.lower, trial.big_m)
            steps.pop(0)
        return None

    def _trial(self, big_m: float) -> Tracker:
        tracker, now = self._tracker, time.monotonic()
        better = tracker.upper - _NOISE * (tracker.upper - tracker.floor)

        def watch(point: TracePoint) -> None:
            if point.upper_bound < better:
                raise _ImprovedError

        trial = Tracker(
            tracker.problem, tracker.best, tracker.gap, self._deadline - now, now, watch
        )
        trial.tangent = tracker.tangent
        try:
            self._search_within(trial, big_m)
        finally:
            if trial.upper < better:
                tracker.keep(trial.best)
        return trial
