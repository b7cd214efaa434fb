"""What an adapter is given, and how it reports back."""

import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, Literal, TypeVar

import numpy as np
from numpy.typing import NDArray

from catopt.exact.mip.solvers.curves import Array, Curves
from catopt.exact.mip.solvers.special import Cone, Indicator, OrderedSet, Special

#: "stopped" is by a limit in the solver's own settings. "unbounded" is also what a solver says when
#: it cannot tell that from "infeasible". "time_limit" is of a solver that was told to stop early.
#: "killed" is by a signal, from outside or from a crash.
Outcome = Literal["finished", "stopped", "time_limit", "killed", "infeasible", "unbounded"]

Kind = TypeVar("Kind", bound=Special)

# For rows and integrality alike. Much tighter, and the solvers begin to reject feasible points.
FEASIBILITY = 1e-7
# Between points and bounds, the count of nodes is sent no more often than this, in seconds.
_COUNT_INTERVAL = 0.1


def finite(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None


class UnavailableError(Exception):
    """This solver cannot be used, but another might."""


class LicenceError(UnavailableError):
    """The solver will not take this model."""


class UnsupportedError(UnavailableError):
    """The solver does not take this kind of constraint, and tangents cannot stand for it."""


class LoadError(UnavailableError):
    """The solver's package is there, but importing it fails."""


class KilledError(Exception):
    """A solver's program died by the signal whose number this holds."""


@dataclass(frozen=True, eq=False)
class Program:
    """Minimise cost·x + squares·x² within the bounds on x and on the rows of a CSR matrix.

    Each of `floors` is a column and a group of squared columns. The group's squares count for at
    least that column's value. No two groups overlap. `curves` are convex constraints, for a loss
    that is not a sum of squares.
    """

    cost: Array
    squares: Array
    lower: Array
    upper: Array
    integer: NDArray[np.bool_]
    row_starts: NDArray[np.int32]
    columns: NDArray[np.int32]
    values: Array
    row_lower: Array
    row_upper: Array
    floors: tuple[tuple[int, NDArray[np.intp]], ...] = ()
    curves: Curves | None = None
    specials: tuple[Special, ...] = ()

    def of_kind(self, kind: type[Kind]) -> list[Kind]:
        return [own for own in self.specials if isinstance(own, kind)]

    @property
    def logic(self) -> list[Special]:
        """The special constraints that only branching can enforce."""
        return [own for own in self.specials if isinstance(own, Indicator | OrderedSet)]

    def refuse_logic(self, solver: str) -> None:
        for own in self.logic:
            hint = ", unless Pyomo's 'gdp.bigm' has made it linear" * isinstance(own, Indicator)
            raise UnsupportedError(
                f"the solver {solver!r} does not take the {own.kind} {own.name}{hint}"
            )

    @property
    def may_be_unbounded(self) -> bool:
        """Whether the linear part of the objective can fall without end within the bounds on x."""
        towards = np.where(self.cost > 0, self.lower, self.upper)
        return bool(np.isinf(towards[self.cost != 0]).any())

    def with_rows(self, columns: NDArray[np.intp], values: Array, lower: Array) -> "Program":
        """Also require values[i]·x[columns[i]] ≥ lower[i], for each i."""
        count, width = columns.shape
        ends = self.row_starts[-1] + width * np.arange(1, count + 1)
        return replace(
            self,
            row_starts=np.append(self.row_starts, ends).astype(np.int32),
            columns=np.append(self.columns, columns).astype(np.int32),
            values=np.append(self.values, values),
            row_lower=np.append(self.row_lower, lower),
            row_upper=np.append(self.row_upper, np.full(count, np.inf)),
        )

    def with_matrix(self, rows: Any, lower: Array, upper: Array | None = None) -> "Program":
        """Also require that a sparse matrix times x lies between these sides."""
        upper = np.full(len(lower), np.inf) if upper is None else upper
        ends = self.row_starts[-1] + rows.indptr[1:]
        return replace(
            self,
            row_starts=np.append(self.row_starts, ends).astype(np.int32),
            columns=np.append(self.columns, rows.indices).astype(np.int32),
            values=np.append(self.values, rows.data),
            row_lower=np.append(self.row_lower, lower),
            row_upper=np.append(self.row_upper, upper),
        )

    def with_columns(self, cost: Array, lower: Array) -> "Program":
        """Continuous ones, with no upper bound."""
        return replace(
            self,
            cost=np.append(self.cost, cost),
            squares=np.append(self.squares, np.zeros(len(cost))),
            lower=np.append(self.lower, lower),
            upper=np.append(self.upper, np.full(len(cost), np.inf)),
            integer=np.append(self.integer, np.zeros(len(cost), dtype=np.bool_)),
        )

    def relaxed(self) -> "Program":
        """The continuous relaxation."""
        convex = tuple(self.of_kind(Cone))
        return replace(self, integer=np.zeros_like(self.integer), specials=convex)

    def decided_as(self, x: Array) -> "Program":
        """The convex program that is left by the integers of `x`, and by its choice in each set."""
        lower, upper = (
            np.where(self.integer, np.round(x), end) for end in (self.lower, self.upper)
        )
        for members in self.of_kind(OrderedSet):
            lower[members.zeros(x)] = upper[members.zeros(x)] = 0
        program = replace(self.relaxed(), lower=lower, upper=upper)
        for own in self.of_kind(Indicator):
            if x[own.binary] > 0.5:
                program = program.with_rows(own.columns[None], -own.values, np.array([-own.most]))
        return program

    def heights(self, x: Array) -> Array:
        """What each square counts for. The first of a group makes up any shortfall."""
        heights = self.squares * x**2
        for floor, group in self.floors:
            heights[group[0]] += max(x[floor] - heights[group].sum(), 0)
        return heights

    def objective(self, x: Array) -> float:
        return float(self.cost @ x + self.heights(x).sum())

    def without_slight_squares(self) -> "Program":
        """A relaxation. With weights of about 1e-11, CPLEX and Gurobi can lose the optimum."""
        return replace(self, squares=self.squares * (self.squares >= 1e-8))

    def charging_floors(self) -> tuple[Array, Array]:
        """`cost` and `squares`, where each floor takes its group's place in the objective."""
        cost, squares = self.cost.copy(), self.squares.copy()
        for floor, group in self.floors:
            cost[floor], squares[group] = cost[floor] + 1, 0
        return cost, squares

    def with_floors_raised(self, x: Array) -> Array:
        """`x` for a solver that puts each floor above its group, and charges the floor."""
        raised, heights = x.copy(), self.heights(x)
        for floor, group in self.floors:
            raised[floor] = heights[group].sum()
        return raised

    def lifted(self, x: Array) -> Array:
        """`x`, with each variable that lies below its curve raised to it."""
        lifted, curves = x.copy(), self.curves
        if curves is not None:
            lifted[curves.above] = np.maximum(x[curves.above], curves.heights(x[curves.along]))
        return lifted

    def allows_lift(self, x: Array) -> bool:
        """A user's constraint on the loss can forbid it."""
        if self.curves is None:
            return True
        linear = replace(self, curves=None)
        return linear.violation(self.lifted(x)) <= linear.violation(x) + 10 * FEASIBILITY

    def misses(self, x: Array) -> tuple[Array, Array]:
        """By how much `x` breaks each row, and each column's bounds, integrality or curve."""
        rows = np.add.reduceat(np.append(self.values * x[self.columns], 0), self.row_starts)[:-1]
        fractions = np.abs(x - np.round(x)) * self.integer
        outside = np.maximum(self.lower - x, x - self.upper)
        missed = np.maximum(self.row_lower - rows, rows - self.row_upper)
        for own in self.specials:
            missed[own.row] = max(missed[own.row], own.miss(x))
        return missed, np.maximum(np.maximum(outside, fractions), self.lifted(x) - x)

    def meets_specials(self, x: Array) -> bool:
        return all(own.miss(x) <= 10 * FEASIBILITY for own in self.specials)

    def violation(self, x: Array) -> float:
        return float(np.concatenate(self.misses(x)).max(initial=0))


@dataclass(frozen=True, eq=False)
class Job:
    """One solve. It may end once the bound is within `tolerance` of the best point."""

    program: Program
    start: Array | None
    tolerance: float
    seconds: float
    wants_root: bool = False  # whether to solve the continuous relaxation first
    solver: str = ""  # a `Session` fills in this and the rest
    threads: int = 1
    options: Mapping[str, Any] = field(default_factory=dict)  # the user's, in the solver's words
    log: bool = False  # whether the solver is to print its log
    folder: str | None = None  # to be made for its files, and removed even if it is killed
    plugin: bytes | None = None  # the pickled class of a solver that is not Pyomo's own
    #: When `seconds` began. All processes share this clock, and the solver's may be slow to start.
    began: float = field(default_factory=time.monotonic)


class Monitor:
    """Passes a solver's progress on as it happens, and tells the solver when to stop.

    A solver that can be stopped in this way gets a gap tolerance of zero, so that it prunes nothing
    that could hold a better point, and its bound needs no allowance for that.
    """

    def __init__(
        self, job: Job, send: Callable[[str, Any], None], stop: Callable[[], bool]
    ) -> None:
        self.job, self._send, self._stop = job, send, stop
        self._points: list[Array] | None = None  # of the linear master that is being solved
        self._is_coarse = False
        self._deadline = job.began + job.seconds
        self.best = job.start
        self.upper = np.inf if job.start is None else job.program.objective(job.start)
        self.lower = self._sent = -np.inf
        self._awaited = None if job.start is None else self.upper
        self._earlier_nodes, self._counted_at = 0, time.monotonic()
        self._nodes: int | None = None
        self._sent_nodes: int | None = None

    @property
    def remaining(self) -> float:
        return min(max(self._deadline - time.monotonic(), 0.0), 1e9)

    @property
    def done(self) -> bool:
        closed = self.upper - self.lower <= self.job.tolerance
        return closed or self._is_coarse or self._stop() or self.remaining == 0

    def point(self, x: Array, is_feasible: bool = True) -> None:
        """A point, which need not meet the curves. It may end with the adapter's variables."""
        program = self.job.program
        if self._points is not None:
            self._points.append(np.array(x))
        x = program.lifted(given := np.array(x[: len(program.cost)]))
        objective = program.objective(x)
        if is_feasible and objective < self.upper and self._points is not None:
            is_feasible = program.meets_specials(x)  # a master has only tangents for the cones
        if is_feasible and objective < self.upper and program.allows_lift(given):
            self.best, self.upper = x, objective
            self.send_nodes()
            self._send("point", x)

    @contextmanager
    def master(self) -> Iterator[list[Array]]:
        """Gathers the points of one linear master, whose nodes are counted from zero."""
        self._earlier_nodes, self._points = self._nodes or 0, []
        yield self._points
        self._points, self._is_coarse = None, False

    def nodes(self, count: float) -> None:
        """The nodes of the solver's present run. Call this before `point` and `bounds`."""
        self._nodes = max(self._nodes or 0, self._earlier_nodes + int(count))
        if time.monotonic() > self._counted_at + _COUNT_INTERVAL:
            self.send_nodes()

    def send_nodes(self) -> None:
        """The count goes ahead of a point or a bound, as either may be the last that is read."""
        if self._nodes != self._sent_nodes:
            self._sent_nodes, self._counted_at = self._nodes, time.monotonic()
            self._send("nodes", self._nodes)

    def note(self, text: str) -> None:
        """Something that the user should be told."""
        self._send("note", text)

    def without_start(self, why: str) -> None:
        """The solver was not given the start, so cannot be said to have refused it."""
        self._awaited = None
        self.note(why)

    def bounds(self, lower: float, upper: float, final: bool = False) -> None:
        """The solver's own two bounds. Solvers write infinity as 1e20 or more."""
        if self._awaited is not None and abs(upper) < 1e19:
            if upper > self._awaited + 1e-5 * (1 + abs(self._awaited)):
                self.note(f"the solver {self.job.solver!r} did not accept the warm start")
            self._awaited = None
        # More tangents gain more than more branching, once they account for most of the gap.
        self._is_coarse = bool(self._points) and upper - lower < 0.5 * (self.upper - upper) < np.inf
        if abs(lower) < 1e19:
            self.lower = max(self.lower, lower)
        if self.lower > self._sent:
            step = 1e-3 * min(self.upper - self.lower, 1.0)
            if final or self.done or self.lower - self._sent > step:
                self._sent = self.lower
                self.send_nodes()
                self._send("bound", self.lower)
