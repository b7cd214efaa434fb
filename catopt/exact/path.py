"""Certificates for many penalties, which share their solutions and their bounds."""

import itertools
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from catopt.errors import InputError
from catopt.exact.big_m import largest_coefficient, rests_on_a_guess
from catopt.exact.certificate import Certificate, TracePoint
from catopt.exact.certify import certify
from catopt.exact.combination import combined_bound
from catopt.exact.goal import CLOSED, EXACT
from catopt.exact.record import refuse_bound
from catopt.exact.tracker import ROUNDING
from catopt.heuristics.advice import without_factor_warning
from catopt.heuristics.path import solve_path
from catopt.heuristics.separation import separation_note
from catopt.heuristics.solve import Start, scored, starting_points
from catopt.model.objective import repriced
from catopt.model.penalties import FusionPenalty, L0Fusion
from catopt.model.problem import Problem
from catopt.model.solution import Solution

# No search is begun with less time than this.
_LEAST_SECONDS = 0.002


class Piece(NamedTuple):
    """A stretch of penalties on which one solution is best."""

    start: FusionPenalty
    end: FusionPenalty
    solution: Solution  # scored at `start`
    is_optimal: bool  # to the tolerance, and with no M, at every penalty of the stretch


class CertifiedPath(list[Certificate]):
    """A certificate for each penalty, in the order given. `certify_path` makes it.

    Parameters
    ----------
    iterable : iterable of Certificate
        As for a list.

    Attributes
    ----------
    pieces : list
        With `breakpoints`, the stretches between which the best solution changes, in order. Each
        has the penalties `start` and `end`, a `solution`, and `is_optimal`: whether that is proved
        optimal to the tolerance throughout, with no M.
    breakpoints : list of Certificate
        Those at the penalties where one piece ends and the next starts.
    """

    pieces: Sequence[Piece] = ()
    breakpoints: Sequence[Certificate] = ()


def certify_path(
    problem: Problem,
    penalties: Iterable[FusionPenalty],
    *,
    start: Start = None,
    gap: float | None = None,
    time_limit: float = 60.0,
    breakpoints: bool = False,
    **options: Any,
) -> CertifiedPath:
    """Certify many penalties, each from the solutions and the bounds found at the others.

    Under `L0Fusion` the optimum is concave in the penalty, so bounds at two penalties give one at
    every penalty between. Where that closes the gap there is no search, and the certificate's
    `method` is "path". After Ctrl-C, the remaining penalties get only such bounds.

    Parameters
    ----------
    problem : Problem
        The data, under any family.
    penalties : iterable of L0Fusion or of Scope
        In any order.
    start : fit or list of fits, optional
        As in `certify`.
    gap : float, optional
        As in `certify`, for each penalty.
    time_limit : float, default 60
        In seconds, for each search.
    breakpoints : bool, default False
        Also find where the optimum changes on the straight line from each penalty to the next,
        and so certify all penalties between. That takes about two searches for each optimum. The
        penalties must be `L0Fusion`, and differ only in `lam` and `lam0`.
    **options
        For `certify`, such as `method`, `big_m` and `n_jobs`.

    Returns
    -------
    CertifiedPath
        A list of certificates.

    Examples
    --------
    >>> import catopt
    >>> problem = catopt.Problem({"shop": list("aabbcc")}, [1.0, 1.2, 2.1, 2.3, 5.0, 5.2])
    >>> ends = [catopt.L0Fusion(10), catopt.L0Fusion(0.01)]
    >>> path = catopt.certify_path(problem, ends, gap=0, breakpoints=True)
    >>> [(round(piece.end.lam, 3), piece.solution.n_clusters) for piece in path.pieces]
    [(2.645, 1), (0.202, 2), (0.01, 3)]
    """
    if not isinstance(penalties, Iterable):
        raise InputError(f"penalties must be a list of penalties, not {penalties!r}")
    penalties = [FusionPenalty.require(penalty) for penalty in penalties]
    if not penalties:
        return CertifiedPath()
    if breakpoints:
        _check_line(penalties)
    options["gap"] = gap
    # With no time this only checks the arguments, and warns once for all the calls below.
    template = certify(problem, penalties[0], start=start, time_limit=0, **options)
    options["time_limit"] = time_limit
    with without_factor_warning():
        starts = [scored(problem, penalties[0], p) for p in starting_points(problem, start)]
        search = _Pool(problem, template, options, starts)
        search.solutions += solve_path(problem, penalties)
        for penalty in _coarse_to_fine(sorted(set(penalties), key=lambda own: own.coordinates())):
            search.certificate(penalty)
        stops = list(search.refined(penalties)) if breakpoints else []
        path = CertifiedPath(map(search.reported, penalties))
        if breakpoints:
            path.pieces = list(search.pieces(stops))
            path.breakpoints = [search.reported(piece.end) for piece in path.pieces[:-1]]
    return path


