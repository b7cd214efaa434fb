"""Repairs a start that breaks a user's constraints, by changing only the terms involved.

It cannot read what a constraint means. So it proposes the clusters that the one-factor dynamic
program finds at rising prices, asks the model which of them it allows, and then lets a solver
search those terms alone.
"""

import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from catopt.data import labels
from catopt.exact.mip.components import check_time
from catopt.exact.mip.cuts import solve_factor
from catopt.exact.mip.driver import run_solver
from catopt.exact.mip.editable.incumbent import VIOLATION
from catopt.exact.mip.editable.search import ModelSearch
from catopt.exact.mip.solvers.program import Array, Job
from catopt.exact.mip.solvers.session import Session
from catopt.exact.mip.solvers.special import Indicator
from catopt.heuristics.solve import refit_values
from catopt.model.families import Vector
from catopt.model.penalties import L0Fusion

# Each price is this many times the last. A coarser ladder would skip numbers of clusters.
_STEP = 1.15
_MAX_SWEEPS = 5


class _Merit(NamedTuple):
    """Lower is better, and meeting the constraints comes first."""

    miss: float
    objective: float


class Repair:
    """Finds what `start` breaks. `broken` names it, and is empty if there is nothing to repair."""

    def __init__(self, search: ModelSearch, start: Vector) -> None:
        assert search.best is not None
        self.search, self.best = search, search.best
        self.problem, self.penalty = self.best.problem, self.best.penalty
        self.layout, translation = self.problem.layout, self.best.translation
        self._weights = self.layout.level_weights * self.best.assembly.loss.stiffness**2
        self._owned = list(self.best.assembly.variables())
        self._subject = "the start" if self.best.beta is None else "the unconstrained fit"
        self.beta = self.best.take_start(start)
        self.merit = self._merit()
        rows, columns = (
            miss > VIOLATION for miss in translation.program.misses(translation.point())
        )
        moved = self.layout.term_of[self.beta != start]
        self.terms = sorted({*self._terms_behind(rows, columns), *moved.tolist()})
        components = [translation.constraints[row] for row in np.flatnonzero(rows)]
        components += [translation.variables[column] for column in np.flatnonzero(columns)]
        names = [each.parent_component().name for each in components] + ["beta"] * len(moved)
        self.broken = list(dict.fromkeys(names))

    def _terms_behind(self, rows: NDArray[np.bool_], columns: NDArray[np.bool_]) -> list[int]:
        """The terms in these rows and columns, and those that the user's variables lead to."""
        translation = self.best.translation
        program, term_of = translation.program, np.full(len(columns), -1)
        for own in self._owned:
            term_of[translation.columns([own.component])] = own.term
        entries = np.ones(len(program.columns)), program.columns, program.row_starts
        pattern = sparse.csr_array(entries, (len(rows), len(columns)))
        while True:
            columns = columns | (pattern.T @ rows > 0)
            reached = rows | (pattern @ (columns & (term_of < 0)) > 0)
            if np.array_equal(reached, rows):
                return list(map(int, term_of[columns & (term_of >= 0)]))
            rows = reached

    def propose(self, session: Session, deadline: float) -> None:
        """The quick part, which needs the solver only for a convex program."""
        factors = np.flatnonzero(self.layout.penalized[: self.layout.n_factors]).tolist()
        involved = [factor for factor in factors if factor in self.terms]
        if not involved:
            return
        with suppress(TimeoutError):
            relaxed = self._relaxed(session, 0.5 * (deadline - time.monotonic()))
            # Fusing neighbours in the relaxed fit keeps its order and its ties.
            for beta in self._fused(self.beta, relaxed, involved, ladder=True):
                self._try(beta, deadline)
            for _ in range(_MAX_SWEEPS):
                before = self.merit
                for factor in factors:
                    targets = [self._effects(factor), *[relaxed] * (factor in involved)]
                    for target in targets:
                        for beta in self._fused(self.beta, target, [factor], factor in involved):
                            self._try(beta, deadline)
                if self.merit == before:
                    break

    def search_terms(self, session: Session, deadline: float) -> None:
        """The best values on the proposed clusters, and then any clusters of the terms involved."""
        is_whole = len(self.terms) == self.layout.n_terms
        for free in [[]] if is_whole or not self.terms else [[], self.terms]:
            if self.search.closed:
                return
            self.best.assembly.assign(self.beta if self.best.beta is None else self.best.beta)
            with suppress(TimeoutError):
                self.search.solve(session, deadline, self._binaries(outside=free))

    def report(self) -> str:
        names = self.problem.schema.names
        freed = labels.listing(names[term] for term in self.terms) or "the added variables"
        begins = f"{self._subject} breaks {labels.listing(self.broken)}"
        if self.best.beta is None:
            return f"{begins}, and freeing {freed} did not repair it, so the solver had no start"
        return f"{begins}, so it was repaired by freeing {freed}, to {self.best.objective:.6g}"

    def _binaries(self, outside: list[int]) -> list[object]:
        return [
            v.component
            for v in self._owned
            if v.term not in outside and v.kind != "coef" and v.component.is_integer()
        ]

    def _relaxed(self, session: Session, seconds: float) -> Vector:
        """The constrained fit in which the terms involved need not fuse."""
        translation, points = self.best.translation, list[Array]()
        self.best.assembly.assign(self.beta)
        program = translation.holding(self._binaries(self.terms))
        integer = program.integer.copy()
        integer[translation.columns(self._binaries([]))] = False
        for own in program.of_kind(Indicator):
            integer[own.binary] = True
        job = Job(replace(program, integer=integer), None, 1e-4, seconds)
        run_solver(self.search, session, job, points.append)
        if not points:
            return self.beta
        translation.load(points[-1])
        return self.best.assembly.coefficients()

    def _effects(self, factor: int) -> Vector:
        """The present fit, with each level of this factor moved by a Newton step."""
        problem, span, effects = self.problem, self.layout.span(factor), self.beta.copy()
        family, design = problem.family, problem.design
        mean = family.mean(problem.predictor(self.beta, problem.best_intercept(self.beta)))
        slopes = design.transposed_times(problem.gradient(mean))[span]
        curvatures = design.transposed_times(problem.weights * family.curvature(problem.y, mean))[
            span
        ]
        effects[span] -= slopes / np.where(curvatures > 0, curvatures, 1)
        return effects

    def _fused(
        self, base: Vector, target: Vector, factors: list[int], ladder: bool
    ) -> Iterator[Vector]:
        """`base`, with these factors' `target` values fused at each price that makes a change."""
        seen = set()
        for penalty in self._prices(target, factors) if ladder else [self.penalty]:
            shifted, in_place = base.copy(), base.copy()
            for factor in factors:
                span = self.layout.span(factor)
                shifted[span], in_place[span] = self._fuse(penalty, factor, target[span])
            if (key := shifted.tobytes()) not in seen:
                seen.add(key)
                yield from (shifted, in_place)
                yield refit_values(self.problem, self.penalty, shifted).beta

    def _fuse(self, penalty: L0Fusion, factor: int, values: Vector) -> tuple[Vector, Vector]:
        """The clusters with one at zero, and unshifted, which bounds on coefficients may need."""
        weights = self._weights[self.layout.span(factor)]
        baseline, centred = self.layout.pinned[factor], values - np.average(values, weights=weights)
        fused = solve_factor(
            penalty.term(self.layout, factor), baseline, weights, weights * centred
        )[1]
        distinct, clusters, counts = np.unique(fused, return_inverse=True, return_counts=True)
        if baseline < 0:
            fused = fused - distinct[counts.argmax()]
        sums, sizes = (np.bincount(clusters, each) for each in (weights * values, weights))
        return fused, (sums / np.where(sizes > 0, sizes, 1))[clusters]

    def _prices(self, target: Vector, factors: list[int]) -> Iterator[L0Fusion]:
        """From a price that fuses everything down to the penalty's own."""
        spans, weights = map(self.layout.span, factors), self._weights
        price = max(float(np.ptp(target[span]) ** 2 * weights[span].sum()) for span in spans)
        own, least = replace(self.penalty, multipliers=None), 1e-6 * price
        while price > max(min(own.lam, own.lam0), least):
            yield replace(own, lam=max(price, own.lam), ridge=0.0)
            yield replace(own, lam0=max(price, own.lam0), ridge=0.0)
            # `lam0` sends a light level to zero, past its neighbours, which breaks their order.
            yield replace(own, lam=max(price, own.lam), lam0=0.0, ridge=0.0)
            price /= _STEP
        yield self.penalty

    def _try(self, beta: Vector, deadline: float) -> None:
        check_time(deadline)
        beta = self.best.take_start(beta)
        merit = self._merit()
        if (merit.miss, merit.objective + 1e-9 * abs(merit.objective)) < self.merit:
            self.beta, self.merit = beta, merit

    def _merit(self) -> _Merit:
        """Of the variables' present values."""
        translation = self.best.translation
        x = translation.point()
        misses = np.concatenate(translation.program.misses(x))
        return _Merit(round(float(misses[misses > VIOLATION].sum()), 6), translation.objective(x))
