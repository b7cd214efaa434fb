"""The steps of `MipModel.solve`: the unconstrained bound, the repair, the solver and the result."""

import time
from collections.abc import Callable
from itertools import combinations

import numpy as np
from pyomo import core as pyo

from catopt.exact.certificate import TracePoint
from catopt.exact.goal import EXACT, Goal
from catopt.exact.mip.components import check_time
from catopt.exact.mip.editable.carried import Unconstrained, solve_unconstrained
from catopt.exact.mip.editable.repair import Repair
from catopt.exact.mip.editable.result import MipResult
from catopt.exact.mip.editable.search import ModelSearch
from catopt.exact.mip.editable.state import ModelState
from catopt.exact.mip.options import MipOptions
from catopt.exact.mip.solvers.catalogue import DIALECTS
from catopt.exact.mip.solvers.session import Session
from catopt.interrupts import sigterm_interrupts
from catopt.model.families import Vector
from catopt.model.objective import score

# This fraction of the time left may go to the unconstrained bound, and to each part of a repair.
_PART = 0.25


@sigterm_interrupts()
def solve_model(
    state: ModelState,
    solver: str,
    time_limit: float,
    gap: float | None,
    options: MipOptions,
    progress: Callable[[TracePoint], None] | None,
) -> MipResult:
    goal = Goal.of(gap)
    search = ModelSearch(state, goal.net_gap, time_limit, progress)
    session = Session(solver, search.note, options)

    def attempt(is_first: bool) -> None:
        try:
            if is_first:  # even with no time left, there is enough to check a small model's start
                search.begin(state.translate(search.deadline + 0.5))
            _search(state, search, session, solver, options.presolve)
        except TimeoutError:
            search.run_out_of_time()

    with session:
        search.pursue(goal, attempt)
    if options.log and search.closed and not search.rounds:
        search.note("the unconstrained bound closed the gap, so the solver has no log")
    return _result(state, search, session.name, goal)


def _search(
    state: ModelState, search: ModelSearch, session: Session, solver: str, presolve: bool
) -> None:
    check_time(search.deadline)
    free = _solve_unconstrained(state, search) if presolve else None
    if free is not None:
        assert search.best is not None
        search.best.take_start(free.beta)
        search.carry(max(free.bound, state.lent_bound))
    if not search.closed:
        _prepare(state, search, free, solver)
    if not search.closed:
        search.solve_whole(session)


def _solve_unconstrained(state: ModelState, search: ModelSearch) -> Unconstrained | None:
    if not state.built.is_only_restricted:
        search.note(
            "the objective was changed, or catopt's own rows or variables were loosened, so "
            "the unconstrained bound and cuts do not carry over"
        )
        return None
    gap, known = max(0.1 * search.gap, 0.5 * EXACT), state.unconstrained
    if known is None or known.gap > gap:
        beta, seconds = (known or state.start).beta, _PART * search.remaining
        found = solve_unconstrained(state.problem, state.penalty, beta, gap, seconds)
        state.unconstrained = known if known and known.bound > found.bound else found
    return state.unconstrained


def _prepare(
    state: ModelState, search: ModelSearch, free: Unconstrained | None, solver: str
) -> None:
    """Repair the start if it needs that, and add the cuts."""
    repair = Repair(search, (free or state.start).beta)
    # HiGHS is at hand, takes a model of any size, and can be stopped at any time.
    suits = DIALECTS["highs"].is_installed and not repair.best.translation.program.logic
    with Session("highs" if suits else solver, lambda _: None) as aide:
        if repair.broken:
            repair.propose(aide, time.monotonic() + _PART * search.remaining)
        if free is not None and not search.closed:
            search.add_cuts(free)
        if repair.broken:
            repair.search_terms(aide, time.monotonic() + _PART * search.remaining)
            search.note(repair.report())


def _result(state: ModelState, search: ModelSearch, solver: str, goal: Goal) -> MipResult:
    best, solution, notes, status = search.best, None, search.notes, search.status(goal)
    if best is not None and best.beta is not None:
        best.restore()
        state.latest, solution = best.beta, score(state.problem, state.penalty, best.beta)
        notes = _caveats(state, best.beta) + notes
    elif status == "gap_remains":
        notes.append("the solver ended with no point that meets every constraint")
    search.finish()
    return MipResult(
        solution,
        search.upper,
        search.lower,
        search.gap_above(0.0),
        search.net_gap,
        status,
        state.big_m,
        solver,
        time.monotonic() - search.began,
        tuple(notes),
        search.cluster_gap,
        tuple(search.trace),
        search.carried,
        search.nodes,
        search.assumes,
        search.mip,
    )


def _caveats(state: ModelState, beta: Vector) -> list[str]:
    """Where the solution is not what the model's variables make it seem."""
    assembly, layout, notes = state.assembly, state.problem.layout, []
    if np.any(np.abs(beta[assembly.limits.linked]) > 0.999 * state.big_m):
        notes.append("a coefficient is at M, so a larger big_m may give a better solution")
    for term in np.flatnonzero(layout.penalized).tolist():
        name, members = state.problem.schema.names[term], assembly.levels(term)
        claims = []
        if term < layout.n_factors:
            paid = pyo.value(assembly.n_clusters(term))
            if abs(paid - (found := int(layout.labels(term, beta).max()) + 1)) > 1e-6:
                claims.append(f"n_clusters is {paid:g}, and the solution has {found}")
            pairs = (pair for pair in combinations(members, 2) if beta[pair[0]] == beta[pair[1]])
            flags = (assembly.apart(*pair) for pair in pairs)
            if any(flag is not None and flag.value > 0.5 for flag in flags):
                claims.append("apart is 1 for levels that are fused")
        if any(beta[k] == 0 and assembly.nonzero(k).value > 0.5 for k in members):
            claims.append("nonzero is 1 for a coefficient that is zero")
        if claims:
            notes.append(
                f"in {name!r}, {'; '.join(claims)}. A binary at 1 allows a difference but does "
                "not force one, and upper_bound pays for the binaries, so it can differ from "
                "the solution's objective"
            )
    return notes
