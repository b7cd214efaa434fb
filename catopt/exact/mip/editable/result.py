"""The result of solving a `MipModel`."""

import math
from dataclasses import asdict, dataclass, fields
from typing import Any, get_args

from catopt.data import storage
from catopt.errors import InputError
from catopt.exact.certificate import TracePoint, gaps_text
from catopt.exact.goal import Status
from catopt.exact.measures import MipStatistics, primal_integral
from catopt.model.solution import Solution

# JSON has no infinity. This is what null stands for in each field that can be infinite.
_UNKNOWN = {"upper_bound": math.inf, "lower_bound": -math.inf, "gap": math.inf, "net_gap": math.inf}


@dataclass(frozen=True, eq=False, repr=False)
class MipResult:
    """Bounds on the optimum of a `MipModel` as it stood: within ±`big_m`, under its constraints.

    They say nothing of the unconstrained problem, which is why this is not a `Certificate`.

    Parameters
    ----------
    solution : Solution or None
        None if no feasible point was found.
    upper_bound, lower_bound : float
        The model's objective at `solution`, and a bound on its optimum.
    gap, net_gap, status, big_m, solver, seconds, notes, cluster_gap, trace : as in Certificate
        For this model.
    unconstrained_bound : float or None
        The bound without the added constraints, if it carried over.
    nodes, assumes, mip : as in Certificate
        For this model.
    """

    solution: Solution | None
    upper_bound: float
    lower_bound: float
    gap: float
    net_gap: float
    status: Status
    big_m: float
    solver: str
    seconds: float
    notes: tuple[str, ...]
    cluster_gap: float | None = None
    trace: tuple[TracePoint, ...] = ()
    unconstrained_bound: float | None = None
    nodes: int | None = None
    assumes: str | None = None
    mip: MipStatistics | None = None

    @property
    def primal_integral(self) -> float:
        """As in `Certificate`."""
        return primal_integral(self.trace, self.upper_bound, self.seconds)

    def summary(self) -> dict[str, Any]:
        """The scalar results.

        Returns
        -------
        dict
            Ready for JSON, with None for a bound or a gap that is infinite. `objective` is the
            solution's own, which differs from `upper_bound` if the model's was changed.
        """
        scalars = {each.name: _finite(getattr(self, each.name)) for each in fields(self)}
        del scalars["solution"], scalars["trace"]
        objective = None if self.solution is None else self.solution.objective
        scalars |= {"primal_integral": self.primal_integral, "mip": self.mip and asdict(self.mip)}
        return {"objective": objective, **scalars, "notes": list(self.notes)}

    def save(self, path: storage.PathLike) -> None:
        """Write versioned JSON, atomically. It does not hold the added constraints.

        Parameters
        ----------
        path : str or path
            The file to write.
        """
        solution = None if self.solution is None else self.solution.to_dict()
        trace = [list(map(_finite, point)) for point in self.trace]
        body = {**self.summary(), "solution": solution, "trace": trace}
        storage.write_document(path, "mip-result", body)

    @classmethod
    def load(cls, path: storage.PathLike) -> "MipResult":
        """Read a saved result.

        Parameters
        ----------
        path : str or path
            The file to read.

        Returns
        -------
        MipResult
            As it was saved.
        """
        return storage.read_document(path, "mip-result", cls._from_dict)

    @classmethod
    def _from_dict(cls, stored: dict[str, Any]) -> "MipResult":
        if stored["status"] not in get_args(Status):
            raise InputError(f"unknown status {stored['status']!r}")
        numbers = (*_UNKNOWN, "big_m", "seconds", "cluster_gap", "unconstrained_bound")
        points = (dict(zip(TracePoint._fields, point, strict=True)) for point in stored["trace"])
        return cls(
            solution=None if stored["solution"] is None else Solution.from_dict(stored["solution"]),
            status=stored["status"],
            solver=str(stored["solver"]),
            notes=tuple(stored["notes"]),
            trace=tuple(TracePoint(**_numbers(point)) for point in points),
            # Version 1 has none of these three.
            nodes=stored.get("nodes"),
            assumes=stored.get("assumes"),
            mip=MipStatistics.from_dict(stored.get("mip")),
            **_numbers({name: stored[name] for name in numbers}),
        )

    def __repr__(self) -> str:
        assumed = f", and assuming that {self.assumes}" if self.assumes else ""
        return (
            f"MipResult({self.status}: {self.lower_bound:.6g} <= optimum of this model <= "
            f"{self.upper_bound:.6g}, {gaps_text(self.net_gap, self.cluster_gap)}, "
            f"conditional on M = {self.big_m:.6g}{assumed})"
        )


def _finite(value: Any) -> Any:
    return None if isinstance(value, float) and math.isinf(value) else value


def _numbers(stored: dict[str, Any]) -> dict[str, Any]:
    return {k: _UNKNOWN.get(k) if v is None else float(v) for k, v in stored.items()}
