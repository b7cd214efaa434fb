"""One run of a solver on a model, for `certify` and for `MipModel` alike."""

from collections.abc import Callable
from contextlib import closing

from catopt.exact.mip.solvers.program import Array, Job, Outcome
from catopt.exact.mip.solvers.session import Session
from catopt.exact.record import Record


def run_solver(
    record: Record,
    session: Session,
    job: Job,
    take_point: Callable[[Array], object],
    take_bound: Callable[[float], None] | None = None,
) -> Outcome | None:
    """Pass on what the solver finds, until the gap closes or `take_point` returns True.

    Returns how the solver ended, or None if it did not.
    """
    counted = 0
    with closing(session.solve(job)) as events:
        for kind, value in events:
            if kind == "nodes":
                record.count_nodes(value - counted)
                counted = value
            elif kind == "point" and take_point(value) is True:
                break
            elif kind == "bound" and take_bound is not None:
                take_bound(value)
            elif kind == "end":
                return value
            if record.closed:
                break
    return None
