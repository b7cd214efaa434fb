"""Proves how far a fit is from the global optimum."""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Literal, get_args

from catopt.errors import InputError, check_number
from catopt.exact.bounds.block_bound import BlockBound
from catopt.exact.bounds.root import block_bound_for, bound_root, presolve, sparse_root_for
from catopt.exact.bounds.sparse_root import SparseRoot
from catopt.exact.certificate import Certificate, TracePoint
from catopt.exact.fingerprint import fingerprint
from catopt.exact.goal import Goal
from catopt.exact.mip.options import MipOptions
from catopt.exact.mip.rounds import check_formulation, run_mip
from catopt.exact.mip.solvers.catalogue import check_solver
from catopt.exact.strategy import branch_and_bound, is_worth_starting
from catopt.exact.tracker import Tracker
from catopt.heuristics.descent import PATH, Point
from catopt.heuristics.fitters import fitter_for
from catopt.heuristics.separation import separation_note
from catopt.heuristics.solve import Start, best_point, scored, starting_points
from catopt.interrupts import sigterm_interrupts
from catopt.model.families import Family
from catopt.model.objective import coefficients_for
from catopt.model.penalties import FusionPenalty, L0Fusion
from catopt.model.problem import Problem, check_problem
from catopt.threads import count_threads

BoundMethod = Literal["auto", "bound", "branch", "mip"]


def certify(
    problem: Problem,
    penalty: FusionPenalty,
    method: str = "auto",
    start: Start = None,
    solver: str = "auto",
    big_m: float | None = None,
    gap: float | None = None,
    time_limit: float = 60.0,
    *,
    mip: MipOptions | None = None,
    progress: Callable[[TracePoint], None] | None = None,
    n_jobs: int | None = None,
) -> Certificate:
    """Find a good solution, and a lower bound on the objective of every solution.

    Ctrl-C or SIGTERM returns the best certificate so far.

    Parameters
    ----------
    problem : Problem
        The data, under any family.
    penalty : L0Fusion or Scope
        The penalty.
    method : {"auto", "bound", "branch", "mip"}, default "auto"
        "bound" is the block bound alone, "branch" adds a tree search, and "mip" solves the
        big-M formulation. "auto" is "branch", or "mip" if a `solver` or `mip` options are given.
    start : fit or list of fits, optional
        A `Solution`, a `Certificate`, a fitted estimator or baseline, or coefficients as `score`
        takes them, from any penalty. The result is no worse.
    solver : str, default "auto"
        The MIP solver: "highs", "gurobi", "scip", or any other that Pyomo can drive, such as
        "cplex", "xpress" or "cbc".
    big_m : float, optional
        The bound on the coefficients to assume, if one has to be assumed.
    gap : float, optional
        The `net_gap` at which to stop, with the status "optimal". 0 asks for the exact optimum,
        which means a `net_gap` of 1e-9. The default is 1e-4 and a `cluster_gap` of 0.01. If a few
        more seconds do not reach the second, the status is "near_optimal".
    time_limit : float, default 60
        In seconds, for everything, the heuristic included.
    mip : MipOptions, optional
        How the MIP is built and solved.
    progress : callable, optional
        Called with a point of the trace whenever the bounds move.
    n_jobs : int, optional
        Threads for the tree search. -1 is one for each core.

    Returns
    -------
    Certificate
        The best solution, the bound and what the bound assumes.

    Examples
    --------
    >>> import catopt
    >>> shops, sales = [["a"], ["a"], ["b"], ["b"], ["c"], ["c"]], [1.0, 1.2, 1.1, 1.3, 5.0, 5.2]
    >>> problem = catopt.Problem(shops, sales)
    >>> certificate = catopt.certify(problem, catopt.L0Fusion(lam=0.05))
    >>> certificate.status, certificate.big_m
    ('optimal', None)
    """
    began = time.monotonic()
    method = _checked_method(problem, penalty, method, solver, mip)
    check_number("gap", 0 if gap is None else gap, positive=False)
    check_number("time_limit", math.inf if time_limit is None else time_limit, False, finite=False)
    if big_m is not None:
        check_number("big_m", big_m, positive=True)
        if not 1e-100 <= big_m <= 1e100:
            raise InputError(f"big_m must be between 1e-100 and 1e100, not {big_m!r}")
    time_limit = min(1e9, math.inf if time_limit is None else time_limit)

    goal, n_threads, options = Goal.of(gap), count_threads(n_jobs), mip or MipOptions()
    check_formulation(problem, options)
    starts, data, layout = starting_points(problem, start), fingerprint(problem), problem.layout
    # The bounds charge all coefficients alike, so they get the columns as the penalty sees them.
    scales = penalty.units(layout)
    if penalty.needs_deviations:
        problem = problem.standardized
        starts = [point._replace(beta=point.beta * scales) for point in starts]
    fitter = fitter_for(problem, began + max(0.5 * time_limit, 0.2))
    given = [scored(problem, penalty, point) for point in starts or [fitter.origin()]]
    first = min(given, key=lambda solution: solution.objective)
    tracker = Tracker(problem, first, goal.net_gap, time_limit, began, progress, big_m)
    heuristic_objective = first.objective

    @cache
    def bounds() -> tuple[BlockBound, SparseRoot]:
        return (block := block_bound_for(tracker)), sparse_root_for(block)

    def search_heuristically() -> None:
        nonlocal heuristic_objective
        tracker.keep(scored(problem, penalty, best_point(fitter, penalty, starts)))
        heuristic_objective = first.objective if starts else tracker.upper

    def start_up() -> None:
        """On many levels local search is slow, so the first bound comes before it."""
        if not (sparse := bounds()[1]).is_large:
            search_heuristically()
            return sparse.glance()
        point = fitter.descend(penalty, Point(*coefficients_for(problem, first)), PATH)
        tracker.keep(scored(problem, penalty, point))
        sparse.glance()
        fitter.deadline = min(fitter.deadline, time.monotonic() + 0.15 * tracker.remaining)
        search_heuristically()

    def search(is_first: bool) -> None:
        # The MIP takes a user's start as it is, so that studies can compare warm starts.
        if is_first and method != "mip" and time_limit > 0:
            start_up()
        elif is_first and not starts:
            search_heuristically()
        # A gap that has closed is tightened under the same M, with no more trials of larger ones.
        assumed = (tracker.big_m if tracker.net_gap <= goal.net_gap else None) or big_m
        if method == "mip":
            own = options if is_first else replace(options, warm_start=True)
            return run_mip(
                tracker, solver, assumed, own, lambda: presolve(block_bound_for(tracker))
            )
        if tracker.remaining > 0:
            bounds()[1].ascend()
        if tracker.closed or tracker.remaining <= 0:
            return
        if method == "branch":
            branch_and_bound(*bounds(), assumed, n_threads)
        elif is_worth_starting(*bounds()):
            bound_root(bounds()[0], tracker.deadline, thorough=True)

    with sigterm_interrupts():
        tracker.pursue(goal, search)
        bounds.cache_clear()
        is_presolved = tracker.closed and tracker.root_evidence.bound > tracker.floor
        if method == "mip" and is_presolved and not tracker.rounds:
            tracker.note("the block bound closed the gap in presolve, so the solver was not needed")
        if note := separation_note(problem, tracker.best):
            tracker.note(note)
        tracker.finish()
        try:
            proof = tracker.proof()
        except KeyboardInterrupt:  # the search is over, so only a second Ctrl-C discards it
            proof = tracker.proof()

    trees = proof["trees"] if proof else []
    has_branches = any(len(tree["nodes"]) > 1 or not tree["is_whole"] for tree in trees)
    if method == "branch" and not has_branches and tracker.big_m is None:
        method = "bound"
    return Certificate(
        solution=replace(tracker.best, layout=layout, beta=tracker.best.beta / scales),
        lower_bound=tracker.lower,
        status=tracker.status(goal),
        big_m=tracker.big_m,
        unconditional_bound=tracker.settled(tracker.unconditional),
        heuristic_objective=heuristic_objective,
        method=method,
        tolerance=goal.net_gap,
        seconds=time.monotonic() - began,
        fingerprint=data,
        solver=tracker.solver,
        rounds=tracker.rounds,
        nodes=tracker.nodes,
        trace=tuple(tracker.trace),
        notes=tuple(tracker.notes),
        proof=proof,
        cluster_tolerance=goal.cluster_gap,
        start_objective=first.objective if starts else None,
        assumes=tracker.assumes,
        mip=tracker.mip,
    )


