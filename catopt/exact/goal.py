"""When a search may stop, and what its result may then be called."""

import time
from typing import Literal, NamedTuple

Status = Literal[
    "optimal", "optimal_given_m", "near_optimal", "time_limit", "interrupted", "gap_remains"
]
#: The statuses whose net gap is within the tolerance.
CLOSED = ("optimal", "optimal_given_m", "near_optimal")
# The net gap that counts as none. A smaller one can be lost in the rounding of the moments.
EXACT = 1e-9


class Goal(NamedTuple):
    """The gaps that count as closed.

    On many rows most of the objective is noise, so a tiny net gap can be the price of many
    clusters. The default therefore limits both.
    """

    net_gap: float
    cluster_gap: float | None = None

    @classmethod
    def of(cls, gap: float | None) -> "Goal":
        """From the argument `gap`."""
        return cls(1e-4, 0.01) if gap is None else cls(float(gap) or EXACT)

    def status(self, net_gap: float, cluster_gap: float | None, is_guess: bool) -> Status | None:
        """None if the gap is open. `is_guess` says that the bound rests on a guessed M."""
        if net_gap > self.net_gap:
            return None
        if self._doubts(cluster_gap):
            return "near_optimal"
        return "optimal_given_m" if is_guess else "optimal"

    def tightened(self, net_gap: float, cluster_gap: float | None) -> float | None:
        """The net gap to go on to, if this one is closed but leaves clusters in doubt."""
        if not (EXACT < net_gap <= self.net_gap and self._doubts(cluster_gap)):
            return None
        assert self.cluster_gap is not None and cluster_gap is not None
        return max(0.99 * net_gap * self.cluster_gap / cluster_gap, EXACT)

    def _doubts(self, cluster_gap: float | None) -> bool:
        return self.cluster_gap is not None and (cluster_gap or 0.0) > self.cluster_gap


def extra_seconds(began: float) -> float:
    """How long a search that has closed its gap may go on, to make its claim stronger."""
    return max(5.0, 3 * (time.monotonic() - began))