def certify_in_turn(
    problem: Problem, penalties: Sequence[FusionPenalty], seconds: Callable[[], float]
) -> Iterator[Certificate]:
    """For a caller that may stop early. `seconds` gives the time limit of the next search."""
    fits = solve_path(problem, penalties, stop=lambda _: False)
    options: dict[str, Any] = {}
    search = _Pool(
        problem, certify(problem, penalties[0], start=fits[0], time_limit=0), options, []
    )
    search.solutions += fits
    for place, penalty in enumerate(penalties):
        # Where the optimum is the same on both sides, a penalty needs no search of its own.
        for own in [*penalties[place + 1 : place + 1 + place % 2], penalty]:
            options["time_limit"] = seconds()
            found = search.certificate(own, may_search=options["time_limit"] > _LEAST_SECONDS)
            if found.status == "interrupted":
                break
        yield found


def _check_line(penalties: list[FusionPenalty]) -> None:
    rests = [penalty.parameters() | {"lam": 0, "lam0": 0} for penalty in penalties]
    are_l0 = all(L0Fusion.includes(type(penalty)) for penalty in penalties)
    if not are_l0 or any(rest != rests[0] for rest in rests):
        raise InputError(
            "breakpoints need L0Fusion penalties that differ only in lam and lam0: along any "
            "other parameter the optimum changes at every step"
        )


def _coarse_to_fine(items: list[FusionPenalty]) -> list[FusionPenalty]:
    """The ends, then the middles, so that most have a neighbour on each side before their turn."""
    order, spans = [items[-1], items[0]], [(0, len(items) - 1)]
    for low, high in spans:
        if high - low > 1:
            middle = (low + high) // 2
            order.append(items[middle])
            spans += [(low, middle), (middle, high)]
    return order


