"""A best-first tree search. `plugins` has what it asks of bounds and branching rules."""

import heapq
import itertools
import math
import time
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

from catopt.exact.proof import Dual, Evidence, ProofTree, Step
from catopt.exact.tracker import Tracker
from catopt.exact.tree.choice import Ask, Node, Question, with_choice
from catopt.exact.tree.plugins import Division, Stage
from catopt.model.families import Vector
from catopt.threads import thread_pool

# When the open nodes would pass this size, the search goes depth first, which adds few more.
MAX_TREE_BYTES = 500e6


class _Open(NamedTuple):
    bound: float
    serial: int
    node: Node
    step: Step
    evidence: Evidence  # for `bound`: the node's own, or an ancestor's
    hint: Any
    stage: int


class _Visit(NamedTuple):
    """What a thread found at a node. It keeps no relaxation, which can be large."""

    bound: float
    dual: Dual | None
    hint: Any = None
    division: Division = Division()
    bounds_if_used: dict[int, float] | None = None
    rounded: Vector | None = None


class TreeSearch:
    """If a stage's bound assumes an M, so does all that the search reports."""

    def __init__(
        self,
        tracker: Tracker,
        root: Node,
        stages: Sequence[Stage],
        hint: Any = None,
        n_threads: int = 1,
    ) -> None:
        self.tracker, self.stages, self._n_threads = tracker, stages, n_threads
        assumed = [stage.bound.big_m for stage in stages if stage.bound.big_m is not None]
        self.big_m = min(assumed, default=None)
        self.proof = ProofTree(tracker.root_evidence, self.big_m)
        #: Why the weakest leaf could do no better, if the cause is known.
        self.obstacle: str | None = None
        self._serials = itertools.count(0, -1)  # of equal bounds, the newest goes first
        self._heap, self._dive = list[_Open](), list[_Open]()
        self._running: deque[tuple[_Open, Callable[[], _Visit]]] = deque()
        self._closed = math.inf  # the least bound of all that has been set aside
        self._visited = 0
        size = 3000 + 60 * tracker.problem.layout.size
        self._capacity = MAX_TREE_BYTES / (size + sum(s.bound.bytes_per_node for s in stages))
        hint = stages[0].bound.first_hint() if hint is None else hint
        self._push(root, self.proof.root.step, self.proof.root, hint, 0)

    @property
    def bound(self) -> float:
        waiting = self._heap[:1] + self._dive + [entry for entry, _ in self._running]
        return min([self._closed, *(entry.bound for entry in waiting)])

    @property
    def is_outgrown(self) -> bool:
        """Whether the incumbent shows that M is too small."""
        return self.big_m is not None and self.tracker.largest_coefficient() > self.big_m

    def run(self, deadline: float) -> bool:
        """Search until the gap closes or the deadline passes. Returns whether the tree is spent."""
        with thread_pool(self._n_threads) as pool:
            while True:
                if time.monotonic() < deadline and not self.is_outgrown:
                    self._start_visits(pool)
                if self._running:
                    entry, result = self._running[0]
                    self._follow(entry, result())
                    self._running.popleft()
                    del self.proof.open[entry.serial]
                elif self._heap or self._dive:
                    return False
                self.tracker.raise_bound(self.bound, self.big_m, self.proof)
                if not (self._heap or self._dive or self._running):
                    return not self.is_outgrown

    def is_accounted_for(self, node: Node, bound: float) -> bool:
        """Whether a node is finished, though below the cutoff. `bound` then leaves it out."""
        return False

    def _start_visits(self, pool: ThreadPoolExecutor | None) -> None:
        """Keep each thread supplied, with a node to spare while the last result is followed up."""
        room = 1 if pool is None else 2 * self._n_threads
        while len(self._running) < room and (self._heap or self._dive):
            entry = self._dive.pop() if self._dive else heapq.heappop(self._heap)
            if self._set_aside(entry.evidence, entry.node):
                del self.proof.open[entry.serial]
                continue
            self._visited += 1
            self.tracker.count_nodes(1)
            visit = partial(self._visit, entry, self._visited < 20 or self._visited % 32 == 0)
            self._running.append((entry, visit if pool is None else pool.submit(visit).result))

    def _visit(self, entry: _Open, wants_solution: bool) -> _Visit:
        """This alone runs in threads."""
        bound, branching = self.stages[entry.stage]
        found = bound.relax(entry.node, entry.hint, entry.bound)
        if found.bound >= self.tracker.cutoff:
            return _Visit(found.bound, found.proof)
        division = branching.divide(entry.node, found)
        found, division = division.relaxation or found, division._replace(relaxation=None)
        if_used = found.bounds_if_used()
        is_leaf = not division.questions and entry.stage == len(self.stages) - 1
        rounded = found.rounded if wants_solution or is_leaf or found.is_nearly_solution else None
        return _Visit(found.bound, found.proof, found.hint, division, if_used, rounded)

    def _follow(self, entry: _Open, visit: _Visit) -> None:
        evidence, questions, stage = entry.evidence, visit.division.questions, entry.stage
        if visit.bound > evidence.bound:
            evidence = Evidence(visit.bound, entry.step, visit.dual)
        if visit.rounded is not None and evidence.bound < self.tracker.cutoff:
            self.tracker.offer(visit.rounded)
        if self._set_aside(evidence, entry.node):
            return
        if self.is_accounted_for(entry.node, visit.bound):
            return self.proof.close(Evidence(visit.bound, entry.step, visit.dual))
        if self.tracker.remaining <= 0:
            return self._push(entry.node, entry.step, evidence, entry.hint, stage)
        node, step = self._switch_off(entry, visit)
        bound = self.stages[stage].bound
        if stage + 1 < len(self.stages) and (not questions or bound.hands_over(node)):
            hint = self.stages[stage + 1].bound.first_hint()
            return self._push(node, step, evidence, hint, stage + 1)
        if node is not entry.node and bound.gains_from(entry.node, node):
            return self._push(node, step, evidence, visit.hint, stage)
        if not questions:
            return self._close(evidence, visit.division.obstacle)
        for question in questions:
            if node[question.block] is entry.node[question.block]:  # it has not been switched off
                (node, step), *others = self._divide(node, step, question)
                for child, own in others:
                    self._push(child, own, evidence, visit.hint, stage)
        self._push(node, step, evidence, visit.hint, stage)

    def _set_aside(self, evidence: Evidence, node: Node) -> bool:
        """Whether the node is finished, because its bound meets the tolerance."""
        enough = self.tracker.cutoff
        if not self.stages[-1].branching.is_exhaustive:  # the weakest leaf limits the whole bound
            enough = min(enough, self._closed)
        if is_finished := evidence.bound >= enough:
            self._close(evidence)
        return is_finished

    def _close(self, evidence: Evidence, obstacle: str | None = None) -> None:
        if evidence.bound < self._closed:
            self._closed, self.obstacle = evidence.bound, obstacle
        self.proof.close(evidence)

    def _push(self, node: Node, step: Step, evidence: Evidence, hint: Any, stage: int) -> None:
        entry = _Open(evidence.bound, next(self._serials), node, step, evidence, hint, stage)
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

    def _switch_off(self, entry: _Open, visit: _Visit) -> tuple[Node, Step]:
        """Fix by reduced cost: drop each term whose use would lift the bound past the cutoff."""
        node, step = entry.node, entry.step
        for block, bound in (visit.bounds_if_used or {}).items():
            if bound >= self.tracker.cutoff and not node[block].is_on:
                self.proof.attach(entry.step, visit.dual)
                (node, step), (used, leaf) = self._divide(node, step, Question(Ask.USE, block))
                self._set_aside(Evidence(bound, leaf), used)
        return node, step
