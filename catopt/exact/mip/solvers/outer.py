"""Outer approximation, for curves, and for squares and cones where a solver does not take them.

Each square or curve has a variable that lies above tangents to it. Tangents under-estimate, so the
bound of every linear master problem is valid. After each, the integers of its solutions are fixed,
the rest is optimised, and the tangents there make the master exact for those integers.
"""

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from catopt.errors import SolverError
from catopt.exact.mip.solvers.curves import Tangents
from catopt.exact.mip.solvers.program import FEASIBILITY, Array, Job, Monitor, Outcome, Program
from catopt.exact.mip.solvers.special import Cone

# Distances from the start at which the first tangents touch. The objective is scaled to about 100.
SEEDS = 0.05 * 2.0 ** np.arange(8)
_POINTS_PER_ROUND = 4
_MAX_REFINEMENTS = 40
_ROOT_PART = 0.2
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
        self._cones = None
        if program.of_kind(Cone):
            from catopt.exact.mip.solvers.cones import ConeTangents  # SciPy is slow to load

            self._cones = ConeTangents(program, len(self.linear.cost))
            self.linear = self._cones.added_to(replace(self.linear, specials=tuple(program.logic)))
        self.origin = np.zeros(len(self._columns) + (self._cones.count if self._cones else 0))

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
        heights = self.program.heights(x)[self.squared]
        return np.concatenate([x, heights, self._cones.heights(x) if self._cones else []])

    def terms(self, x: Array) -> Array:
        """The numbers whose squares the objective sums, and then the curves' and the cones'."""
        terms = self._scales * x[self._columns]
        return np.append(terms, self._cones.slopes(x)) if self._cones else terms

    def touch(self, terms: Array) -> int:
        """Add the tangents at `terms`, except where one is close by. Returns their number."""
        count, before = len(self.squared), len(self.linear.row_lower)
        terms, slopes = np.split(terms, [len(self._columns)])
        self._touch_squares(terms[:count])
        if self._tangents is not None:
            rows = self._tangents.place((terms / self._scales)[count:], _LEAST_GAIN)
            self.linear = self.linear.with_rows(*rows)
        if self._cones is not None:
            self.linear = self._cones.touch(self.linear, slopes, _LEAST_GAIN)
        return len(self.linear.row_lower) - before

    def _touch_squares(self, terms: Array) -> None:
        new = np.flatnonzero(((self.touched - terms) ** 2).min(axis=0) > _LEAST_GAIN)
        if len(new):
            self.touched = np.vstack([self.touched, self.touched[0]])
            self.touched[-1, new] = at = terms[new]
            columns = np.column_stack([len(self.program.cost) + new, self.squared[new]])
            values = np.column_stack([np.ones(len(new)), -2 * at * self.roots[new]])
            self.linear = self.linear.with_rows(columns, values, -(at**2))

    def surround(self, terms: Array, distances: Array) -> None:
        for distance in [0.0, *distances, *-distances]:
            self.touch(terms + distance)


def without_squares(program: Program) -> Program:
    """With a column in each square's place, and a row for each floor."""
    squared = np.flatnonzero(program.squares)
    size, ones = len(program.cost), np.ones(len(squared))
    linear = replace(program, squares=np.zeros(size), floors=(), curves=None)
    linear = linear.with_columns(ones, 0 * ones)
    for floor, group in program.floors:
        columns = np.append(size + np.searchsorted(squared, group), floor)
        linear = linear.with_rows(columns[None], np.append(np.ones(len(group)), -1), np.zeros(1))
    return linear


def _minimise(
    job: Job, near: Array | None, is_late: Callable[[], bool]
) -> tuple[Array, float] | None:
    """Solve a convex program by cutting planes: the last point, and a bound if it was the best."""
    from catopt.exact.mip.solvers.highs_linear import Growing

    job = replace(job, start=None, options={}, log=False)
    inner, solve, found = Approximation(job.program), Growing(), None
    inner.surround(inner.origin if near is None else inner.terms(near), SEEDS[::3])
    with suppress(SolverError):
        for _ in range(_MAX_REFINEMENTS):
            # Its bounds are not those of the whole program, so its monitor tells nobody.
            monitor = Monitor(job, lambda *_: None, lambda: False)
            if not (points := inner.run(solve, monitor)[1]):
                break
            last, found = found, (points[-1], monitor.lower)
            if not inner.touch(inner.terms(points[-1])):
                return found
            if is_late():
                break
        else:  # all but converged, unless the bound is still rising
            assert found is not None
            return found if last and found[1] - last[1] < 1e-4 else (found[0], -np.inf)
    return found and (found[0], -np.inf)


def _refine(job: Job, x: Array, monitor: Monitor) -> Array:
    """The best point with the integers of `x`; `x` if that fails."""
    program = job.program.decided_as(x[: len(job.program.cost)])
    if (found := _minimise(replace(job, program=program), x, lambda: False)) is None:
        return x
    monitor.point(found[0], job.program.meets_specials(found[0]))
    return found[0]


def root_bound(job: Job, monitor: Monitor) -> float | None:
    """The optimum of the continuous relaxation, unless that takes a large part of the time."""
    now, seconds = time.monotonic(), _ROOT_PART * monitor.remaining
    job = replace(job, program=job.program.relaxed(), seconds=seconds, began=now)
    found = _minimise(job, job.start, lambda: time.monotonic() > now + seconds or monitor.done)
    return found[1] if found and np.isfinite(found[1]) else None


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
