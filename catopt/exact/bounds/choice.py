"""What a search has decided about one block. A node of the tree is one `Choice` for each block."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from catopt.exact.bounds.banding import Banding
from catopt.model.families import Vector
from catopt.model.penalties import Costs
from catopt.model.shapes import Runs, Shape

FREE, ZERO, NONZERO = 0, 1, 2


class Question(NamedTuple):
    """A way to divide a node. `Choice.answers` gives the kinds, and what the numbers mean."""

    kind: str
    block: int
    first: int = 0
    second: float = 0


@dataclass(frozen=True, eq=False)
class Choice:
    """Levels that were merged form a group. At most one group is `ZERO`, and it is in no pair."""

    groups: NDArray[np.intp]  # per level
    states: NDArray[np.int8]  # per group
    is_factor: bool = True
    apart: frozenset[tuple[int, int]] = frozenset()
    must_split: bool = False
    sides: tuple[int, int] = (FREE, FREE)  # is some value positive, is some negative
    chain: tuple[int, ...] = ()  # groups whose values ascend
    gaps: tuple[tuple[float, float], ...] = ()  # the least and the most for each step of the chain
    shape: Shape | None = None
    weights: Vector | None = None  # of the levels, if there is a shape

    @classmethod
    def open(cls, count: int, is_factor: bool = True) -> "Choice":
        return cls(np.arange(count), np.zeros(count, dtype=np.int8), is_factor)

    @classmethod
    def off(cls, count: int, is_factor: bool = True) -> "Choice":
        return cls(np.zeros(count, dtype=np.intp), np.array([ZERO], dtype=np.int8), is_factor)

    @cached_property
    def sizes(self) -> NDArray[np.intp]:
        return np.bincount(self.groups)

    @property
    def leaders(self) -> NDArray[np.intp]:
        """Each group's first level. Groups are numbered in the order of these."""
        return np.maximum.accumulate(self.groups).searchsorted(np.arange(len(self.states)))

    @cached_property
    def pairs(self) -> list[tuple[int, int]]:
        return sorted(self.apart)

    @cached_property
    def level_states(self) -> NDArray[np.int8]:
        return self.states[self.groups]

    @cached_property
    def is_off(self) -> bool:
        return len(self.states) == 1 and bool(self.is_factor or self.states[0] == ZERO)

    @cached_property
    def is_on(self) -> bool:
        return self.must_split or bool(self.apart) or NONZERO in self.states.tolist()

    @cached_property
    def box_flags(self) -> bytes:
        """Its `sides` and `is_on`, which join far faster as bytes than as arrays."""
        return bytes([*((ZERO, ZERO) if self.is_off else self.sides), self.is_on])

    @cached_property
    def dimension(self) -> int:
        """The number of its free values."""
        return 0 if self.is_off else len(self.states) - self.is_factor

    def rivals(self) -> list[set[int]]:
        """For each group, those that are known to differ from it."""
        states = self.states.tolist()
        pairs = [(0, 1)] if self.is_on and len(states) == 2 else self.pairs
        if ZERO in states:
            zero = states.index(ZERO)
            pairs = pairs + [(zero, g) for g, state in enumerate(states) if state == NONZERO]
        rivals: list[set[int]] = [set() for _ in states]
        for first, second in pairs:
            rivals[first].add(second)
            rivals[second].add(first)
        return rivals

    @cached_property
    def banding(self) -> Banding | None:
        if self.shape is None or self.weights is None or not self.shape.is_ordered:
            return None
        return Banding(self.shape, self.weights, self.groups, self.rivals())

    def runs(self, entries: NDArray[np.intp]) -> Runs:
        """Its shape, as `Banding.runs` gives it."""
        assert self.shape is not None
        return self.banding.runs(entries) if self.banding else Runs(self.shape.max_clusters)

    @property
    def is_monotone(self) -> bool:
        return self.shape is not None and self.shape.direction != 0 and not self.is_off

    @cached_property
    def anchors(self) -> list[int]:
        """Groups that all differ from each other, found greedily."""
        if not self.is_on:
            return [int(self.sizes.argmax())]
        chosen, rivals = [], self.rivals()
        allowed = {group for group, own in enumerate(rivals) if own} or {0}
        while allowed:
            chosen.append(max(sorted(allowed), key=lambda group: len(rivals[group] & allowed)))
            allowed &= rivals[chosen[-1]]
        return chosen

    def is_decided(self, costs: Costs) -> bool:
        """Whether a counting penalty is now a known quadratic in the values."""
        if not self.is_factor:
            return bool(self.states[0] != FREE)
        if self.banding and not self.is_off:  # several bands can be at zero, so it matters which
            is_open = (costs.lam0 > 0 or costs.ridge > 0) and FREE in self.states
            return not (self.banding.open_pairs or is_open)
        if len(self.anchors) < len(self.states):
            return False
        return self.is_off or costs.ridge == 0 or FREE not in self.states

    def least_penalty(self, costs: Costs) -> float:
        """A lower bound on lam·(clusters) + lam0·(nonzeros). It is exact once decided.

        It is infinite if no solution has the factor's shape.
        """
        if not self.is_factor:
            return costs.lam0 * bool(self.states[0] == NONZERO)
        if not self.is_on or not (costs.lam or costs.lam0 or self.shape):
            return costs.lam
        clusters = max(self.banding.least_bands if self.banding else len(self.anchors), 2)
        if clusters == math.inf or (self.shape and 0 < self.shape.max_clusters < clusters):
            return math.inf
        return costs.lam * clusters + costs.lam0 * self._least_nonzero

    @cached_property
    def _least_nonzero(self) -> int:
        # Of the anchors that are not yet known to be nonzero, at most one can be zero.
        others = [int(self.sizes[a]) for a in self.anchors if self.states[a] != NONZERO]
        known = int(self.sizes @ (self.states == NONZERO))
        return max(known + sum(others) - max(others, default=0), 1)

    def answers(self, question: Question) -> "list[Choice | None]":
        """The choices that together cover this one. None is one that no solution fits."""
        kind, _, first, second = question
        if kind == "use":
            return [self.switched_off(), self.switched_on()]
        if kind == "zero":  # is the group `first` zero?
            return [self.zero(first), self.nonzero(first)]
        if kind == "merge":  # has it the value of the group `second`?
            return [self.merged([first, int(second)]), self.separated(first, int(second))]
        if kind == "side":  # is some value positive (`first` is 0), or negative (1)?
            return [self.with_side(first, ZERO), self.with_side(first, NONZERO)]
        if kind == "place":  # where is the group `first` in the chain, which `second` may start?
            chain = self.chain or (int(second),)
            chains = [(*chain[:at], first, *chain[at:]) for at in range(len(chain) + 1)]
            return [replace(self, chain=c, gaps=((0.0, math.inf),) * len(chain)) for c in chains]
        assert kind == "gap"  # is the chain's step number `first` below `second`, or above?
        before, (low, high), after = self.gaps[:first], self.gaps[first], self.gaps[first + 1 :]
        return [replace(self, gaps=(*before, g, *after)) for g in ((low, second), (second, high))]

    def switched_off(self) -> "Choice | None":
        return None if self.is_on else Choice.off(len(self.groups), self.is_factor)

    def switched_on(self) -> "Choice | None":
        return replace(self, must_split=True)._checked() if self.is_factor else self.nonzero(0)

    def with_side(self, side: int, state: int) -> "Choice | None":
        sides = (state, self.sides[1]) if side == 0 else (self.sides[0], state)
        if sides == (ZERO, ZERO):
            return self.switched_off()
        signed = replace(self, sides=sides)
        return signed.switched_on() if state == NONZERO else signed

    def nonzero(self, group: int) -> "Choice | None":
        if self.states[group] == ZERO:
            return None
        states = self.states.copy()
        states[group] = NONZERO
        return replace(self, states=states)._checked()

    def zero(self, groups: Any) -> "Choice | None":
        """Put these groups at zero, together with the group that is there already."""
        return self.merged([*np.atleast_1d(groups), *np.flatnonzero(self.states == ZERO)], ZERO)

    def separated(self, first: int, second: int) -> "Choice | None":
        if ZERO in self.states[[first, second]]:
            return self.nonzero(first if self.states[second] == ZERO else second)
        return replace(self, apart=self.apart | {(min(first, second), max(first, second))})

    def merged(self, groups: list[int], state: int = FREE) -> "Choice | None":
        kinds = {state, *self.states[groups].tolist()} - {FREE}
        if len(kinds) > 1:
            return None
        target = np.arange(len(self.states))
        target[groups] = min(groups)
        kept = target == np.arange(len(target))
        renumbered = (np.cumsum(kept) - 1)[target]
        states = self.states[kept]
        states[renumbered[groups[0]]] = kinds.pop() if kinds else FREE
        apart = set()
        for pair in self.apart:
            first, second = sorted(renumbered[list(pair)].tolist())
            if first == second:
                return None
            if ZERO in (states[first], states[second]):
                states[first if states[second] == ZERO else second] = NONZERO
            else:
                apart.add((first, second))
        groups_now = renumbered[self.groups]
        return replace(self, groups=groups_now, states=states, apart=frozenset(apart))._checked()

    def _checked(self) -> "Choice | None":
        # A factor with one cluster does best at zero, which is the branch that is switched off.
        if self.is_factor and self.is_off and self.is_on:
            return None
        # Of two groups that differ, only one can be zero.
        if self.is_on and sorted(self.states) == [FREE, ZERO]:
            return self.nonzero(int(np.argmax(self.states == FREE)))
        return self


Node = tuple[Choice, ...]


def with_choice(node: Node, term: int, choice: Choice) -> Node:
    return (*node[:term], choice, *node[term + 1 :])
