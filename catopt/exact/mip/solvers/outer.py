"""Outer approximation, for curves, and for squares where a solver does not take them.

Each square or curve has a variable that lies above tangents to it. Tangents under-estimate, so the
bound of every linear master problem is valid. After each, the integers of its solutions are fixed,
the rest is optimised, and the tangents there make the master exact for those integers.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from catopt.errors import SolverError
from catopt.exact.mip.solvers.curves import Tangents
from catopt.exact.mip.solvers.program import FEASIBILITY, Array, Job, Monitor, Outcome, Program

# Distances from the start at which the first tangents touch. The objective is scaled to about 100.
SEEDS = 0.05 * 2.0 ** np.arange(8)
_POINTS_PER_ROUND = 4
_MAX_REFINEMENTS = 40
# A tangent that raises the approximation by less than this is not added.
_LEAST_GAIN = 0.1 * FEASIBILITY
# Where tangents are added, one distance at a time, while the linear program is unbounded.
_FAR = SEEDS[-1] * 4.0 ** np.arange(1, 10)


#: An adapter's one run on a program with no curves.
Solve = Callable[[Job, Monitor], Outcome]


class Approximation:
    """A program with tangents for its squares and curves. `linear` starts with none."""

    def __init__(self, program: Program) -> None:
        self.program, self.squared = program, np.flatnonzero(program.squares)
        self.roots = np.sqrt(program.squares[self.squared])
        self.touched = np.zeros((1, len(self.squared)))  # the lower bounds are the tangents at 0
        self.linear = without_squares(program)
        self._tangents, self._columns, self._scales = None, self.squared, self.roots
        if (curves := program.curves) is not None:
            self._tangents, self._columns = Tangents(curves), np.append(self.squared, curves.along)
            self._scales = np.append(self.roots, curves.roots())
        self.origin = np.zeros(len(self._columns))

    def run_once(self, solve: Solve, monitor: Monitor) -> tuple[Outcome, list[Array]]:
        """Returns the points that were found, the best last."""
        start = None if monitor.best is None else self.extended(monitor.best)
        with monitor.master() as points:
            return solve(replace(monitor.job, program=self.linear, start=start), monitor), points

    def run(self, solve: Solve, monitor: Monitor) -> tuple[Outcome, list[Array]]:
        """Solve. A linear term can outrun the tangents of a square, until they are steep enough."""
        outcome, points = self.run_once(solve, monitor)
        for distance in _FAR:
            if outcome != "unbounded":
                break
            if sum(self.touch(self.origin + side) for side in (distance, -distance)):
                outcome, points = self.run_once(solve, monitor)
        if points and self._tangents is not None:
            self._tangents.follow(points[-1])
        return outcome, points

    def extended(self, x: Array) -> Array:
        """A point of the program, as a point of the approximation."""
        return np.append(x, self.program.heights(x)[self.squared])

    def terms(self, x: Array) -> Array:
        """The numbers whose squares the objective sums, and then the curves' like them."""
        return self._scales * x[self._columns]

    def touch(self, terms: Array) -> int:
        """Add the tangents at `terms`, except where one is close by. Returns their number."""
        count = len(self.squared)
        added = self._touch_squares(terms[:count])
        if self._tangents is not None:
            columns, values, lower = self._tangents.place(
                (terms / self._scales)[count:], _LEAST_GAIN
            )
            self.linear = self.linear.with_rows(columns, values, lower)
            added += len(lower)
        return added

    def _touch_squares(self, terms: Array) -> int:
        new = np.flatnonzero(((self.touched - terms) ** 2).min(axis=0) > _LEAST_GAIN)
        if len(new):
            self.touched = np.vstack([self.touched, self.touched[0]])
            self.touched[-1, new] = at = terms[new]
            columns = np.column_stack([len(self.program.cost) + new, self.squared[new]])
            values = np.column_stack([np.ones(len(new)), -2 * at * self.roots[new]])
            self.linear = self.linear.with_rows(columns, values, -(at**2))
        return len(new)

    def surround(self, terms: Array, distances: Array) -> None:
        for distance in [0.0, *distances, *-distances]:
            self.touch(terms + distance)


def without_squares(program: Program) -> Program:
    """With a column in each square's place, and a row for each floor."""
    squared = np.flatnonzero(program.squares)
    extra, size = len(squared), len(program.cost)
    rows = [np.append(size + np.searchsorted(squared, group), at) for at, group in program.floors]
    ends = program.row_starts[-1] + np.cumsum([len(row) for row in rows])
    return Program(
        np.append(program.cost, np.ones(extra)),
        np.zeros(size + extra),
        np.append(program.lower, np.zeros(extra)),
        np.append(program.upper, np.full(extra, np.inf)),
        np.append(program.integer, np.zeros(extra, dtype=np.bool_)),
        np.append(program.row_starts, ends).astype(np.int32),
        np.concatenate([program.columns, *rows]).astype(np.int32),
        np.concatenate([program.values, *(np.append(np.ones(len(row) - 1), -1) for row in rows)]),
        np.append(program.row_lower, np.zeros(len(rows))),
        np.append(program.row_upper, np.full(len(rows), np.inf)),
    )


def _refine(job: Job, x: Array, monitor: Monitor) -> Array:
    """The best point with the integers of `x`, by cutting planes; `x` if that fails."""
    from catopt.exact.mip.solvers import highs_linear  # it only chooses where the tangents touch

    program, whole = job.program, np.round(x[: len(job.program.cost)])
    lower, upper = (np.where(program.integer, whole, end) for end in (program.lower, program.upper))
    fixed = replace(program, lower=lower, upper=upper, integer=np.zeros_like(program.integer))
    job = replace(job, program=fixed, start=None, options={}, log=False)
    inner, best = Approximation(fixed), x
    inner.surround(inner.terms(x), SEEDS[::3])
    with suppress(SolverError):
        for _ in range(_MAX_REFINEMENTS):
            # Its bounds hold for these integers only, so its monitor tells nobody.
            found = inner.run(highs_linear.run, Monitor(job, lambda *_: None, lambda: False))[1]
            if not (found and inner.touch(inner.terms(best := found[-1]))):
                break
    if best is not x:
        monitor.point(best)
    return best


def approximate(solve: Solve, job: Job, monitor: Monitor) -> Outcome:
    """Solve masters, which report their own bounds, until no tangent is missing."""
    master = Approximation(job.program)
    # There is a curve for every distinct row, so each gets fewer.
    seeds = SEEDS if job.program.curves is None else SEEDS[1::2]
    master.surround(master.origin if job.start is None else master.terms(job.start), seeds)
    while not monitor.done:
        outcome, points = master.run(solve, monitor)
        added = 0
        for x in points[: -_POINTS_PER_ROUND - 1 : -1]:
            added += master.touch(master.terms(_refine(job, x, monitor)))
            if monitor.done:
                break
            added += master.touch(master.terms(x))
        if outcome != "finished" or not added:
            return outcome
    return "finished"
