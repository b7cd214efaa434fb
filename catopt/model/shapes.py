"""What a factor's coefficients must look like: bands of neighbours, a direction, and caps."""

import math
import numbers
from collections.abc import Hashable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from catopt.data.schema import Schema
from catopt.errors import InputError, option
from catopt.model.families import Vector

DIRECTIONS = {"increasing": 1, "decreasing": -1}
# A band may miss `min_share` by this much, so that an exact share does not turn on rounding.
SHARE_SLACK = 1e-12


class Runs(NamedTuple):
    """A shape as the one-factor solver takes it. An entry is a level, or a group of merged ones.

    A run is a stretch of neighbouring levels in one entry. The search has already paid for its
    `n_cuts`, so a change of value there is free.
    """

    max_clusters: int
    direction: int = 0
    min_share: float = 0.0
    entries: Any = ()  # of each run. There are none if the factor is unordered
    shares: Any = ()
    is_cut: Any = ()  # before each run
    is_next: Any = ()  # no level is left out before it
    is_rival: Any = ()  # it is known to differ from the missing level
    n_cuts: int = 0
    missing: int = -1  # its entry, unless it is part of a run's
    may_stand_alone: bool = True  # the missing level
    is_whole: bool = True  # no level is left out


class Shape(NamedTuple):
    """One factor's constraints. A band is a longest run of neighbouring levels with one value."""

    is_ordered: bool = False
    has_missing: bool = False  # the last level stands outside the order
    direction: int = 0
    max_clusters: int = 0  # 0 allows any number
    min_share: float = 0.0

    @property
    def is_capped(self) -> bool:
        return bool(self.max_clusters or self.min_share)

    @property
    def least_share(self) -> float:
        return self.min_share - SHARE_SLACK

    def allows(self, n_clusters: float) -> bool:
        return n_clusters <= self.max_clusters if self.max_clusters else n_clusters < math.inf

    def partners(self, level: int, n_levels: int) -> range:
        """The earlier levels whose value a level may take without starting a cluster."""
        is_in_order = self.is_ordered and level < n_levels - self.has_missing
        return range(max(level - 1, 0) if is_in_order else 0, level)

    def rises(self, in_order: Any) -> Any:
        """The steps between neighbours, signed so that its direction makes none negative."""
        return self.direction * np.diff(in_order) if self.direction else np.zeros(0)

    def start_limits(self, weights: Vector) -> Iterator[tuple[range, int]]:
        """Sets of levels, each with the most clusters that may have their first level in it."""
        count, in_order = len(weights), self.in_order(weights)
        if not self.allows(count):
            yield range(count), self.max_clusters
        if not self.min_share:
            return
        if self.has_missing and not self.may_stand_alone(weights):
            yield range(count - 1, count), 0
        below = np.append(0, np.cumsum(in_order))
        # A band that starts at `first` is too light if it stops short of `end`.
        for first, end in enumerate(below.searchsorted(below[:-1] + self.least_share).tolist()):
            if first and end > len(in_order):
                yield range(first, first + 1), 0
            elif len(starts := range(first, min(end, len(in_order)))) > 1:
                yield starts, 1

    def in_order(self, per_level: NDArray[Any]) -> NDArray[Any]:
        return per_level[: len(per_level) - self.has_missing]

    def labels(self, values: Vector) -> NDArray[np.intp]:
        """Each level's cluster: bands in their order, and other clusters by rising value."""
        if not self.is_ordered:
            return np.unique(values, return_inverse=True)[1]
        own = self.in_order(values)
        bands = np.append(0, np.cumsum(own[1:] != own[:-1]))
        if not self.has_missing:
            return bands
        return np.append(bands, bands[own == values[-1]].min(initial=bands[-1] + 1))

    def may_stand_alone(self, weights: Vector) -> bool:
        """Whether the missing level may have a band of its own."""
        return bool(min(weights[-1], weights[:-1].sum()) >= self.least_share)

    def fault(self, values: Vector, weights: Vector, clusters: NDArray[np.intp]) -> str | None:
        """The constraint that these coefficients break, if any. `clusters` are their `labels`."""
        if not self.allows(clusters.max() + 1):
            return f"has {clusters.max() + 1} clusters, and max_clusters is {self.max_clusters}"
        if self.min_share and clusters.any():
            shares = np.bincount(self.in_order(clusters), self.in_order(weights))
            if len(shares) <= clusters[-1]:
                shares = np.append(shares, weights[-1])
            if shares.min() < self.least_share:
                return f"has a band with a share of {shares.min():.3g}, which is below min_share"
        if (self.rises(self.in_order(values)) < 0).any():
            return f"is not {'increasing' if self.direction > 0 else 'decreasing'}"
        return None

    def runs(self, weights: Vector) -> Runs:
        """With each level as an entry."""
        if not self.is_ordered:
            return Runs(self.max_clusters)
        shares = self.in_order(weights)
        none = np.zeros(len(shares), dtype=np.int8)
        return Runs(
            self.max_clusters,
            self.direction,
            self.least_share,
            np.arange(len(shares), dtype=np.intc),
            shares,
            none,
            1 - none,
            none,
            missing=len(shares) if self.has_missing else -1,
            may_stand_alone=self.has_missing and self.may_stand_alone(weights),
        )


