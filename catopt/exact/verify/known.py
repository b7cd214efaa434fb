"""What the answers on the way to a node say about one block."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

MEANINGLESS = "it asks a question that has no meaning there"
TOO_CURVED = "its shares exceed the curvature of the loss"


class InvalidProofError(ValueError):
    pass


def index(value: Any, count: int) -> int:
    if type(value) is not int or not 0 <= value < count:
        raise InvalidProofError("it does not match the columns")
    return value


@dataclass(frozen=True, eq=False)
class Known:
    """Zero counts as one more level, the last. So all that is known is "equal" or "differ".

    A factor with one cluster does best at zero, and only such solutions need to be covered. A
    factor with a nonzero level therefore has two clusters.
    """

    labels: tuple[int, ...]  # of each level: the first that is known to equal it
    is_factor: bool
    differ: frozenset[tuple[int, int]] = frozenset()  # pairs of labels
    splits: bool = False
    signs: tuple[bool | None, bool | None] = (None, None)  # is some value positive, or negative
    chain: tuple[int, ...] = ()  # labels whose values ascend
    gaps: tuple[tuple[float, float], ...] = ()

    @cached_property
    def groups(self) -> dict[int, list[int]]:
        """The real levels of each label that has any."""
        groups: dict[int, list[int]] = {}
        for level, label in enumerate(self.labels[:-1]):
            groups.setdefault(label, []).append(level)
        return groups

    @property
    def zero(self) -> int:
        return self.labels[-1]

    @property
    def is_used(self) -> bool:
        return self.splits or bool(self.differ)

    @cached_property
    def is_constant(self) -> bool:
        return len(self.groups) == 1 and (self.is_factor or self.zero == 0)

    @cached_property
    def is_untouched(self) -> bool:
        is_signed = self.signs != (None, None)
        return not (self.is_used or is_signed) and len(set(self.labels)) == len(self.labels)

    @property
    def is_empty(self) -> bool:
        return (self.is_used and self.is_constant) or any(a == b for a, b in self.differ)

    @cached_property
    def rivals(self) -> dict[int, set[int]]:
        """For each label, those that differ from it."""
        rivals: dict[int, set[int]] = {label: set() for label in self.labels}
        has_two = self.is_used and len(self.groups) == 2
        for first, second in [*self.differ, *[tuple(self.groups)] * has_two]:
            rivals[first].add(second)
            rivals[second].add(first)
        return rivals

    @cached_property
    def level_states(self) -> list[int]:
        """For each level: -1 if it is zero, 1 if it is not, and 0 if that is open."""
        zero, nonzero = self.zero, self.rivals[self.zero]
        return [(label in nonzero) - (label == zero) for label in self.labels[:-1]]

    def equal(self, *levels: int) -> "Known":
        joined = {self.labels[level] for level in levels}
        first = min(joined)
        labels = tuple(first if label in joined else label for label in self.labels)
        differ = frozenset((labels[a], labels[b]) for a, b in self.differ)
        return replace(self, labels=labels, differ=differ)

    def unequal(self, first: int, second: int) -> "Known":
        return replace(self, differ=self.differ | {(self.labels[first], self.labels[second])})

    def answers(self, kind: Any, *numbers: Any) -> "list[Known]":
        """Every solution fits one of these."""
        if kind not in _QUESTIONS or (self.chain and kind not in ("place", "gap")):
            raise InvalidProofError(MEANINGLESS)
        return _QUESTIONS[kind](self, *numbers)

    def _label(self, level: Any) -> int:
        if index(level, len(self.labels) - 1) != self.labels[level]:
            raise InvalidProofError("it names a group by another level than its first")
        return level

    def _use(self) -> "list[Known]":
        used = replace(self, splits=True) if self.is_factor else self.unequal(0, 1)
        return [self.equal(*self.labels), used]

    def _zero(self, level: Any) -> "list[Known]":
        return [self.equal(self._label(level), self.zero), self.unequal(level, self.zero)]

    def _merge(self, first: Any, second: Any) -> "list[Known]":
        return [self.equal(self._label(first), self._label(second)), self.unequal(first, second)]

    def _side(self, side: Any) -> "list[Known]":
        lacks, has = (
            replace(self, signs=(self.signs[0], it) if index(side, 2) else (it, self.signs[1]))
            for it in (False, True)
        )
        return [lacks._use()[0] if lacks.signs == (False, False) else lacks, has._use()[1]]

    def _place(self, level: Any, start: Any) -> "list[Known]":
        chain = self.chain or (self._label(start),)
        if not self.is_factor or self._label(level) in chain or start != chain[0]:
            raise InvalidProofError(MEANINGLESS)
        chains = [(*chain[:at], level, *chain[at:]) for at in range(len(chain) + 1)]
        return [replace(self, chain=own, gaps=((0, math.inf),) * len(chain)) for own in chains]

    def _gap(self, place: Any, cut: Any) -> "list[Known]":
        low, high = self.gaps[index(place, len(self.gaps))]
        if not low < cut < high:
            raise InvalidProofError(MEANINGLESS)
        before, after = self.gaps[:place], self.gaps[place + 1 :]
        return [replace(self, gaps=(*before, own, *after)) for own in ((low, cut), (cut, high))]

    def least_price(self, lam: float, lam0: float) -> float:
        """A lower bound on lam·(a factor's clusters) + lam0·(nonzeros)."""
        if not (self.is_used and self.is_factor):
            return lam * self.is_factor + lam0 * self.is_used
        return max(lam * clusters + lam0 * nonzeros for clusters, nonzeros in self._counts)

    @cached_property
    def _counts(self) -> set[tuple[int, int]]:
        """The clusters and nonzeros that follow from each set of groups that all differ."""
        sizes, nonzero = {k: len(own) for k, own in self.groups.items()}, self.rivals[self.zero]
        counts, known = set(), sum(sizes[label] for label in nonzero)
        involved = {label for label in self.groups if self.rivals[label]}
        for clique in self._cliques([], involved, set()):
            others = [sizes[label] for label in clique if label not in nonzero]
            at_least = known + sum(others) - max(others, default=0)  # only one can be zero
            counts.add((max(len(clique), 2), max(at_least, 1)))
        return counts

    def _cliques(self, chosen: list[int], left: set[int], tried: set[int]) -> Iterator[list[int]]:
        """The maximal cliques of rivals, by Bron and Kerbosch's recursion."""
        if not left and not tried:
            yield chosen
        pivot = max(left, key=lambda label: len(self.rivals[label] & left), default=self.zero)
        for label in left - self.rivals[pivot]:
            rivals = self.rivals[label]
            yield from self._cliques([*chosen, label], left & rivals, tried & rivals)
            left, tried = left - {label}, tried | {label}

    def components(self) -> list[list[int]]:
        """Sets of levels such that levels in different sets are known to differ."""
        left, components = set(self.groups), []
        while left:
            reached = [left.pop()]
            for label in reached:
                reached += left - self.rivals[label]
                left &= self.rivals[label]
            components.append([level for label in reached for level in self.groups[label]])
        return components


_QUESTIONS: dict[str, Callable[..., list[Known]]] = {
    "use": Known._use,
    "zero": Known._zero,
    "merge": Known._merge,
    "side": Known._side,
    "place": Known._place,
    "gap": Known._gap,
}
Node = tuple[Known, ...]
