"""Lists the best structures."""

import math
import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from catopt.errors import InputError, check_count, check_number
from catopt.exact.bounds.root import block_bound_for, bound_root, sparse_root_for
from catopt.exact.certificate import TracePoint
from catopt.exact.certify import resolve_method
from catopt.exact.fingerprint import fingerprint
from catopt.exact.goal import EXACT
from catopt.exact.listing.result import BestFits, Request
from catopt.exact.listing.search import ListSearch
from catopt.exact.listing.shortlist import Shortlist
from catopt.exact.strategy import is_worth_starting
from catopt.heuristics.fitters import fitter_for
from catopt.heuristics.separation import separation_note
from catopt.heuristics.solve import Start, best_point, scored, starting_points
from catopt.interrupts import sigterm_interrupts
from catopt.model.penalties import FusionPenalty
from catopt.model.problem import Problem, check_problem


def best_fits(
    problem: Problem,
    penalty: FusionPenalty,
    k: int | None = None,
    time_limit: float = 60.0,
    *,
    within: float | None = None,
    start: Start = None,
    gap: float = 0.0,
    progress: Callable[[TracePoint], None] | None = None,
) -> BestFits:
    """List the best structures, and prove that none is missing.

    A structure is a partition of each penalised factor, with the set of penalised numeric columns
    in use. Its cost is the least objective of a fit that pays for all its clusters. No M is
    assumed. The time limit, Ctrl-C or SIGTERM returns the best so far, with a bound on the rest.

    Parameters
    ----------
    problem : Problem
        The data, under any family and with any shapes.
    penalty : L0Fusion
        The penalty.
    k : int, optional
        The most structures to list: by default 10, or 1,000 with `within`.
    time_limit : float, default 60
        In seconds.
    within : float, optional
        List only those whose objective is at most this far above the best. 0 lists the optima.
    start : fit or list of fits, optional
        As in `certify`.
    gap : float, default 0
        Objectives count as equal if their `net_gap` is at most this, or 1e-9.
    progress : callable, optional
        As in `certify`. The upper bound is the cost that a structure must beat to be listed.

    Returns
    -------
    BestFits
        Solutions, best first.

    Examples
    --------
    >>> import catopt
    >>> problem = catopt.Problem({"shop": list("aabbcc")}, [1.0, 1.2, 1.1, 1.3, 5.0, 5.2])
    >>> fits = catopt.best_fits(problem, catopt.L0Fusion(lam=0.05), k=2)
    >>> fits.is_proved, round(fits.margin, 3), [fit.n_clusters for fit in fits]
    (True, 0.048, [2, 3])
    """
    began = time.monotonic()
    check_problem(problem)
    FusionPenalty.require(penalty).check(layout := problem.layout)
    if penalty.branches_on != "clusters":
        raise InputError(
            f"best_fits needs L0Fusion, not {type(penalty).__name__}, under which a partition "
            "does not fix what a fit pays"
        )
    resolve_method("branch", problem.family, type(penalty))
    k = k if k is not None else 10 if within is None else 1000
    check_count("k", k, least=1)
    check_number("within", 0 if within is None else within, positive=False)
    check_number("gap", gap, positive=False)
    if gap >= 1:
        raise InputError(f"gap must be below 1, not {gap!r}")
    time_limit = math.inf if time_limit is None else time_limit
    check_number("time_limit", time_limit, positive=False, finite=False)
    # A fit that is all but perfect has no net objective to take a fraction of.
    scale = problem.null_deviance if np.ptp(problem.y) or problem.family.is_least_squares else 1
    rounding = 1e-13 * scale + 1e-15 * penalty.floor(layout)
    request = Request(int(k), within and float(within), max(float(gap), EXACT), rounding)

    starts, data, scales = (
        starting_points(problem, start),
        fingerprint(problem),
        penalty.units(layout),
    )
    varies = np.ones(layout.size)
    varies[layout.n_levels :] = problem.design.numeric.any(axis=1)
    starts = [point._replace(beta=point.beta * scales * varies) for point in starts]
    problem = problem.standardized if penalty.needs_deviations else problem
    fitter = fitter_for(problem, began + max(0.25 * min(time_limit, 1e9), 0.2))
    first = scored(problem, penalty, fitter.origin())
    shortlist = Shortlist(problem, first, request, time_limit, began, progress)
    with sigterm_interrupts():
        try:
            for point in starts:
                shortlist.keep(scored(problem, penalty, point))
            shortlist.keep(scored(problem, penalty, best_point(fitter, penalty, starts)))
            _search(shortlist)
        except KeyboardInterrupt:
            shortlist.note("it was interrupted")
    if note := separation_note(problem, shortlist.best):
        shortlist.note(note)
    proof = shortlist.proof()
    return BestFits(
        tuple(replace(fit, layout=layout, beta=fit.beta / scales) for fit in shortlist.fits),
        request,
        shortlist.rest_bound,
        time.monotonic() - began,
        shortlist.nodes or 0,
        data,
        tuple(shortlist.notes),
        proof,
    )


def _search(shortlist: Shortlist) -> None:
    sparse = sparse_root_for(block := block_bound_for(shortlist))
    if sparse.is_large:
        sparse.glance()
    shortlist.explore(time.monotonic() + 0.2 * shortlist.remaining)
    if shortlist.remaining > 0:
        sparse.ascend()
    if shortlist.remaining > 0 and not shortlist.closed and is_worth_starting(block, sparse):
        hint = bound_root(block, shortlist.deadline, thorough=False)
        if ListSearch(shortlist, block, hint).run(shortlist.deadline) and not shortlist.closed:
            shortlist.note("the search is complete, but cannot prove more in the face of rounding")
