"""The record of a search, from which `verify` derives its bound again.

docs/proofs.md gives the format.
"""

import base64
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from catopt.exact.fingerprint import shape_of
from catopt.exact.tree.choice import Ask, Choice, Question
from catopt.model.families import Vector

# A tree whose record would be larger than this is left out.
MAX_PROOF_BYTES = 250e6
_BYTES_PER_STEP = 50
# Some kinds of question leave their last fields unused.
_FIELDS = {Ask.USE: 2, Ask.ZERO: 3, Ask.SIDE: 3}


class Dual(NamedTuple):
    """What a node's bound is computed from: a kind from docs/proofs.md, and its numbers."""

    kind: str
    numbers: bytes = b""
    parabolas: bytes = b""
    links: "tuple[Dual, ...]" = ()  # that narrowed the parabolas' region

    @classmethod
    def pack(cls, kind: str, coefficients: NDArray[np.intp], *columns: Vector) -> "Dual":
        parts = [coefficients.astype("<i4"), *(column.astype("<f8") for column in columns)]
        return cls(kind, b"".join(part.tobytes() for part in parts))

    def to_dict(self) -> dict[str, Any]:
        stored: dict[str, Any] = {self.kind: base64.b64encode(self.numbers).decode()}
        if self.parabolas:
            stored["parabolas"] = base64.b64encode(self.parabolas).decode()
        if self.links:
            stored["links"] = [link.to_dict() for link in self.links]
        return stored


@dataclass(slots=True, eq=False)
class Step:
    """A node of the tree. Its children may inherit its `dual`."""

    question: Question | None = None  # with levels in the place of groups
    children: "tuple[Step, ...]" = ()
    dual: Dual | None = None
    is_leaf: bool = False


class Evidence(NamedTuple):
    """A bound on every solution below `step`. With no dual, it is the penalty's alone."""

    bound: float
    step: Step
    dual: Dual | None = None


class ProofTree:
    """Whenever it is written, the nodes in `open` must be all that are not yet closed."""

    def __init__(self, root: Evidence, big_m: float | None = None) -> None:
        self.root, self.big_m = root._replace(step=Step()), big_m
        self.open: dict[int, Evidence] = {}
        self._bytes = 0.0

    @property
    def is_too_large(self) -> bool:
        return self._bytes > MAX_PROOF_BYTES

    def divide(self, step: Step, choice: Choice, question: Question, count: int) -> list[Step]:
        children = [Step() for _ in range(count)]
        if question.kind in (Ask.ZERO, Ask.MERGE, Ask.PLACE):
            first, second = choice.leaders[[question.first, int(question.second)]].tolist()
            question = Question(question.kind, question.block, first, second)
        self._bytes += count * _BYTES_PER_STEP
        if self.is_too_large:
            self.root.step.children = ()
        else:
            step.question, step.children = question, tuple(children)
        return children

    def attach(self, step: Step, dual: Dual | None) -> None:
        if dual is not None and step.dual is not dual and not self.is_too_large:
            self._bytes += _size(dual)
            step.dual = dual

    def close(self, evidence: Evidence) -> None:
        self.attach(evidence.step, evidence.dual)
        evidence.step.is_leaf, evidence.step.children = True, ()

    def to_dict(self) -> dict[str, Any]:
        """Each node, then the subtree of each of its answers. If that is too much, the root."""
        leaves = {evidence.step: evidence.dual for evidence in self.open.values()}
        is_whole = self._bytes + sum(map(_size, leaves.values())) <= MAX_PROOF_BYTES
        if not is_whole or not (leaves or self.root.step.children or self.root.step.is_leaf):
            leaves = {self.root.step: self.root.dual}
        nodes = list(_preorder(self.root.step, leaves))
        return {"big_m": self.big_m, "is_whole": is_whole, "shape": shape_of(nodes), "nodes": nodes}


def _size(dual: Dual | None) -> float:
    if dual is None:
        return 0
    return 4 / 3 * (len(dual.numbers) + len(dual.parabolas)) + sum(map(_size, dual.links))


def _preorder(root: Step, leaves: dict[Step, Dual | None]) -> Iterable[dict[str, Any]]:
    waiting = [root]
    while waiting:
        step = waiting.pop()
        dual = step.dual if step.is_leaf else leaves.get(step, step.dual)
        node = dual.to_dict() if dual else {}
        if step.question and step.children and step not in leaves:
            kind = step.question.kind
            node["ask"] = [kind.value, *step.question[1 : _FIELDS.get(kind)]]
            waiting += reversed(step.children)
        yield node
