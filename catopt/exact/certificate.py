"""The result of every exact method: a solution, a lower bound and what the bound assumes."""

import sys
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple, get_args

from catopt.data import storage
from catopt.errors import InputError
from catopt.exact import wording
from catopt.exact.fingerprint import digest
from catopt.exact.goal import CLOSED, Goal, Status
from catopt.exact.measures import MipStatistics, primal_integral
from catopt.model.offsets import stored_solution
from catopt.model.penalties import FusionPenalty, Penalty
from catopt.model.solution import Solution
from catopt.model.summary import facts_html


class TracePoint(NamedTuple):
    """The bounds at one moment. `big_m` is what that lower bound assumes."""

    seconds: float
    lower_bound: float
    upper_bound: float
    net_gap: float
    big_m: float | None


def relative_gap(lower: float, upper: float, floor: float = 0.0) -> float:
    """(upper − lower) / (upper − floor), and zero when the bounds meet."""
    if lower >= upper or upper <= floor:
        return 0.0
    return (upper - lower) / (upper - floor)


def gap_in_clusters(lower: float, upper: float, penalty: Penalty) -> float | None:
    price = FusionPenalty.require(penalty).costs.lam
    return min(max(upper - lower, 0.0) / price, sys.float_info.max) if price else None


def gaps_text(net_gap: float, cluster_gap: float | None) -> str:
    clusters = "" if cluster_gap is None else f", cluster_gap={cluster_gap:.2g}"
    return f"net_gap={net_gap:.2g}{clusters}"


