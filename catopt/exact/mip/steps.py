"""The steps of `MipModel.solve`: the unconstrained bound, the repair, the solver and the result."""

import math
import time
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from catopt.exact.certificate import TracePoint
from catopt.exact.goal import EXACT, Goal, extra_seconds
from catopt.exact.mip.carried import Unconstrained, solve_unconstrained
from catopt.exact.mip.components import check_time
from catopt.exact.mip.constrained import Search
from catopt.exact.mip.options import MipOptions
from catopt.exact.mip.repair import Repair
from catopt.exact.mip.result import MipResult
from catopt.exact.mip.solvers.catalogue import DIALECTS
from catopt.exact.mip.solvers.session import Session
from catopt.exact.mip.state import ModelState
from catopt.interrupts import sigterm_interrupts
from catopt.model.families import Vector
from catopt.model.objective import score

# The most of the time left that goes to the unconstrained bound, and to each part of a repair.
_SHARE = 0.25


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
    floor = state.floor if state.has_our_objective() else -math.inf
    search = Search(floor, state.big_m, goal.net_gap, time_limit, progress)
    session = Session(solver, search.note, options)
    try:
        # Even with no time left there is enough to check a small model's start.
        translation = state.translate(search.deadline + 0.5)
        best = search.begin(state.problem, state.penalty, state.formulation, translation)
        state.take_known(best)
        _search(state, search, session, solver, options.presolve)
        if tighter := goal.tightened(search.gap_above(floor), search.cluster_gap):
            search.gap = tighter
            search.deadline = min(search.deadline, time.monotonic() + extra_seconds(search.began))
            _search(state, search, session, solver, options.presolve)
        if options.log and search.closed and not search.has_run_solver:
            search.note("the unconstrained bound closed the gap, so the solver has no log")
    except TimeoutError:
        pass
    except KeyboardInterrupt:
        search.status = "interrupted"
    return _result(state, search, session.name, goal)


def _search(
    state: ModelState, search: Search, session: Session, solver: str, presolve: bool
) -> None:
    check_time(search.deadline)
    free = _solve_unconstrained(state, search) if presolve else None
    if free is not None:
        assert search.best is not None
        search.carried = max(free.bound, state.lent_bound)
        search.best.take_start(free.beta)
        search.raise_bound(search.carried)
    if not search.closed:
        _prepare(state, search, free, solver)
    if not search.closed:
        search.solve_whole(session)


def _solve_unconstrained(state: ModelState, search: Search) -> Unconstrained | None:
    if not state.built.is_only_restricted:
        search.note(
            "the objective was changed, or catopt's own rows or variables were loosened, so "
            "the unconstrained bound and cuts do not carry over"
        )
        return None
    gap, known = max(0.1 * search.gap, 0.5 * EXACT), state.unconstrained
    if known is None or known.gap > gap:
        beta, seconds = (known or state.start).beta, _SHARE * search.remaining
        found = solve_unconstrained(state.problem, state.penalty, beta, gap, seconds)
        state.unconstrained = known if known and known.bound > found.bound else found
    return state.unconstrained


def _prepare(state: ModelState, search: Search, free: Unconstrained | None, solver: str) -> None:
    """Repair the start if it needs that, and add the cuts."""
    repair = Repair(search, (free or state.start).beta)
    # HiGHS is at hand, takes a model of any size, and can be stopped at any time.
    with Session("highs" if DIALECTS["highs"].is_installed else solver, lambda _: None) as aide:
        if repair.broken:
            repair.propose(aide, time.monotonic() + _SHARE * search.remaining)
        if free is not None and not search.closed:
            search.add_cuts(free)
        if repair.broken:
            repair.search_terms(aide, time.monotonic() + _SHARE * search.remaining)
            search.note(repair.report())


def _result(state: ModelState, search: Search, solver: str, goal: Goal) -> MipResult:
    best, solution, notes = search.best, None, search.notes
    if best is not None and best.beta is not None:
        best.restore()
        state.latest, solution = best.beta, score(state.problem, state.penalty, best.beta)
        notes = _caveats(state, best.beta) + notes
    elif search.status == "gap_remains":
        notes.append("the solver ended with no point that meets every constraint")
    with suppress(KeyboardInterrupt):
        search.record()
    # The unconstrained bound assumes no M, but is lowered by the slack like any other.
    slack = state.formulation.limits.slack
    is_free = search.carried is not None and search.carried - slack >= search.lower
    is_guess = state.is_m_guessed and not is_free and search.lower > search.floor
    net_gap = search.gap_above(search.floor)
    return MipResult(
        solution,
        search.upper,
        min(search.lower, search.upper),
        search.gap_above(0.0),
        net_gap,
        goal.status(net_gap, search.cluster_gap, is_guess) or search.status,
        state.big_m,
        solver,
        time.monotonic() - search.began,
        tuple(notes),
        search.cluster_gap,
        tuple(search.trace),
        search.carried,
    )


def _caveats(state: ModelState, beta: Vector) -> list[str]:
    """Where the solution is not what the model's variables make it seem."""
    model, layout, notes = state.model, state.problem.layout, []
    if np.any(np.abs(beta[state.formulation.limits.linked]) > 0.999 * state.big_m):
        notes.append("a coefficient is at M, so a larger big_m may give a better solution")
    for term in np.flatnonzero(layout.penalized).tolist():
        name, members = state.problem.schema.names[term], range(*layout.starts[term : term + 2])
        claims = []
        if term < layout.n_factors:
            paid = sum(model.new_value[k].value for k in members)
            if abs(paid - (found := int(layout.labels(term, beta).max()) + 1)) > 1e-6:
                claims.append(f"n_clusters is {paid:g}, and the solution has {found}")
            pairs = ((i, k, each) for (i, k), each in model.apart.items() if k in members)
            if any(beta[k] == beta[i] and each.value > 0.5 for i, k, each in pairs):
                claims.append("apart is 1 for levels that are fused")
        if any(beta[k] == 0 and model.nonzero[k].value > 0.5 for k in members):
            claims.append("nonzero is 1 for a coefficient that is zero")
        if claims:
            notes.append(
                f"in {name!r}, {'; '.join(claims)}. A binary at 1 allows a difference but does "
                "not force one, and upper_bound pays for the binaries, so it can differ from "
                "the solution's objective"
            )
    return notes
