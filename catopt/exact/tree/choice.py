"""What a search has decided about one block. A node of the tree is one `Choice` for each block."""

import math
from dataclasses import dataclass, replace
from enum import StrEnum
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from catopt.exact.tree.banding import Banding
from catopt.model.penalties import TermPenalty
from catopt.model.shapes import Runs

FREE, ZERO, NONZERO = 0, 1, 2


class Ask(StrEnum):
    """The kinds of question, with what their numbers `first` and `second` mean."""

    USE = "use"  # is the block all zero, or used?
    ZERO = "zero"  # is the group `first` zero?
    MERGE = "merge"  # has the group `first` the value of the group `second`?
    SIDE = "side"  # is no value positive (`first` is 0), or none negative (1)?
    PLACE = "place"  # where is the group `first` in the chain, which `second` may start?
    GAP = "gap"  # is the chain's step number `first` below `second`, or above?


class Question(NamedTuple):
    """A way to divide a node, by what one block's values are."""

    kind: Ask
    block: int
    first: int = 0
    second: float = 0


@dataclass(frozen=True, eq=False)
class Choice:
    """Levels that were merged form a group. At most one group is `ZERO`, and it is in no pair."""

    term: TermPenalty
    groups: NDArray[np.intp]  # per level
    states: NDArray[np.int8]  # per group
    apart: frozenset[tuple[int, int]] = frozenset()
    must_split: bool = False
    sides: tuple[int, int] = (FREE, FREE)  # is some value positive, is some negative
    chain: tuple[int, ...] = ()  # groups whose values ascend
    gaps: tuple[tuple[float, float], ...] = ()  # the least and the most for each step of the chain

    @classmethod
    def open(cls, term: TermPenalty, count: int) -> "Choice":
        return cls(term, np.arange(count), np.zeros(count, dtype=np.int8))

    @classmethod
    def off(cls, term: TermPenalty, count: int) -> "Choice":
        return cls(term, np.zeros(count, dtype=np.intp), np.array([ZERO], dtype=np.int8))

    @property
    def is_factor(self) -> bool:
        return self.term.is_factor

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
    def side_flags(self) -> bytes:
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
        if not self.term.shape.is_ordered:
            return None
        return Banding(self.term.shape, self.term.weights, self.groups, self.rivals())

    def runs(self, entries: NDArray[np.intp]) -> Runs:
        """Its shape, as `Banding.runs` gives it."""
        term = self.term
        return self.banding.runs(entries) if self.banding else term.shape.runs(term.weights)

    @property
    def is_monotone(self) -> bool:
        return self.term.shape.direction != 0 and not self.is_off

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

    @cached_property
    def has_structure(self) -> bool:
        """Whether its partition is known, or for a numeric column, whether it is used."""
        if not self.is_factor:
            return bool(self.states[0] != FREE)
        if self.banding and not self.is_off:
            return not self.banding.open_pairs
        return len(self.anchors) == len(self.states)

    @cached_property
    def is_decided(self) -> bool:
        """Whether its penalty is now a known quadratic in the values."""
        if not self.term.is_quadratic:
            return self.is_off
        # With no ridge, a shift puts the largest cluster at zero. But several bands can be there.
        _, lam0, ridge = self.term.costs
        asks_zeros = lam0 > 0 and (ridge > 0 or self.term.shape.is_ordered) and not self.is_off
        return self.has_structure and not (asks_zeros and FREE in self.states)

    @cached_property
    def least_penalty(self) -> float:
        """A lower bound on lam·(clusters) + lam0·(nonzeros). It is exact once decided.

        It is infinite if no solution has the factor's shape.
        """
        term = self.term
        if not self.is_factor:
            return term.least(0, bool(self.states[0] == NONZERO))
        if not self.is_on or not (term.costs.lam or term.costs.lam0 or term.has_shape):
            return term.least(1, 0)
        clusters = self.banding.least_bands if self.banding else len(self.anchors)
        return term.least(max(clusters, 2), self._least_nonzero)

    @cached_property
    def _least_nonzero(self) -> int:
        # Of the anchors that are not yet known to be nonzero, at most one can be zero.
        others = [int(self.sizes[a]) for a in self.anchors if self.states[a] != NONZERO]
        known = int(self.sizes @ (self.states == NONZERO))
        return max(known + sum(others) - max(others, default=0), 1)

    def answers(self, question: Question) -> "list[Choice | None]":
        """The choices that together cover this one. None is one that no solution fits."""
        kind, _, first, second = question
        if kind == Ask.USE:
            return [self.switched_off(), self.switched_on()]
        if kind == Ask.ZERO:
            return [self.zero(first), self.nonzero(first)]
        if kind == Ask.MERGE:
            return [self.merged([first, int(second)]), self.separated(first, int(second))]
        if kind == Ask.SIDE:
            return [self.with_side(first, ZERO), self.with_side(first, NONZERO)]
        if kind == Ask.PLACE:
            chain = self.chain or (int(second),)
            chains = [(*chain[:at], first, *chain[at:]) for at in range(len(chain) + 1)]
            return [replace(self, chain=c, gaps=((0.0, math.inf),) * len(chain)) for c in chains]
        assert kind == Ask.GAP
        before, (low, high), after = self.gaps[:first], self.gaps[first], self.gaps[first + 1 :]
        return [replace(self, gaps=(*before, g, *after)) for g in ((low, second), (second, high))]

    def switched_off(self) -> "Choice | None":
        return None if self.is_on else Choice.off(self.term, len(self.groups))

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
