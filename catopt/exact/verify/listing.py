"""Checks a list of best fits: each leaf is above the bound, or is of a structure that is held."""

import base64
import math
from dataclasses import replace
from typing import Any

import numpy as np

from catopt.exact.listing.result import BestFits
from catopt.exact.verify.findings import Findings
from catopt.exact.verify.fit import AGREEMENT, check_solution, check_tallies, nothing
from catopt.exact.verify.inversion import plain_fit, steps
from catopt.exact.verify.known import InvalidProofError, Known, Node
from catopt.exact.verify.losses import loss_of
from catopt.exact.verify.moments import Moments
from catopt.exact.verify.objective import DesignMatrix, Prices, objective
from catopt.exact.verify.tree import Waiting, Walk
from catopt.model.families import Vector
from catopt.model.problem import Problem
from catopt.model.solution import Solution

Structure = tuple[tuple[int, ...], ...]


def check_listing(fits: BestFits, problem: Problem, findings: Findings) -> float | None:
    """Returns the bound that is proved of the optimum."""
    best = fits.solution
    data = DesignMatrix(problem, best)
    prices, (k, within, gap, rounding) = Prices(data, best), fits.request
    kinds = {
        (id(fit.schema), id(fit.layout), fit.family, fit.classes, fit.has_offset)
        for fit in fits.held
    }
    scale = problem.null_deviance if np.ptp(problem.y) or loss_of(problem.family) is None else 1
    is_meant = prices.counts and k >= 1 and 0 <= (within or 0) < math.inf and 0 <= gap < 1
    is_meant &= 0 <= rounding <= 2e-13 * scale + 2e-15 * prices.floor
    if not is_meant or len(kinds) > 1 or any(fit.penalty != best.penalty for fit in fits.held):
        findings.failures.append("The fits are not of one problem, or the request has no meaning.")
        return None
    check_tallies(best, problem, findings)
    each, costs = Findings(), dict[Structure, float]()
    for fit in fits.held:
        costs[_structure(prices, data, data.at(fit).beta)] = fit.objective
        check_solution(fit, data.at(fit), prices.floor, each)
    findings.unchecked += dict.fromkeys(each.unchecked)
    findings.claim_none(each.failures, f"Each of the {len(fits.held):,} fits has its objective.")
    findings.claim(
        list(costs.values()) == sorted(fit.objective for fit in fits.held),
        "Their structures differ, and their objectives ascend.",
        "Two fits have the same structure, or they are out of order.",
    )

    walk = _ListWalk(Moments(data), prices, costs, gap)
    claim = min(fits.lower_bound, _dearest(data, prices, best))
    bound, is_whole = prices.floor + walk.least_loss, True
    try:
        for tree in fits.proof["trees"] if fits.proof else ():
            if tree["big_m"] is not None:
                raise InvalidProofError("it assumes an M")
            found = walk.bound(tree, claim, walk.slack(min(claim, best.objective)) / 10)
            bound, is_whole = max(bound, found), tree["is_whole"]
    except (ArithmeticError, LookupError, TypeError, ValueError, RecursionError) as error:
        findings.failures.append(f"The proof is not valid: {error}.")
        return None
    stated = f"The bound of {fits.lower_bound:.10g} on all other structures"
    if fits.lower_bound == math.inf:
        stated = "The claim that there are no other structures"
    if claim <= bound + walk.slack(min(claim, bound)):
        meaning = f" Objectives count as equal within a net gap of {gap:.3g}."
        findings.checked.append(
            f"{stated} is proved in full, by {walk.n_leaves:,} leaves.{meaning}"
        )
    elif not is_whole:
        findings.unchecked.append(f"{stated} rests on a tree search that the proof leaves out.")
    else:
        findings.failures.append(f"{stated} is above the {bound:.10g} that is proved.")
    first = next(iter(costs))
    rivals = min([bound, *(own for key, own in walk.held.items() if key != first)])
    if fits.is_unique and is_whole and not rivals > objective(data, best)[0]:
        findings.unchecked.append("The margin by which the optimum is unique is lost in rounding.")
    return float(min(rivals, walk.held.get(first, math.inf), best.objective))


def _structure(prices: Prices, data: DesignMatrix, values: Vector) -> Structure:
    """Each penalised factor's clusters, numbered as they first appear, and the columns in use."""
    found: list[tuple[int, ...]] = []
    for block in filter(prices.charges, range(len(data.columns))):
        own, shape = values[data.columns[block]].tolist(), prices.shapes.get(block)
        if block >= prices.layout.n_factors:
            found.append((int(own[0] != 0 and data.squares[data.columns[block][0]] > 0),))
            continue
        if shape and shape.is_ordered:
            in_order = own[: len(own) - shape.has_missing]
            bands = np.cumsum(np.diff(in_order, prepend=np.nan) != 0).tolist()
            # The missing level is in the first band that has its value.
            joined = bands[in_order.index(own[-1])] if own[-1] in in_order else 0
            own = bands + [joined] * shape.has_missing
        numbers = {value: number for number, value in enumerate(dict.fromkeys(own))}
        found.append(tuple(numbers[value] for value in own))
    return tuple(found)


