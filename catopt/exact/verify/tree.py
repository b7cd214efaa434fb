"""Walks a proof's tree. Its leaves cover every solution, so the least of their bounds holds."""

import base64
import itertools
import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from catopt.exact.fingerprint import shape_of
from catopt.exact.verify.block_bound import BlockBound, is_aliased
from catopt.exact.verify.box_bound import Box, BoxBound
from catopt.exact.verify.inversion import is_inverted, least_saving
from catopt.exact.verify.known import MEANINGLESS, InvalidProofError, Known, Node, index
from catopt.exact.verify.losses import loss_of
from catopt.exact.verify.moments import Moments
from catopt.exact.verify.objective import Prices
from catopt.exact.verify.parabolas import DistinctRows, Minorant, Region, Tilt
from catopt.exact.verify.sparse_bound import SparseBound
from catopt.model.families import Vector

_KINDS = ("box", "block", "sparse")
_Bound = BlockBound | BoxBound | SparseBound


class _Dual:
    """A node's bound. Nothing is computed until a leaf needs it."""

    def __init__(self, walk: "Walk", node: Node, stored: dict[str, Any]) -> None:
        self._walk, self._node, self._stored = walk, node, stored
        self._minima: dict[float, tuple[list[float], float]] = {}

    def _numbers(self, stored: dict[str, Any], kind: str) -> tuple[NDArray[np.intp], Vector]:
        size = len(self._walk.moments.data.beta)
        numbers = base64.b64decode(stored[kind], validate=True)
        n_last = {"box": 2 if self._walk.rows else 1, "block": 0, "sparse": size + 1}[kind]
        count, rest = divmod(len(numbers) - 8 * n_last, 20 if kind == "block" else 12)
        names = np.frombuffer(numbers, "<i4", max(count, 0)).astype(np.intp)
        if rest or count < 0 or ((names < 0) | (names >= size)).any():
            raise InvalidProofError("it does not match the columns")
        return names, np.frombuffer(numbers[4 * count :], "<f8").astype(np.float64)

    @cached_property
    def _parts(self) -> "_Parts":
        walk, size = self._walk, len(self._walk.moments.data.beta)
        kind = next(kind for kind in _KINDS if kind in self._stored)
        if kind == "block" and walk.rows is not None:
            return self._under_parabolas()
        names, values = self._numbers(self._stored, kind)
        if kind == "block":
            shares, point = np.split(values, 2)
            return _Parts(BlockBound(walk.moments, walk.prices, self._node, names, shares, point))
        own, last = np.split(values, [len(names)])
        if kind == "sparse":
            return _Parts(SparseBound(walk.moments.data, walk.rows, walk.prices, names, own, last))
        if walk.box is None:
            raise InvalidProofError("it uses the box bound with no M")
        return _Parts(BoxBound(walk.box, np.bincount(names, own, size).astype(np.float64), *last))

    def _under_parabolas(self) -> "_Parts":
        """Each link's bound gives the next region a budget, for the loss less that link's tilt."""
        walk, node, links = self._walk, self._node, self._stored.get("links", [])
        chain, checked = [*links, self._stored], []
        region = first = walk.region(node, chain[0])
        for link, following in itertools.pairwise(chain):
            tilt = region.tilt_from(first)
            bound = self._block_bound(region.minorant(tilt), walk.prices.doubled(), link)
            region = walk.region(node, following, tilt)
            checked.append((bound, region.budget))
        ceiling = first.budget + sum(walk.prices.least(*block) for block in enumerate(node))
        return _Parts(
            self._block_bound(region.minorant(), walk.prices, chain[-1]), ceiling, checked
        )

    def _block_bound(self, below: Minorant, prices: Prices, stored: dict[str, Any]) -> BlockBound:
        if below.moments is None:
            raise InvalidProofError("its parabolas leave out every row")
        names, values = self._numbers(stored, "block")
        bound = BlockBound(below.moments, prices, self._node, names, *np.split(values, 2))
        bound.constant += below.constant
        return bound

    def _solved(self, tolerance: float) -> tuple[list[float], float]:
        """The blocks' minima at its own node, and what bounds the solutions that they miss."""
        if tolerance not in self._minima:
            bound, ceiling, links = self._parts
            for link, budget in links:
                minima = [link.minimum(*block, tolerance) for block in enumerate(self._node)]
                ceiling = min(ceiling, (_total(link, minima) + budget) / 2)
            minima = [bound.minimum(*block, tolerance) for block in enumerate(self._node)]
            self._minima[tolerance] = minima, ceiling
        return self._minima[tolerance]

    def value(self, node: Node, changed: int, tolerance: float) -> float:
        """At a descendant. The other blocks can only have risen, so just one is solved again."""
        bound, tolerance = self._parts.bound, tolerance / len(node)
        minima, ceiling = self._solved(tolerance)
        if node is not self._node:
            minima = minima.copy()
            minima[changed] = bound.minimum(changed, node[changed], tolerance)
        return min(_total(bound, minima), ceiling)


