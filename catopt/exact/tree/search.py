"""One best-first tree search over two interchangeable node bounds."""

import heapq
import itertools
import math
import time
from typing import NamedTuple

import numpy as np

from catopt.exact.bounds.block_bound import BlockBound
from catopt.exact.bounds.box_bound import BoxBound
from catopt.exact.bounds.choice import Node, with_choice
from catopt.exact.bounds.relaxation import Hint, Relaxation
from catopt.exact.tree.branching import Branch, branch_on_blocks, branch_on_box
from catopt.model.families import Vector

# When the open nodes would pass this size, the search goes depth first, which adds few more.
MAX_TREE_BYTES = 500e6
# With at most this many free values per row, the block bound beats the box.
ENOUGH_CURVATURE = 0.25
# Above this size a step on the shares costs more than the node.
_CHEAP_SHARES = 300


class _Open(NamedTuple):
    bound: float
    serial: int
    node: Node
    hint: Hint
    in_box: bool


class TreeSearch:
    """With a `box`, the bounds that it reports are conditional on that box's M."""

    def __init__(self, block: BlockBound, hint: Hint, box: BoxBound | None = None) -> None:
        self.block, self.blocks, self.box, self.tracker = block, block.blocks, box, block.tracker
        self._serials = itertools.count(0, -1)  # of equal bounds, the newest goes first
        root = _Open(self.tracker.unconditional, 0, self.blocks.root(), hint, box is not None)
        self._heap, self._dive = [root], list[_Open]()
        self._closed = math.inf  # the least bound of all that has been set aside
        self._visited = 0
        size = self.tracker.problem.layout.size
        self._capacity = MAX_TREE_BYTES / (3000 + 24 * size + 24 * len(root.node))

    @property
    def bound(self) -> float:
        return min([self._closed, *(entry.bound for entry in self._heap[:1] + self._dive)])

    def run(self, deadline: float, report: bool = True) -> bool:
        """Search until the gap closes or the deadline passes. Returns whether the tree is spent.

        Without `report`, the tracker hears of new solutions but keeps the bound that it has.
        """
        tracker = self.tracker
        while (self._heap or self._dive) and time.monotonic() < deadline:
            entry = self._dive.pop() if self._dive else heapq.heappop(self._heap)
            if not self._set_aside(entry.bound, entry.node):
                self._visited += 1
                tracker.nodes += 1
                (self._visit_box if entry.in_box else self._visit_blocks)(entry)
            if report:
                tracker.raise_bound(self.bound, None if self.box is None else self.box.big_m)
            if self.box is not None and self.box.is_outgrown():
                return False
        return not (self._heap or self._dive)

    def _set_aside(self, bound: float, node: Node) -> bool:
        """Whether the node is finished, because its bound meets the tolerance."""
        if bound >= self.tracker.cutoff:
            self._closed = min(self._closed, bound)
        return bound >= self.tracker.cutoff

    def _push(self, bound: float, node: Node, hint: Hint, in_box: bool) -> None:
        entry = _Open(bound, next(self._serials), node, hint, in_box)
        if len(self._heap) < self._capacity:
            heapq.heappush(self._heap, entry)
        else:
            self._dive.append(entry)

    def _divide(self, bound: float, node: Node, hint: Hint, branch: Branch, in_box: bool) -> None:
        term, children = branch
        for choice in children:
            if choice is not None:
                self._push(bound, with_choice(node, term, choice), hint, in_box)

    def _switch_off(self, node: Node, bounds_if_on: dict[int, float]) -> Node:
        """Fix by reduced cost: drop each term whose use would lift the bound past the cutoff."""
        choices = list(node)
        for term, bound in bounds_if_on.items():
            used = node[term].switched_on()
            if used is not None and self._set_aside(bound, with_choice(node, term, used)):
                choices[term] = self.blocks.off[term]
        return tuple(choices)

    def _wants_heuristic(self) -> bool:
        return self._visited < 20 or self._visited % 16 == 0

    def _visit_blocks(self, entry: _Open) -> None:
        node, blocks = entry.node, self.blocks
        steps = 3 if blocks.dimension(node) <= _CHEAP_SHARES else 0
        relaxation = self.block.solve(node, entry.hint, steps, slack=0.1, rounds=40)
        bound = max(entry.bound, relaxation.bound)
        if self._set_aside(bound, node):
            return
        if self.tracker.remaining <= 0:
            return self._push(bound, node, entry.hint, False)
        if relaxation.rounded is not None and (self._wants_heuristic() or _is_pure(relaxation)):
            self.tracker.offer(relaxation.rounded)
            if self._set_aside(bound, node):
                return

        unused = [
            block
            for block, (mix, atoms) in relaxation.mixtures.items()
            if not node[block].is_on and not atoms[mix > 0].any()
        ]
        bounds = relaxation.bounds_if([(block, -1, blocks.costs.lam0) for block in unused])
        smaller = self._switch_off(node, dict(zip(unused, bounds, strict=True)))
        if blocks.dimension(smaller) < 0.9 * blocks.dimension(node):
            return self._push(bound, smaller, relaxation.hint, False)  # now with more curvature
        branch = branch_on_blocks(blocks, node, relaxation)
        if branch is None:
            self._closed = min(self._closed, bound)
        elif smaller[branch[0]] is not node[branch[0]]:
            self._push(bound, smaller, relaxation.hint, False)
        else:
            self._divide(bound, smaller, relaxation.hint, branch, False)

    def _visit_box(self, entry: _Open) -> None:
        assert self.box is not None
        relaxation = self.box.solve(entry.node, entry.hint.point)
        bound = max(entry.bound, relaxation.bound)
        if bound < self.tracker.cutoff and self._wants_heuristic():
            self.tracker.offer(self._rounded(relaxation.point))
        if self._set_aside(bound, entry.node):
            return
        undecided = {
            term: float(relaxation.bound_if_on[term])
            for term in np.flatnonzero(self.blocks.penalized).tolist()
            if not (entry.node[term].is_on or entry.node[term].is_off)
        }
        node, hint = self._switch_off(entry.node, undecided), Hint(relaxation.point)
        branch = branch_on_box(self.box, entry.node, relaxation)
        rows = self.tracker.problem.n_rows
        if branch is None or self.blocks.dimension(node) <= ENOUGH_CURVATURE * rows:
            self._push(bound, node, Hint(self.tracker.best.beta), False)
        elif node[branch[0]] is not entry.node[branch[0]]:
            self._push(bound, node, hint, True)
        else:
            self._divide(bound, node, hint, branch, True)

    def _rounded(self, point: Vector) -> Vector:
        """The box solution, without the many small values that its relaxed penalty lets in."""
        fit = self.blocks.weights * point**2
        return np.where(fit > 0.1 * fit.max(), point, 0.0)


def _is_pure(relaxation: Relaxation) -> bool:
    """Whether the relaxed solution is nearly a real one."""
    return not relaxation.flat and all(w.max() > 0.99 for w, _ in relaxation.mixtures.values())