def _dearest(data: DesignMatrix, prices: Prices, best: Solution) -> float:
    """No structure costs more than this, since its values may all be as near zero as they like."""
    null = replace(best, beta=0 * best.beta, intercept=data.problem.best_intercept())
    paid = sum(sum(own[:2]) * len(data.columns[block]) for block, own in enumerate(prices.costs))
    loss = objective(data.at(null), null)[1]
    return loss + 1.5 * paid + 1e-3 * (loss or not paid)


class _ListWalk(Walk):
    """A leaf counts as infinite if the fit that is held for its structure is the best of it."""

    def __init__(
        self, moments: Moments, prices: Prices, costs: dict[Structure, float], gap: float
    ) -> None:
        super().__init__(moments, prices, None)
        self._costs, self._gap = costs, gap
        #: The least bound of such leaves, by structure.
        self.held: dict[Structure, float] = {}
        data = moments.data
        self._lost = 1e-12 * float(
            data.problem.null_deviance if self.rows else data.y**2 @ data.weights
        )

    def slack(self, value: float) -> float:
        """What rounding may take from a bound of this size."""
        net = max(value - self.prices.floor, 0)
        unseen = nothing(self.moments.data, value, self.prices.floor)
        return AGREEMENT * net + min(self._lost, 1e-6 * net) + unseen

    def leaf_bound(
        self, leaf: Waiting, stored: dict[str, Any], claim: float, tolerance: float
    ) -> float:
        if "inverted" in stored or "aliased" in stored:
            raise InvalidProofError("it drops a node, which a list may not")
        if leaf.is_empty:
            return math.inf
        cost = self._costs.get(structure := self._structure_at(leaf.node), math.inf)
        enough = cost - self._gap * (cost - self.prices.floor) if cost < math.inf else cost
        bound = super().leaf_bound(leaf, stored, min(claim, enough), tolerance)
        if "faces" in stored:
            bound = max(bound, leaf.least + _Faces(self, stored).least(leaf.node))
        if cost < math.inf and bound >= enough - self.slack(cost):
            self.held[structure] = min(self.held.get(structure, math.inf), bound)
            return math.inf
        return bound

    def _structure_at(self, node: Node) -> Structure:
        """That of all its solutions. If they have several, one that no fit has."""
        prices, values = self.prices, np.zeros(len(self.moments.data.beta))
        for block in filter(prices.charges, range(len(node))):
            if not node[block].is_constant:
                if not _has_one_structure(prices, block, node[block]):
                    return ((),)
                values[self.moments.data.columns[block]] = np.add(node[block].labels[:-1], 1)
        return _structure(prices, self.moments.data, values)


def _has_one_structure(prices: Prices, block: int, known: Known) -> bool:
    if not known.is_factor:
        return known.is_used
    if not (bands := prices.bands(block, known)):
        return len(known.components()) == len(known.groups)
    if not (bands.shape.has_missing and bands.missing is None and prices.costs[block].lam0):
        return bands.is_decided
    # If the missing level is zero, and an earlier band is too, it belongs to that band.
    joined, nonzero = known.labels[-2], known.rivals[known.zero]
    earlier = set(bands.labels[: bands.labels.index(joined)])
    return bands.is_decided and (joined in nonzero or earlier <= nonzero | known.rivals[joined])


class _Faces:
    """Bounds the loss and the ridge of a node's solutions that keep every direction.

    On the line from such a solution to a fit that reverses some steps, one of those steps reaches
    zero first. The loss rises there by no more than that fit exceeds the node's least.
    """

    def __init__(self, walk: Walk, stored: dict[str, Any]) -> None:
        numbers = np.frombuffer(base64.b64decode(stored["faces"], validate=True), "<f8")
        rows = numbers.astype(np.float64).reshape(-1, len(walk.moments.data.beta) + 1)
        packed = np.frombuffer(base64.b64decode(stored.get("parabolas", "")), np.uint8)
        self._walk, self._known = walk, dict[Any, float]()
        self._waiting = list(zip(rows, packed.reshape(len(rows), -1), strict=True))[::-1]

    def least(self, face: Node) -> float:
        walk, key = self._walk, tuple(known.labels for known in face)
        if key not in self._known:
            row, parabolas = self._waiting.pop()
            stored = {"parabolas": base64.b64encode(parabolas.tobytes())}
            below = walk.region(face, stored).minorant() if walk.rows else None
            least, value = plain_fit(walk.moments, walk.prices, face, row[1:], below)
            if row[0]:
                tied = [
                    (
                        *face[:block],
                        Known(face[block].equal(*pair).labels, True),
                        *face[block + 1 :],
                    )
                    for block, pair, step in steps(walk.moments, walk.prices, face, row[1:])
                    if step < 0
                ]
                least = max(least, min(map(self.least, tied)) - max(value - least, 0))
            if math.isnan(least) or math.isnan(value):
                raise InvalidProofError("its values are too large to compute with")
            self._known[key] = least
        return self._known[key]
