"""What a search has decided about one term. A node of the tree is one `Choice` for each term."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from catopt.model.penalties import Costs

FREE, ZERO, NONZERO = 0, 1, 2


@dataclass(frozen=True, eq=False)
class Choice:
    """Levels that were merged form a group. At most one group is `ZERO`, and it is in no pair."""

    groups: NDArray[np.intp]  # per level
    states: NDArray[np.int8]  # per group
    is_factor: bool = True
    apart: frozenset[tuple[int, int]] = frozenset()
    must_split: bool = False
    sides: tuple[int, int] = (FREE, FREE)  # is some value positive, is some negative

    @classmethod
    def open(cls, count: int, is_factor: bool = True) -> "Choice":
        return cls(np.arange(count), np.zeros(count, dtype=np.int8), is_factor)

    @classmethod
    def off(cls, count: int, is_factor: bool = True) -> "Choice":
        return cls(np.zeros(count, dtype=np.intp), np.array([ZERO], dtype=np.int8), is_factor)

    @cached_property
    def sizes(self) -> NDArray[np.intp]:
        return np.bincount(self.groups)

    @cached_property
    def level_states(self) -> NDArray[np.int8]:
        return self.states[self.groups]

    @cached_property
    def is_off(self) -> bool:
        return len(self.states) == 1 and bool(self.is_factor or self.states[0] == ZERO)

    @cached_property
    def is_on(self) -> bool:
        return self.must_split or bool(self.apart) or NONZERO in self.states

    @cached_property
    def conflicts(self) -> NDArray[np.bool_]:
        """Which pairs of groups are known to differ."""
        known = np.outer(self.states == ZERO, self.states == NONZERO)
        for pair in self.apart:
            known[pair] = True
        if self.is_on and len(known) == 2:
            known[0, 1] = True
        return known | known.T

    @cached_property
    def anchors(self) -> list[int]:
        """Groups that all differ from each other, found greedily."""
        if not self.is_on:
            return [int(self.sizes.argmax())]
        chosen: list[int] = []
        allowed = np.ones(len(self.states), dtype=np.bool_)
        while allowed.any():
            degrees = self.conflicts[:, allowed].sum(axis=1)
            chosen.append(int(np.where(allowed, degrees, -1).argmax()))
            allowed &= self.conflicts[chosen[-1]]
        return chosen

    def is_decided(self, costs: Costs) -> bool:
        """Whether the penalty is now a known quadratic in the values."""
        if not self.is_factor:
            return bool(self.states[0] != FREE)
        if len(self.anchors) < len(self.states):
            return False
        return self.is_off or costs.ridge == 0 or FREE not in self.states

    def least_penalty(self, costs: Costs) -> float:
        """A lower bound on lam·(clusters) + lam0·(nonzeros). It is exact once decided."""
        if not self.is_factor:
            return costs.lam0 * bool(self.states[0] == NONZERO)
        if not self.is_on:
            return costs.lam
        nonzero = int(self.sizes[self.states == NONZERO].sum())
        # Of the anchors that are not yet known to be nonzero, at most one can be zero.
        others = [int(self.sizes[a]) for a in self.anchors if self.states[a] != NONZERO]
        nonzero += sum(others) - max(others, default=0)
        return costs.lam * max(len(self.anchors), 2) + costs.lam0 * max(nonzero, 1)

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
