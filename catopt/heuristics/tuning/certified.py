"""Paths of certified fits, for tuning with `algorithm="exact"`."""

import math
import time
import warnings
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

from catopt.errors import CatoptWarning, InputError, check_number, option
from catopt.heuristics.solve import ALGORITHMS
from catopt.model.penalties import FusionPenalty
from catopt.model.problem import Problem
from catopt.model.solution import Solution

if TYPE_CHECKING:
    from catopt.exact.certificate import Certificate

EXACT = "exact"
TIME_LIMIT = 60.0
# The part of the time that is kept for the final fit.
_FINAL = 0.2
# The part of what is left that one search may take. Most need far less, and a few would take all.
_ONE_SEARCH = 0.05


def check_algorithm(algorithm: Any, *others: str) -> None:
    if algorithm not in (known := (*others, *ALGORITHMS, EXACT)):
        raise InputError(f"unknown algorithm {algorithm!r}: choose from {', '.join(known)}")


class Certifier:
    """Fits paths as `solve_path` does, within one time limit for all. Threads may share it."""

    def __init__(self, time_limit: float | None) -> None:
        time_limit = math.inf if time_limit is None else time_limit
        check_number(option("time_limit"), time_limit, positive=False, finite=False)
        self._seconds: float = min(float(time_limit), 1e9)
        self._deadline: float = time.monotonic() + self._seconds
        self._statuses: list[str] = []
        #: The final fit's.
        self.certificate: Certificate | None = None

    def __call__(
        self,
        problem: Problem,
        penalties: Sequence[FusionPenalty],
        stop: Callable[[list[Solution]], bool] = lambda fits: False,
    ) -> list[Solution]:
        from catopt.exact.path import certify_in_turn

        def seconds() -> float:
            return _ONE_SEARCH * (self._remaining - _FINAL * self._seconds)

        fits = []
        for found in certify_in_turn(problem, penalties, seconds):
            fits.append(self._counted(found))
            if stop(fits):
                break
        return fits

    def final(self, problem: Problem, penalty: FusionPenalty, start: Any = None) -> Solution:
        from catopt.exact.certify import certify

        self.certificate = certify(problem, penalty, start=start, time_limit=self._remaining)
        return self._counted(self.certificate)

    @property
    def _remaining(self) -> float:
        return max(self._deadline - time.monotonic(), 0.0)

    def _counted(self, found: "Certificate") -> Solution:
        if found.status == "interrupted":
            raise KeyboardInterrupt
        self._statuses.append(found.status)
        return found.solution

    @property
    def n_unclosed(self) -> int:
        """The fits that are not proved optimal, or only under a guessed M."""
        return len(self._statuses) - self._statuses.count("optimal")

    def report(self) -> None:
        if not self.n_unclosed:
            return
        text = f"{self.n_unclosed:,} of {len(self._statuses):,} fits did not close"
        if guessed := self._statuses.count("optimal_given_m"):
            text += f" ({guessed:,} of those did under a guessed M)"
        if self.certificate is not None:
            text += f", and the final fit's status is {self.certificate.status!r}"
        advice = f"They are the best that were found, and a larger {option('time_limit')} may help"
        warnings.warn(f"{text}. {advice}", CatoptWarning, stacklevel=3)
