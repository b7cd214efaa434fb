"""What a tree search asks of a node's bound, and of a branching rule. docs/extending.md adds both.

Threads visit several nodes at once, so neither may keep state between calls, except for caches.
They may read the tracker and leave notes with it. Only the search raises its bound.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from catopt.exact.proof import Dual
from catopt.exact.tree.choice import Node, Question
from catopt.model.families import Vector


@dataclass
class Relaxation:
    """What a bound found at a node. Subclasses add what their branching rules need."""

    #: No solution of the node has a lower objective.
    bound: float
    given: Any  # the hint that the node came with

    @cached_property
    def hint(self) -> Any:
        """For the node's children to start from."""
        return self.given

    @property
    def proof(self) -> Dual | None:
        """What `verify` derives the bound from. With none, it credits only the node's penalty."""
        return None

    @property
    def rounded(self) -> Vector | None:
        """A solution near the relaxed one."""
        return None

    @property
    def is_nearly_solution(self) -> bool:
        """Whether `rounded` is likely to be the node's best."""
        return False

    def bounds_if_used(self) -> dict[int, float]:
        """For blocks that the relaxed solution does not use, the bound if they must be used."""
        return {}


@dataclass
class Dominated(Relaxation):
    """A node that can be dropped, since another has a solution that is at least as good."""

    reason: Dual
    fit: Vector | None = None

    @property
    def proof(self) -> Dual:
        return self.reason

    @property
    def rounded(self) -> Vector | None:
        return self.fit


class NodeBound(ABC):
    """A lower bound on the objective of a node's solutions."""

    #: If set, it bounds only the solutions whose penalised coefficients are within ± this.
    big_m: float | None = None
    #: What a hint holds, beyond a few numbers for each coefficient.
    bytes_per_node = 0

    @abstractmethod
    def relax(self, node: Node, hint: Any, inherited: float) -> Relaxation:
        """`inherited` is the bound that the node has from its parent."""

    def first_hint(self) -> Any:
        """For the root, and for a node that comes from an earlier stage."""
        return None

    def hands_over(self, node: Node) -> bool:
        """Whether the next stage would do better at this node."""
        return False

    def gains_from(self, before: Node, after: Node) -> bool:
        """Whether a node whose idle blocks were just switched off should be bounded again."""
        return False


class Division(NamedTuple):
    """How to go on from a node. Each question is asked after the first answer to the one before."""

    questions: Sequence[Question] = ()
    #: In place of the node's relaxation, if the rule has found out more.
    relaxation: Relaxation | None = None
    #: If there is no question: what keeps the bound below the node's best, other than rounding.
    obstacle: str | None = None


class Branching(ABC):
    """Chooses the questions that divide a node. No choice can make a bound false."""

    #: Whether it asks until the bound is exact. Otherwise it may leave a gap at a leaf.
    is_exhaustive = True

    @abstractmethod
    def divide(self, node: Node, relaxation: Any) -> Division:
        """`relaxation` is from the bound of the same stage."""


class Stage(NamedTuple):
    """A node moves on when this stage has no question for it. After the last stage it is a leaf."""

    bound: NodeBound
    branching: Branching
