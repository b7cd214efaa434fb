"""The numbers by which formulations and searches are compared."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any


@dataclass(frozen=True)
class MipStatistics:
    """What a MIP's run measured. Trials of larger Ms are left out.

    Parameters
    ----------
    formulation : str
        Its name.
    root_bound : float or None
        The optimum of the first model under `big_m`, with its integers and its SOS and indicator
        constraints relaxed. None if that would have taken over a fifth of the time.
    big_m : float or None
        The M of the model, if it had one.
    variables, binaries, rows : int
        The size of the last model, before any tangents and the solver's own presolve.
    solver_seconds : float
        The time in the solver, over all rounds.
    """

    formulation: str
    root_bound: float | None = None
    big_m: float | None = None
    variables: int = 0
    binaries: int = 0
    rows: int = 0
    solver_seconds: float = 0.0

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any] | None) -> "MipStatistics | None":
        return None if stored is None else cls(*(stored[each.name] for each in fields(cls)))


def primal_integral(trace: Sequence[Any], best: float, seconds: float) -> float:
    """Berthold's: the incumbent's relative distance from `best`, integrated over the seconds.

    The distance is 1 while there is no incumbent, and never more.
    """
    total, last, distance = 0.0, 0.0, 1.0
    for point in trace:
        total += distance * (point.seconds - last)
        last, upper = point.seconds, point.upper_bound
        size = max(abs(upper), abs(best))
        distance = 1.0 if size == float("inf") else min(max(upper - best, 0) / (size or 1), 1)
    return total + distance * max(seconds - last, 0)
