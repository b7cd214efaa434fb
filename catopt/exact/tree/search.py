"""One best-first tree search over two interchangeable node bounds."""

import heapq
import itertools
import math
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

from catopt.exact.bounds.block_bound import BlockBound
from catopt.exact.bounds.box_bound import BoxBound
from catopt.exact.bounds.choice import Node, Question, with_choice
from catopt.exact.bounds.relaxation import Hint
from catopt.exact.proof import Evidence, ProofTree, Step
from catopt.exact.tree.visits import Visit, visit_blocks, visit_box
from catopt.threads import thread_pool

# When the open nodes would pass this size, the search goes depth first, which adds few more.
MAX_TREE_BYTES = 500e6
# With at most this many free values per row, the block bound beats the box.
ENOUGH_CURVATURE = 0.25


class _Open(NamedTuple):
    bound: float
    serial: int
    node: Node
    step: Step
    evidence: Evidence  # for `bound`: the node's own, or an ancestor's
    hint: Hint
    in_box: bool


class TreeSearch:
    """With a `box`, the bounds that it reports are conditional on that box's M."""

    def __init__(
        self, block: BlockBound, hint: Hint, box: BoxBound | None = None, n_threads: int = 1
    ) -> None:
        self.block, self.blocks, self.box, self.tracker = block, block.blocks, box, block.tracker
        self._n_threads, known = n_threads, self.tracker.free_tree
        root = known.root if known else Evidence(self.tracker.floor, Step())
        self.proof = ProofTree(root, None if box is None else box.big_m)
        self._serials = itertools.count(0, -1)  # of equal bounds, the newest goes first
        self._heap, self._dive = list[_Open](), list[_Open]()
        self._running: deque[tuple[_Open, Callable[[], Visit]]] = deque()
        self._closed = math.inf  # the least bound of all that has been set aside
        self._visited = 0
        #: Why the leaf of that least bound could do no better, if the cause is known.
        self.obstacle: str | None = None
        size = 3000 + 60 * self.tracker.problem.layout.size + block.bytes_per_node
        self._capacity = MAX_TREE_BYTES / size
        self._push(self.blocks.root(), self.proof.root.step, self.proof.root, hint, box is not None)

    @property
    def bound(self) -> float:
        waiting = self._heap[:1] + self._dive + [entry for entry, _ in self._running]
        return min([self._closed, *(entry.bound for entry in waiting)])

    def run(self, deadline: float, report: bool = True) -> bool:
        """Search until the gap closes or the deadline passes. Returns whether the tree is spent.

        Without `report`, the tracker hears of new solutions but keeps the bound that it has.
        """
        with thread_pool(self._n_threads) as pool:
            while True:
                if time.monotonic() < deadline and not (self.box and self.box.is_outgrown()):
                    self._start_visits(pool)
                if self._running:
                    entry, result = self._running[0]
                    self._follow(entry, result())
                    self._running.popleft()
                    del self.proof.open[entry.serial]
                elif self._heap or self._dive:
                    return False
                if report:
                    self.tracker.raise_bound(self.bound, self.proof.big_m, self.proof)
                if not (self._heap or self._dive or self._running):
                    return not (self.box and self.box.is_outgrown())

    def _start_visits(self, pool: ThreadPoolExecutor | None) -> None:
        """Keep each thread supplied, with a node to spare while the last result is followed up."""
        room = 1 if pool is None else 2 * self._n_threads
        while len(self._running) < room and (self._heap or self._dive):
            entry = self._dive.pop() if self._dive else heapq.heappop(self._heap)
            if self._set_aside(entry.evidence, entry.node):
                del self.proof.open[entry.serial]
                continue
            self._visited += 1
            self.tracker.nodes += 1
            arguments = entry.node, entry.hint, self._visited < 20 or self._visited % 32 == 0
            if self.box is not None and entry.in_box:
                visit = partial(visit_box, self.box, *arguments)
            else:
                visit = partial(
                    visit_blocks, self.block, entry.bound, *arguments, self.box is not None
                )
            self._running.append((entry, visit if pool is None else pool.submit(visit).result))

    def _follow(self, entry: _Open, visit: Visit) -> None:
        evidence, questions, in_box = entry.evidence, visit.questions, entry.in_box
        if visit.bound > evidence.bound:
            evidence = Evidence(visit.bound, entry.step, visit.dual)
        if visit.rounded is not None and evidence.bound < self.tracker.cutoff:
            self.tracker.offer(visit.rounded)
        if self._set_aside(evidence, entry.node):
            return
        if self.tracker.remaining <= 0:
            return self._push(entry.node, entry.step, evidence, entry.hint, in_box)
        node, step = self._switch_off(entry, visit)
        dimension = self.blocks.dimension
        if in_box:
            if not questions or dimension(node) <= ENOUGH_CURVATURE * self.tracker.problem.n_rows:
                return self._push(node, step, evidence, Hint(self.tracker.best.beta), False)
        elif node is not entry.node and dimension(node) < 0.9 * dimension(entry.node):
            return self._push(node, step, evidence, visit.hint, False)  # now with more curvature
        if not questions:
            return self._close(evidence, visit.obstacle)
        for question in questions:
            if node[question.block] is entry.node[question.block]:  # it has not been switched off
                (node, step), *others = self._divide(node, step, question)
                for child, own in others:
                    self._push(child, own, evidence, visit.hint, in_box)
        self._push(node, step, evidence, visit.hint, in_box)

    def _set_aside(self, evidence: Evidence, node: Node) -> bool:
        """Whether the node is finished, because its bound meets the tolerance."""
        enough = self.tracker.cutoff
        if not self.blocks.is_counting:  # no search can lift the bound past a node that it gave up
            enough = min(enough, self._closed)
        if is_finished := evidence.bound >= enough:
            self._close(evidence)
        return is_finished

    def _close(self, evidence: Evidence, obstacle: str | None = None) -> None:
        if evidence.bound < self._closed:
            self._closed, self.obstacle = evidence.bound, obstacle
        self.proof.close(evidence)

    def _push(self, node: Node, step: Step, evidence: Evidence, hint: Hint, in_box: bool) -> None:
        entry = _Open(evidence.bound, next(self._serials), node, step, evidence, hint, in_box)
        self.proof.open[entry.serial] = evidence
        if len(self._heap) < self._capacity:
            heapq.heappush(self._heap, entry)
        else:
            self._dive.append(entry)

    def _divide(self, node: Node, step: Step, question: Question) -> list[tuple[Node, Step]]:
        """The children that are not empty."""
        answers = node[question.block].answers(question)
        steps = self.proof.divide(step, node[question.block], question, len(answers))
        return [
            (with_choice(node, question.block, choice), own)
            for choice, own in zip(answers, steps, strict=True)
            if choice is not None
        ]

    def _switch_off(self, entry: _Open, visit: Visit) -> tuple[Node, Step]:
        """Fix by reduced cost: drop each term whose use would lift the bound past the cutoff."""
        node, step = entry.node, entry.step
        for block, bound in (visit.bounds_if_used or {}).items():
            if bound >= self.tracker.cutoff and not node[block].is_on:
                self.proof.attach(entry.step, visit.dual)
                (node, step), (used, leaf) = self._divide(node, step, Question("use", block))
                self._set_aside(Evidence(bound, leaf), used)
        return node, step