class _Parts(NamedTuple):
    bound: _Bound
    ceiling: float = math.inf  # of the solutions outside the first region
    links: Sequence[tuple[BlockBound, float]] = ()  # each with the budget that follows it


def _total(bound: _Bound, minima: list[float]) -> float:
    value = bound.constant + sum(minima)
    if math.isnan(value) or not math.isfinite(bound.constant):
        raise InvalidProofError("its values are too large to compute with")
    return value


class Waiting(NamedTuple):
    node: Node
    changed: int  # the block that its parent asked about
    least: float  # the penalty of any of its solutions
    dual: _Dual | None  # the nearest ancestor's
    is_empty: bool = False


class Walk:
    def __init__(self, moments: Moments, prices: Prices, big_m: float | None) -> None:
        self.moments, self.prices, self.n_leaves = moments, prices, 0
        if big_m is not None and not (prices.counts and 0 < big_m < math.inf):
            raise InvalidProofError("it assumes an M that has no meaning")
        loss = loss_of(moments.data.problem.family)
        self.rows = None if loss is None else DistinctRows(moments.data, loss)
        self.box = None if big_m is None else Box(moments.data, prices, big_m, self.rows)

    @property
    def least_loss(self) -> float:
        return max(self.rows.floor, 0) if self.rows else 0.0

    def region(self, node: Node, stored: dict[str, Any], tilt: Tilt | None = None) -> Region:
        assert self.rows is not None
        if "parabolas" not in stored:
            raise InvalidProofError("it bounds this loss as if it were squared error")
        return Region(self.rows, self.prices, node, stored["parabolas"], tilt)

    def bound(self, tree: dict[str, Any], claim: float, tolerance: float) -> float:
        """The least bound of a leaf. One that reaches `claim` is not computed more closely."""
        self.n_leaves = 0
        bound = min(self._leaf_bounds(iter(tree["nodes"]), claim, tolerance))
        if self.n_leaves > 1 and tree["shape"] != shape_of(tree["nodes"]):
            raise InvalidProofError("its questions are not those that the search asked")
        return bound

    def _root(self) -> Node:
        prices, layout, root = self.prices, self.prices.layout, []
        for block, (term, own) in enumerate(self.moments.data.blocks):
            zero_matters = prices.costs[block].lam0 or prices.costs[block].ridge
            known = Known(tuple(range(len(own) + 1)), term < layout.n_factors)
            if not known.is_factor and not self.moments.data.squares[own[0]]:
                known = known.equal(0, 1)  # a constant column does best at zero
            # A baseline is no constraint unless zero is cheaper than other values.
            elif known.is_factor and layout.pinned[term] >= 0 and zero_matters:
                known = known.equal(int(layout.pinned[term]), len(own))
            root.append(known)
        return tuple(root)

    def _leaf_bounds(self, nodes: Iterator[Any], claim: float, tolerance: float) -> Iterator[float]:
        root, prices = self._root(), self.prices
        waiting = [Waiting(root, 0, sum(prices.least(*block) for block in enumerate(root)), None)]
        for stored in nodes:
            if not waiting or not isinstance(stored, dict):
                raise InvalidProofError("it has a node that no question leads to")
            here = waiting.pop()
            if "links" in stored and not (prices.counts and here.node is root):
                raise InvalidProofError("it has links, which serve only the root under L0Fusion")
            if any(kind in stored for kind in _KINDS):
                here = here._replace(dual=_Dual(self, here.node, stored))
            if "ask" in stored and not here.is_empty:
                waiting += reversed(self._children(here, *stored["ask"]))
            else:
                self.n_leaves += 1
                yield self.leaf_bound(here, stored, claim, tolerance)
        if waiting:
            raise InvalidProofError("its leaves do not cover every solution")

    def _children(self, here: Waiting, kind: Any, block: Any, *numbers: Any) -> list[Waiting]:
        node, prices = here.node, self.prices
        if not prices.charges(index(block, len(node))) or (prices.counts and kind == "place"):
            raise InvalidProofError(MEANINGLESS)
        others, children = here.least, []
        others -= prices.least(block, node[block]) if others < math.inf else 0
        for known in node[block].answers(kind, *numbers):
            child, is_empty = (*node[:block], known, *node[block + 1 :]), known.is_empty
            least = math.inf if is_empty else others + prices.least(block, known)
            children.append(Waiting(child, block, least, here.dual, is_empty))
        return children

    def _inverted(self, node: Node, stored: dict[str, Any], tolerance: float) -> float:
        numbers = base64.b64decode(stored["inverted"], validate=True)
        beta = np.frombuffer(numbers, "<f8").astype(np.float64)
        # Each step to fewer bands may slip by this, and there are fewer steps than levels.
        slip = 5 * tolerance / max(len(beta), 1)
        if self.box is not None:  # the step may leave the box, so it has to gain
            slip = -least_saving(self.prices, node) / 4 or -math.inf
        below = None if self.rows is None else self.region(node, stored).minorant()
        if not is_inverted(self.moments, self.prices, node, beta, slip, below):
            raise InvalidProofError("it drops a node whose best fit keeps its order")
        return math.inf

    def leaf_bound(
        self, leaf: Waiting, stored: dict[str, Any], claim: float, tolerance: float
    ) -> float:
        if "inverted" in stored and not leaf.is_empty:
            return self._inverted(leaf.node, stored, tolerance)
        if "aliased" in stored and not leaf.is_empty:
            # A concave penalty is no higher where two clusters meet, so the optimum with the
            # fewest clusters is elsewhere.
            if self.prices.counts or not is_aliased(self.moments, self.prices, leaf.node):
                raise InvalidProofError("it drops a node that is not aliased")
            return math.inf
        bound = leaf.least + self.least_loss
        # The search itself lost a part of the gap in its minima, so a rough pass often suffices.
        rough = 0.02 * max(self.prices.least_lam, self.prices.objective - claim)
        for accuracy in sorted({max(tolerance, rough), tolerance}, reverse=True):
            if bound < claim and leaf.dual is not None:
                bound = max(bound, leaf.dual.value(leaf.node, leaf.changed, accuracy))
        return bound


def trees_of(proof: dict[str, Any], moments: Moments) -> list[dict[str, Any]]:
    """A proof's trees. In version 1 it is the root alone, with one share for each block."""
    if "trees" in proof:
        return list(proof["trees"])
    data, point = moments.data, np.array(proof["point"], dtype=np.float64)
    if len(proof["shares"]) != len(data.blocks) or point.shape != data.beta.shape:
        raise InvalidProofError("it does not match the columns")
    shares, is_kept = np.zeros(len(point)), np.zeros(len(point), dtype=np.bool_)
    for share, (_, own) in zip(proof["shares"], data.blocks, strict=True):
        if share is not None:
            shares[own], is_kept[own] = share * data.scale * data.squares[own], True
    parts = (
        np.flatnonzero(is_kept).astype("<i4"),
        np.append(shares[is_kept], point[is_kept]).astype("<f8"),
    )
    numbers = base64.b64encode(b"".join(part.tobytes() for part in parts))
    return [{"big_m": None, "is_whole": False, "nodes": [{"block": numbers}]}]