class ShapeKeywords(NamedTuple):
    """Shapes as users give them, to `Problem`, an estimator, a command or a study."""

    ordered: Any = None
    monotone: Any = None
    max_clusters: Any = None
    min_share: Any = None

    @classmethod
    def of(cls, schema: Schema, shapes: Mapping[int, Shape]) -> "ShapeKeywords":
        """Those that give these shapes again."""
        words = {sign: word for word, sign in DIRECTIONS.items()}
        named = [(schema.names[factor], shape) for factor, shape in shapes.items()]
        return cls(
            {f.name: f.order or True for f in schema.factors if f.order is not None},
            {name: words[own.direction] for name, own in named if own.direction in words},
            {name: own.max_clusters for name, own in named if own.max_clusters},
            {name: own.min_share for name, own in named if own.min_share},
        )

    def decode(self, schema: Schema, penalized: NDArray[np.bool_]) -> dict[int, Shape]:
        """The shapes of the penalised factors that have one, by their positions."""
        factors = [f for f in range(len(schema.factors)) if penalized[f]]
        ordered = [f for f in factors if schema.factors[f].order is not None]
        directions = _by_factor(schema, "monotone", self.monotone, ordered, penalized)
        caps = _by_factor(schema, "max_clusters", self.max_clusters, factors, penalized)
        shares = _by_factor(schema, "min_share", self.min_share, ordered, penalized)
        shapes = {}
        for factor in factors:
            levels = schema.factors[factor].levels
            is_ordered = factor in ordered and levels[0] is not None
            if is_ordered or factor in caps:
                shapes[factor] = checked_shape(
                    is_ordered,
                    is_ordered and levels[-1] is None,
                    directions.get(factor) if is_ordered else None,
                    caps.get(factor),
                    shares.get(factor) if is_ordered else None,
                )
        return shapes


def refusal(by: str) -> InputError:
    *first, last = ShapeKeywords._fields
    return InputError(f"{', '.join(first)} and {last} are defined for L0Fusion only, not for {by}")


def checked_shape(
    is_ordered: bool, has_missing: bool, monotone: Any, max_clusters: Any, min_share: Any
) -> Shape:
    if monotone is not None and not (isinstance(monotone, str) and monotone in DIRECTIONS):
        raise InputError(
            f"{option('monotone')} takes 'increasing' or 'decreasing', not {monotone!r}"
        )
    if max_clusters is not None and not (_is(max_clusters, numbers.Integral) and max_clusters >= 1):
        raise InputError(
            f"{option('max_clusters')} must be a whole number, at least 1, not {max_clusters!r}"
        )
    if min_share is not None and not (_is(min_share, numbers.Real) and 0 <= min_share <= 1):
        raise InputError(
            f"{option('min_share')} is a share of the weight, from 0 to 1, so no band can meet "
            f"{min_share!r}"
        )
    if min_share and not is_ordered:
        raise InputError("min_share applies to ordered levels only")
    cap = min(int(max_clusters or 0), 2**30)
    return Shape(
        is_ordered, has_missing, DIRECTIONS.get(monotone or "", 0), cap, float(min_share or 0)
    )


def _is(value: Any, kind: type) -> bool:
    return isinstance(value, kind) and not isinstance(value, bool)


def _by_factor(
    schema: Schema, name: str, given: Any, suited: list[int], penalized: NDArray[np.bool_]
) -> dict[int, Any]:
    """One value for all the `suited` factors, or a mapping that may name only those."""
    kind = "penalised factors" if name == "max_clusters" else "penalised, ordered factors"
    if not isinstance(given, Mapping):
        if given is not None and not suited:
            raise InputError(f"{option(name)} applies to {kind}, and there are none")
        return {} if given is None else dict.fromkeys(suited, given)
    found = {_position(schema, column): value for column, value in given.items()}
    for term in found.keys() - set(suited):
        why = f"has no order: list it in {option('ordered')}"
        if not penalized[term]:
            why = "is unpenalised"
        elif term >= len(schema.factors):
            why = f"is numeric: list it in {option('ordered')}"
        raise InputError(f"{option(name)} applies to {kind}, and {schema.names[term]!r} {why}")
    return {term: value for term, value in found.items() if value is not None}


def _position(schema: Schema, column: Hashable) -> int:
    """As for `categorical`, a whole number that is no column's name is a position."""
    count = len(schema.columns)
    if isinstance(column, int) and column not in schema.columns and -count <= column < count:
        return schema.position(schema.columns[column])
    return schema.position(column)
