"""One run of a solver on a model, for `certify` and for `MipModel` alike."""

import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace

from catopt.exact.mip.solvers.program import Array, Job, Outcome, Program
from catopt.exact.mip.solvers.session import Session
from catopt.exact.record import Record


def run_solver(
    record: Record,
    session: Session,
    job: Job,
    take_point: Callable[[Array], object],
    take_bound: Callable[[float], None] | None = None,
    take_root: Callable[[float], None] | None = None,
) -> Outcome | None:
    """Pass on what the solver finds, until the gap closes or `take_point` returns True.

    Returns how the solver ended, or None if it did not. Only a run that gives bounds counts in the
    solver's time.
    """
    counted, began = 0, time.monotonic()
    with closing(session.solve(replace(job, wants_root=take_root is not None))) as events:
        try:
            for kind, value in events:
                if kind == "root":
                    began = time.monotonic()
                    if value is not None and take_root is not None:
                        take_root(value)
                elif kind == "nodes":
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
        finally:
            if take_bound is not None:
                record.count_solver_seconds(time.monotonic() - began)
    return None


def size_of(program: Program) -> dict[str, int]:
    """As `MipStatistics` gives it."""
    is_binary = program.integer & (program.lower >= 0) & (program.upper <= 1)
    counts = len(program.cost), int(is_binary.sum()), len(program.row_lower)
    return dict(zip(("variables", "binaries", "rows"), counts, strict=True))