class _Pool:
    def __init__(
        self,
        problem: Problem,
        template: Certificate,
        options: dict[str, Any],
        starts: list[Solution],
    ) -> None:
        self._problem, self._template, self._options = problem, template, options
        self._starts, self.solutions = starts, starts.copy()
        self._searched: dict[FusionPenalty, Certificate] = {}
        self._is_interrupted = False

    def best(self, penalty: FusionPenalty) -> Solution:
        return min((repriced(own, penalty) for own in self.solutions), key=lambda s: s.objective)

    def certificate(self, penalty: FusionPenalty, may_search: bool = True) -> Certificate:
        """From all that is known by now. Each penalty gets one search at most."""
        shared = self._shared(penalty)
        may_search = may_search and penalty not in self._searched and not self._is_interrupted
        if may_search and shared.status != "optimal":
            found = certify(self._problem, penalty, start=shared.solution, **self._options)
            self._searched[penalty], self._is_interrupted = found, found.status == "interrupted"
            self.solutions.append(found.solution)
            shared = self._shared(penalty)
        if penalty not in self._searched:
            return shared
        found, best = self._searched[penalty], shared.solution
        if best.objective < found.upper_bound:
            if found.big_m is None or _largest(best) <= found.big_m:
                if found.assumes:
                    slack = 1e-6 * (best.objective - penalty.floor(best.layout))
                    refuse_bound(found.lower_bound, best.objective, slack, found.assumes)
                found = _with_solution(found, best, self._options.get("big_m"))
            elif best.objective < (1 - ROUNDING) * found.upper_bound:
                return shared  # no bound is reported under an M that its own solution breaks
        if found.status == "optimal" and (_is_free(found) or shared.status != "optimal"):
            return found
        is_better = shared.status == "optimal" or shared.lower_bound > found.lower_bound
        return replace(shared, seconds=shared.seconds + found.seconds) if is_better else found

    def reported(self, penalty: FusionPenalty) -> Certificate:
        """With the user's start, and a note of separation, which a shared solution lacks."""
        found = self.certificate(penalty)
        start = min((repriced(own, penalty).objective for own in self._starts), default=None)
        notes = [*found.notes, separation_note(self._problem, found.solution)]
        return replace(
            found, start_objective=start, notes=tuple(filter(None, dict.fromkeys(notes)))
        )

    def _shared(self, penalty: FusionPenalty) -> Certificate:
        """The best known solution, under the bound that the searches so far give."""
        began, best = time.monotonic(), self.best(penalty)
        bound, proof = combined_bound(penalty, best.layout, list(self._searched.values()))
        shared = replace(
            self._template,
            lower_bound=bound,
            unconditional_bound=bound,
            status="interrupted" if self._is_interrupted else "gap_remains",
            big_m=None,
            heuristic_objective=best.objective,
            method="path",
            seconds=time.monotonic() - began,
            solver=None,
            rounds=0,
            nodes=0,
            notes=(),
            proof=proof,
        )
        shared = _with_solution(shared, best)
        point = TracePoint(0.0, shared.lower_bound, best.objective, shared.net_gap, None)
        return replace(shared, trace=(point,))

    def _is_best(self, solution: Solution, penalty: FusionPenalty) -> bool:
        least = self.best(penalty).objective
        slack = EXACT / 100 * (least - penalty.floor(solution.layout)) + 1e-15 * least
        return repriced(solution, penalty).objective <= least + slack

    def refined(self, penalties: list[FusionPenalty]) -> Iterator[FusionPenalty]:
        """These and enough penalties between, that some solution is best at each two in a row."""
        stops, place = penalties.copy(), 0
        while place + 1 < len(stops):
            start, end = stops[place : place + 2]
            if self._common(start, end) is not None:
                place += 1
                continue
            count, middle = len(self.solutions), self._crossing(start, end)
            if middle in (start, end):  # to rounding
                place += 1
                continue
            stops.insert(place + 1, middle)
            self.certificate(middle)
            place *= len(self.solutions) == count  # a new solution may beat earlier ones too
        yield from stops

    def _common(self, start: FusionPenalty, end: FusionPenalty) -> Solution | None:
        least = min(
            self.solutions, key=lambda own: sum(repriced(own, p).objective for p in (start, end))
        )
        return least if self._is_best(least, start) and self._is_best(least, end) else None

    def _crossing(self, start: FusionPenalty, end: FusionPenalty) -> FusionPenalty:
        """Where the lines of the solutions that are best at the two ends meet."""
        first, last = self.best(start), self.best(end)
        lead = repriced(last, start).objective - first.objective
        lag = repriced(first, end).objective - last.objective
        fraction = lead / (lead + lag) if lead + lag > 0 else 0.0
        lam, lam0 = (
            (1 - fraction) * a + fraction * b
            for a, b in zip(start.costs[:2], end.costs[:2], strict=True)
        )
        return type(start)(**start.parameters() | {"lam": lam, "lam0": lam0})

    def pieces(self, stops: list[FusionPenalty]) -> Iterator[Piece]:
        """The gap of one solution is convex along a stretch, so its ends decide."""
        piece = None
        for start, end in itertools.pairwise(stops * (1 + (len(stops) == 1))):
            solution = self._common(start, end) or self.best(start)
            ends = [
                _with_solution(self.certificate(p), repriced(solution, p)) for p in (start, end)
            ]
            is_optimal = all(c.status == "optimal" and _is_free(c) for c in ends)
            if (
                piece
                and self._is_best(piece.solution, end)
                and self._is_best(piece.solution, start)
            ):
                piece = piece._replace(end=end, is_optimal=piece.is_optimal and is_optimal)
                continue
            if piece:
                yield piece
            piece = Piece(start, end, repriced(solution, start), is_optimal)
        if piece:
            yield piece


def _is_free(certificate: Certificate) -> bool:
    """Whether its bound assumes nothing."""
    return certificate.big_m is None and certificate.assumes is None


def _largest(solution: Solution) -> float:
    """In the units that the penalty sees."""
    scaled = solution.beta * FusionPenalty.require(solution.penalty).units(solution.layout)
    return largest_coefficient(replace(solution, beta=scaled))


def _with_solution(
    certificate: Certificate, solution: Solution, given_m: float | None = None
) -> Certificate:
    bounds = certificate.lower_bound, certificate.unconditional_bound
    lower, free = (min(bound, solution.objective) for bound in bounds)
    new = replace(certificate, solution=solution, lower_bound=lower, unconditional_bound=free)
    is_guess = rests_on_a_guess(new.big_m, given_m, _largest(solution))
    still_open = "gap_remains" if new.status in CLOSED else new.status
    return replace(
        new, status=new.goal.status(new.net_gap, new.cluster_gap, is_guess) or still_open
    )