@dataclass(frozen=True, eq=False, repr=False)
class Certificate:
    """A solution, and a bound that no solution's objective is below. `certify` makes it.

    Parameters
    ----------
    solution : Solution
        The best that was found. Its objective is `upper_bound`.
    lower_bound : float
        The bound.
    status : str
        Where `net_gap` is at most `tolerance`: "optimal"; "optimal_given_m" if that rests on an M
        that catopt guessed; or "near_optimal" if `cluster_gap` is above `cluster_tolerance`.
        Otherwise "time_limit", "interrupted" or "gap_remains".
    big_m : float or None
        If it is a number, `lower_bound` holds only if some optimum has every penalised
        coefficient within ± that, in the units that the penalty sees.
    unconditional_bound : float
        The best bound that assumes nothing.
    heuristic_objective : float
        The objective of the warm start.
    method : {"bound", "branch", "mip", "path"}
        What gave the bound.
    tolerance : float
        The `net_gap` that was asked for.
    seconds : float
        The time that it took.
    fingerprint : str
        A digest of the data.
    solver : str or None
        The MIP solver that was used.
    rounds : int
        Of row generation.
    nodes : int or None
        Of the tree, or of the MIP solver. None if the solver gives no count.
    trace : tuple
        The bounds over time. Each point has `seconds`, `lower_bound`, `upper_bound`,
        `net_gap` and `big_m`.
    notes : tuple of str
        What the user should know of the run.
    proof : dict or None
        What `verify` derives the bound from.
    cluster_tolerance : float or None
        The `cluster_gap` that was asked for: 0.01 by default, and None if a `gap` was given.
    start_objective : float or None
        The objective of the best `start`, if one was given.
    assumes : str or None
        What else `lower_bound` takes on trust, such as that a formulation of your own is right.
    mip : MipStatistics or None
        If a MIP was solved: its `formulation`, `root_bound`, `big_m`, `variables`, `binaries`,
        `rows` and `solver_seconds`.
    """

    solution: Solution
    lower_bound: float
    status: Status
    big_m: float | None
    unconditional_bound: float
    heuristic_objective: float  # the objective of the warm start
    method: str  # what gave the bound
    tolerance: float  # the `gap` that was asked for
    seconds: float
    fingerprint: str  # of the data
    solver: str | None = None
    rounds: int = 0  # of row generation
    nodes: int | None = 0
    trace: tuple[TracePoint, ...] = ()
    notes: tuple[str, ...] = ()
    proof: dict[str, Any] | None = field(default=None)
    cluster_tolerance: float | None = None
    start_objective: float | None = None
    assumes: str | None = None
    mip: MipStatistics | None = None

    @property
    def upper_bound(self) -> float:
        """The solution's objective."""
        return self.solution.objective

    @property
    def gap(self) -> float:
        """(upper − lower) / upper."""
        return relative_gap(self.lower_bound, self.upper_bound)

    @property
    def net_gap(self) -> float:
        """The gap as a fraction of the part of the objective that can vary."""
        floor = self.solution.penalty.floor(self.solution.layout)
        return relative_gap(self.lower_bound, self.upper_bound, floor)

    @property
    def cluster_gap(self) -> float | None:
        """(upper − lower) / lam: the gap as a number of clusters. None if those have no price."""
        return gap_in_clusters(self.lower_bound, self.upper_bound, self.solution.penalty)

    @property
    def goal(self) -> Goal:
        """The two tolerances."""
        return Goal(self.tolerance, self.cluster_tolerance)

    @property
    def seconds_to_close(self) -> float | None:
        """When the gap first closed on this objective, before any trials of a larger M."""
        if self.status not in CLOSED:
            return None
        goal = Goal(self.tolerance) if self.status == "near_optimal" else self.goal
        penalty = self.solution.penalty
        floor = penalty.floor(self.solution.layout)
        for point in self.trace:
            # A bound under too small an M can lie above the final objective.
            lower = min(point.lower_bound, self.upper_bound)
            gaps = relative_gap(lower, point.upper_bound, floor)
            clusters = gap_in_clusters(lower, point.upper_bound, penalty)
            if goal.status(gaps, clusters, is_guess=False) == "optimal":
                return point.seconds
        return self.seconds

    @property
    def primal_integral(self) -> float:
        """The incumbent's relative distance from the final objective, integrated over time."""
        return primal_integral(self.trace, self.upper_bound, self.seconds)

    def _start_gaps(self) -> dict[str, float | None]:
        start, best = self.start_objective, self.upper_bound
        if start is None:
            return {"start_gap": None, "start_cluster_gap": None}
        in_clusters = gap_in_clusters(best, start, self.solution.penalty)
        return {"start_gap": relative_gap(best, start), "start_cluster_gap": in_clusters}

    def summary(self) -> dict[str, Any]:
        """The scalar results.

        Returns
        -------
        dict
            Ready for JSON. `start_gap` is how far the start is above the solution, as a fraction of
            its own objective, and `start_cluster_gap` is the same in clusters.
        """
        return {
            "start_objective": self.start_objective,
            **self._start_gaps(),
            "objective": self.upper_bound,
            "heuristic_objective": self.heuristic_objective,
            "lower_bound": self.lower_bound,
            "upper_bound": self.upper_bound,
            "gap": self.gap,
            "net_gap": self.net_gap,
            "cluster_gap": self.cluster_gap,
            "status": self.status,
            "big_m": self.big_m,
            "assumes": self.assumes,
            "unconditional_bound": self.unconditional_bound,
            "method": self.method,
            "solver": self.solver,
            "tolerance": self.tolerance,
            "cluster_tolerance": self.cluster_tolerance,
            "rounds": self.rounds,
            "nodes": self.nodes,
            "seconds": self.seconds,
            "seconds_to_close": self.seconds_to_close,
            "primal_integral": self.primal_integral,
            "mip": self.mip and asdict(self.mip),
            "notes": list(self.notes),
        }

    def save(self, path: storage.PathLike, *, table: dict[str, Any] | None = None) -> None:
        """Write versioned JSON, atomically.

        Parameters
        ----------
        path : str or path
            The file to write.
        table : dict, optional
            How the command line read the data, so that `catopt verify` can read them alike.
        """
        body, reading = self.to_dict(), {} if table is None else {"table": table}
        storage.write_document(path, "certificate", {**body, "checksum": digest(body), **reading})

    def to_dict(self) -> dict[str, Any]:
        return {
            **self.summary(),
            "fingerprint": self.fingerprint,
            "solution": self.solution.to_dict(),
            "proof": self.proof,
            "trace": [list(point) for point in self.trace],
        }

    @classmethod
    def load(cls, path: storage.PathLike) -> "Certificate":
        """Read a saved certificate. This checks its form only: `verify` checks its claims.

        Parameters
        ----------
        path : str or path
            The file to read.

        Returns
        -------
        Certificate
            As it was saved.
        """
        return storage.read_document(path, "certificate", cls.from_dict)

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Certificate":
        if stored["status"] not in get_args(Status):
            raise InputError(f"unknown status {stored['status']!r}")
        return cls(
            solution=Solution.from_dict(stored_solution(stored, "solution")),
            lower_bound=float(stored["lower_bound"]),
            status=stored["status"],
            big_m=_optional(stored["big_m"]),
            unconditional_bound=float(stored["unconditional_bound"]),
            heuristic_objective=float(stored["heuristic_objective"]),
            method=stored["method"],
            tolerance=float(stored["tolerance"]),
            seconds=float(stored["seconds"]),
            fingerprint=stored["fingerprint"],
            solver=stored["solver"],
            rounds=int(stored["rounds"]),
            nodes=None if stored["nodes"] is None else int(stored["nodes"]),
            trace=tuple(_point(*point) for point in stored["trace"]),
            notes=tuple(stored["notes"]),
            proof=stored["proof"],
            # Versions 1 and 2 have none of these.
            cluster_tolerance=_optional(stored.get("cluster_tolerance")),
            start_objective=_optional(stored.get("start_objective")),
            assumes=stored.get("assumes"),
            mip=MipStatistics.from_dict(stored.get("mip")),
        )

    def assumption(self) -> str:
        """What the lower bound rests on, in words."""
        return wording.assumption(self.big_m, self.unconditional_bound, self.assumes)

    def _repr_html_(self) -> str:
        facts = wording.facts_and_notes(self.summary())
        return facts_html("Certificate", facts) + self.solution._repr_html_()

    def __repr__(self) -> str:
        start = wording.start_text(self._start_gaps())
        return (
            f"Certificate({f'the start is {start}; ' if start else ''}{self.status}: "
            f"{self.lower_bound:.6g} <= optimum <= {self.upper_bound:.6g}, "
            f"{gaps_text(self.net_gap, self.cluster_gap)}, {self.assumption()})"
        )


def _point(seconds: Any, lower: Any, upper: Any, net_gap: Any, big_m: Any) -> TracePoint:
    return TracePoint(float(seconds), float(lower), float(upper), float(net_gap), _optional(big_m))


def _optional(number: Any) -> float | None:
    return None if number is None else float(number)