def _checked_method(
    problem: Problem, penalty: FusionPenalty, method: str, solver: str, mip: MipOptions | None
) -> str:
    check_problem(problem)
    FusionPenalty.require(penalty).check(problem.layout)
    check_solver(solver)
    if mip is not None and not isinstance(mip, MipOptions):
        raise InputError(f"mip must be a catopt.MipOptions, not {mip!r}")
    if method == "auto" and (solver != "auto" or mip is not None):
        method = "mip"
    return resolve_method(method, problem.family, type(penalty))


def resolve_method(method: str, family: Family, penalty: type[FusionPenalty]) -> str:
    """The method that will run. Raises `InputError` if it does not cover this loss and penalty."""
    if method not in (methods := get_args(BoundMethod)):
        raise InputError(f"unknown method {method!r}: choose from {', '.join(methods)}")
    if not family.has_parabolas:
        raise InputError(
            f"there is no certificate for the {family.name} family, which has no parabolas to "
            "bound its loss by. Use solve for a fit without one"
        )
    if method == "mip" and not L0Fusion.includes(penalty):
        raise InputError(f"method='mip' needs L0Fusion, not {penalty.__name__}")
    if method == "branch" and not penalty.branches_on:
        raise InputError(f"{penalty.__name__} is certified by method='bound' only")
    if method == "auto":
        return "branch" if penalty.branches_on else "bound"
    return method
