"""The tree search for a list: it drops no node for being no better than another."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from catopt.exact.bounds.block_bound import BlockBound
from catopt.exact.bounds.block_relaxation import BlockRelaxation, Hint
from catopt.exact.branching.clusters import ClusterBranching
from catopt.exact.listing.shortlist import Shortlist
from catopt.exact.listing.structures import realised, structure_at
from catopt.exact.proof import Dual
from catopt.exact.tree.choice import FREE, ZERO, Choice, Node, with_choice
from catopt.exact.tree.plugins import Division, NodeBound, Relaxation, Stage
from catopt.exact.tree.search import TreeSearch
from catopt.model.families import Vector
from catopt.model.objective import score


class ListSearch(TreeSearch):
    def __init__(self, shortlist: Shortlist, block: BlockBound, hint: Hint) -> None:
        self._shortlist = shortlist
        # A column that is free to use is still a choice between two structures.
        root = tuple(
            own
            if own.is_factor or own.is_off or not own.term.is_charged
            else Choice.open(own.term, 1)
            for own in block.blocks.root()
        )
        stage = Stage(StructureBound(shortlist, block), StructureBranching(shortlist, block))
        super().__init__(shortlist, root, [stage], hint)

    def is_accounted_for(self, node: Node, bound: float) -> bool:
        shortlist = self._shortlist
        with shortlist.focused_on(structure_at(shortlist.problem.layout, node)) as is_held:
            return is_held and shortlist.settled(bound) >= shortlist.cutoff


class StructureBranching(ClusterBranching):
    def __init__(self, shortlist: Shortlist, block: BlockBound) -> None:
        super().__init__(block)
        self._shortlist = shortlist

    def divide(self, node: Node, relaxation: Any) -> Division:
        return (
            super().divide(node, relaxation) if self._block.blocks.undecided(node) else Division()
        )

    def turn(self, node: Node, block: int) -> tuple[bool, bool, int]:
        """What is in doubt comes late, and zeros last, since each answer repeats all the rest."""
        is_in_doubt = self._shortlist.in_doubt[block]
        return node[block].has_structure, is_in_doubt, len(node[block].states)


class StructureBound(NodeBound):
    """The block bound, made exact at a leaf. It gives each leaf's best fit to the shortlist."""

    def __init__(self, shortlist: Shortlist, block: BlockBound) -> None:
        self._shortlist, self._block, self.bytes_per_node = shortlist, block, block.bytes_per_node

    def first_hint(self) -> Hint:
        return self._block.first_hint()

    def gains_from(self, before: Node, after: Node) -> bool:
        return self._block.gains_from(before, after)

    def relax(self, node: Node, hint: Hint, inherited: float) -> Relaxation:
        shortlist = self._shortlist
        if not self._block.blocks.undecided(node):
            return _Leaf(shortlist, self._block, node, hint).relaxation()
        with shortlist.focused_on(structure_at(shortlist.problem.layout, node)):
            return self._block.relax(node, hint, inherited)


@dataclass
class _Exact(Relaxation):
    dual: Dual | None

    @property
    def proof(self) -> Dual | None:
        return self.dual


class _Leaf:
    """Finds a decided node's best fit that keeps every direction.

    If the plain fit reverses some steps, the best fit in order has one of those at zero. So each
    is tied in turn, which gives a *face* of the node. A face still pays for all the node's bands.
    """

    def __init__(self, shortlist: Shortlist, block: BlockBound, node: Node, hint: Hint) -> None:
        self._shortlist, self._block, self._node = shortlist, block, node
        self._hint, self._paid = Hint(hint.point, region=hint.region), _paid(node)
        self._bounds: dict[bytes, float] = {}
        self._faces: list[tuple[bool, BlockRelaxation]] = []  # each with whether it was divided
        self._least = math.inf

    def relaxation(self) -> Relaxation:
        bound, faces = self._bound(self._node), self._faces
        rows = [np.append(own, fit) for own, face in faces if (fit := face.rounded) is not None]
        if len(faces) == 1 or len(rows) < len(faces):
            return _Exact(faces[0][1].bound, self._hint, faces[0][1].proof)
        numbers = np.concatenate(rows).astype("<f8").tobytes()
        parabolas = b"".join(face.minorant.pack() for _, face in faces if face.minorant)
        return _Exact(bound, self._hint, Dual("faces", numbers, parabolas))

    def _bound(self, face: Node) -> float:
        key = b"".join(choice.groups.tobytes() for choice in face)
        if key not in self._bounds:
            self._bounds[key] = self._solve(face)
        return self._bounds[key]

    def _solve(self, face: Node) -> float:
        shortlist, block, problem = self._shortlist, self._block, self._shortlist.problem
        plain = block.solve(face, self._hint, None)
        bound, beta = plain.bound + self._paid - _paid(face), plain.rounded
        if beta is None or bound >= min(shortlist.cutoff, self._least) or shortlist.remaining < 0:
            self._faces.append((False, plain))
            return bound
        tied = list(self._tied(face, beta))
        self._faces.append((bool(tied), plain))
        if tied:
            value = block.loss_at(plain, beta) + float(beta**2 @ block.blocks.ridges) + self._paid
            return max(bound, min(map(self._bound, tied)) - max(value - bound, 0.0))
        fit = score(problem, shortlist.penalty, realised(problem, self._node, beta))
        self._least = min(self._least, fit.objective)
        shortlist.keep(fit)
        return bound

    def _tied(self, face: Node, beta: Vector) -> Iterator[Node]:
        """The face with each reversed step tied in turn."""
        for block, choice in enumerate(face):
            if not (choice.is_monotone and choice.banding):
                continue
            groups, members = choice.banding.groups, self._block.blocks.members[block]
            steps = choice.term.shape.rises(beta[members[choice.leaders[groups]]])
            states = np.where(choice.states == ZERO, ZERO, FREE).astype(np.int8)
            loose = replace(choice, states=states, apart=frozenset(), must_split=False)
            for pair in itertools.compress(itertools.pairwise(groups), steps < 0):
                merged = loose.merged(list(pair))
                assert merged is not None
                yield with_choice(face, block, merged)


def _paid(node: Node) -> float:
    return sum(choice.least_penalty for choice in node if choice.term.is_charged)
