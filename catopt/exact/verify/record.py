"""A certificate's record of its run cannot be replayed, but it must not contradict the result."""

import math
from collections.abc import Iterator

import numpy as np

from catopt.exact.certificate import Certificate
from catopt.model.families import Vector
from catopt.model.penalties import L0Fusion


def contradictions(
    certificate: Certificate, beta: Vector, floor: float, tolerance: float
) -> Iterator[str]:
    """One sentence for each field that cannot be true. `beta` is in the penalty's units."""
    solution, method, big_m = certificate.solution, certificate.method, certificate.big_m
    if method not in ("bound", "branch", "mip", "path"):
        yield f"The method {method!r} is unknown."
    elif method == "mip" and not isinstance(solution.penalty, L0Fusion):
        yield f"The method {method!r} cannot certify {type(solution.penalty).__name__}."
    if method == "branch" and not certificate.nodes:
        yield "The bound is credited to a tree that has no nodes."
    is_named = isinstance(certificate.solver, str | None)
    if not is_named or (method != "mip" and (certificate.solver or certificate.rounds)):
        yield "The solver and its rounds do not suit the method."
    if method != "mip" and (certificate.assumes is not None or certificate.mip is not None):
        yield "Only a MIP has a formulation."
    counts = certificate.seconds, certificate.nodes or 0, certificate.rounds
    if not all(0 <= count < math.inf for count in counts):
        yield "A time or a count is negative, or is not finite."
    if not all(isinstance(note, str) for note in certificate.notes):
        yield "A note is not text."
    starts = certificate.heuristic_objective, certificate.start_objective
    if not all(own is None or own >= certificate.upper_bound - tolerance for own in starts):
        yield "The warm start is said to be better than the solution."
    if big_m is not None:
        largest = np.abs(beta[solution.layout.counted]).max(initial=0)
        if method == "bound" or not 0 < big_m < math.inf or largest > big_m * (1 + 1e-8):
            yield f"M = {big_m:.6g} does not suit the method, or does not cover the solution."
    if not _is_trace_possible(certificate, floor, tolerance):
        yield "The trace does not lead to the stated bounds."


def _is_trace_possible(certificate: Certificate, floor: float, tolerance: float) -> bool:
    """No moment of the run may claim more than its end does."""
    # A point does not say whether it rests on a formulation. These never assume anything.
    mip, proved = certificate.mip, ("pairs", "indicator", "perspective")
    seconds, may_assume = 0.0, mip is not None and mip.formulation not in proved
    for point in certificate.trace:
        is_free = point.big_m is None and not may_assume
        most = certificate.unconditional_bound if is_free else point.upper_bound
        gap = max(point.upper_bound - point.lower_bound, 0)
        slack = tolerance + 1e-10 * point.upper_bound
        if not (
            seconds <= point.seconds <= certificate.seconds
            and point.lower_bound <= most + slack
            and point.upper_bound >= certificate.upper_bound - slack
            and abs(point.net_gap * (point.upper_bound - floor) - gap) <= slack
            and (point.big_m is None or point.big_m > 0)
        ):
            return False
        seconds = point.seconds
    return True
