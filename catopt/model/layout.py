"""Where each term's coefficients sit in the flat vector, and how the penalty treats them."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from catopt.errors import InputError
from catopt.model.families import Vector
from catopt.model.shapes import Shape
from catopt.model.tallies import Tallies

# Divided by two standard deviations, a column varies as the indicator of half the rows does, so
# one penalty suits both numeric columns and levels.
SPREAD = 2.0


class Fusible(NamedTuple):
    """The penalised levels, block by block."""

    levels: NDArray[np.intp]
    starts: NDArray[np.int64]
    root_sizes: Vector  # per level: the square root of the size of its block


@dataclass(frozen=True, eq=False)
class Layout:
    """Terms are the factors, then the numeric columns."""

    names: tuple[Hashable, ...]  # of the terms
    starts: NDArray[np.int64]  # term t owns coefficients starts[t]:starts[t + 1]
    n_factors: int
    level_weights: Vector  # of each level's rows; those of a factor sum to one
    penalized: NDArray[np.bool_]  # per term
    pinned: NDArray[np.int64]  # per factor: the level held at zero, or -1
    parents: dict[int, NDArray[np.int64]]  # nested factor → its levels' codes in the parent
    #: Each numeric column's standard deviation. Version 1 files hold none.
    deviations: Vector | None = None
    shapes: dict[int, Shape] = field(default_factory=dict)  # of the factors that have one
    #: For the table only: no solver reads them. Version 1 files hold none.
    tallies: Tallies | None = None

    @cached_property
    def n_terms(self) -> int:
        return len(self.starts) - 1

    @cached_property
    def n_levels(self) -> int:
        return int(self.starts[self.n_factors])

    @cached_property
    def size(self) -> int:
        return int(self.starts[-1])

    @cached_property
    def positions(self) -> dict[Hashable, int]:
        """Each term's, by its name."""
        return {name: term for term, name in enumerate(self.names)}

    @cached_property
    def charges(self) -> Vector:
        """For each term, whether it pays for clusters, for nonzeros and for squares, as 1 or 0."""
        charges = np.outer(self.penalized, np.ones(3))
        charges[self.n_factors :, 0] = 0
        return charges

    def checked(self, beta: Vector) -> Vector:
        """The coefficients as the kernels take them. Those check no index."""
        beta = np.ascontiguousarray(beta, np.float64)
        if beta.shape != (self.size,):
            raise InputError(f"expected {self.size} coefficients, not the shape {beta.shape}")
        return beta

    def span(self, term: int | np.integer) -> slice:
        return slice(int(self.starts[term]), int(self.starts[term + 1]))

    @cached_property
    def term_of(self) -> NDArray[np.int64]:
        """The term that owns each coefficient."""
        return np.repeat(np.arange(self.n_terms), np.diff(self.starts))

    @cached_property
    def block_of(self) -> NDArray[Any]:
        """For each level, the set within which it may fuse: its factor, or its siblings."""
        counts = np.ones(self.n_factors, dtype=np.int64)
        for factor, within in self.parents.items():
            counts[factor] = within.max() + 1
        # A narrow type, which NumPy sorts in linear time.
        firsts = (counts.cumsum() - counts).astype(np.min_scalar_type(self.n_levels))
        blocks = firsts[self.term_of[: self.n_levels]]
        for factor, within in self.parents.items():
            blocks[self.span(factor)] += within.astype(blocks.dtype)
        return blocks

    @cached_property
    def fusible(self) -> Fusible:
        return self.blocks if self.penalized.all() else self._by_block(self.counted)

    @cached_property
    def blocks(self) -> Fusible:
        """As `fusible`, with the unpenalised factors too."""
        return self._by_block(np.ones(self.size, dtype=np.bool_))

    def _by_block(self, included: NDArray[np.bool_]) -> Fusible:
        levels = np.flatnonzero(included[: self.n_levels])
        levels = levels[self.block_of[levels].argsort(kind="stable")]
        sizes = np.bincount(self.block_of[levels])
        sizes = sizes[sizes > 0]
        return Fusible(levels, np.append(0, sizes.cumsum()), np.repeat(np.sqrt(sizes), sizes))

    @cached_property
    def counted(self) -> NDArray[np.bool_]:
        """Which coefficients the penalty applies to."""
        return self.penalized[self.term_of]

    @cached_property
    def standard_scales(self) -> Vector:
        """What standardising multiplies each coefficient by."""
        scales = np.ones(self.size)
        if self.deviations is not None:
            scales[self.n_levels :] = SPREAD * np.where(self.deviations > 0, self.deviations, 1)
        return scales

    def used(self, beta: Vector) -> NDArray[np.bool_]:
        """Which terms have a nonzero coefficient."""
        return np.logical_or.reduceat(beta != 0, self.starts[:-1]) if len(beta) else beta != 0

    def labels(self, factor: int, beta: Vector) -> NDArray[np.intp]:
        """The cluster of each of a factor's levels."""
        return self.shapes.get(factor, Shape()).labels(beta[self.span(factor)])

    def fault(self, factor: int, beta: Vector) -> tuple[str | None, int]:
        """How these coefficients break the factor's shape, if they do, and its clusters' count."""
        own, labels = self.span(factor), self.labels(factor, beta)
        fault = self.shapes[factor].fault(beta[own], self.level_weights[own], labels)
        return fault, int(labels.max()) + 1

    def faults(self, beta: Vector) -> dict[int, str]:
        """For each factor whose shape these coefficients break, how they do."""
        found = {factor: self.fault(factor, beta)[0] for factor in self.shapes}
        return {factor: fault for factor, fault in found.items() if fault}

    def has_roles_of(self, other: "Layout") -> bool:
        """Whether the two agree in all that is not measured from the rows."""
        ours, theirs = self.to_dict(), other.to_dict()
        roles = ("starts", "penalized", "pinned", "parents", "shapes")
        return all(ours.get(key) == theirs.get(key) for key in roles)

    def to_dict(self) -> dict[str, Any]:
        stored = {
            "starts": self.starts.tolist(),
            "shares": self.level_weights.tolist(),
            "penalized": self.penalized.tolist(),
            "pinned": self.pinned.tolist(),
            "parents": {str(factor): codes.tolist() for factor, codes in self.parents.items()},
        } | ({} if self.deviations is None else {"deviations": self.deviations.tolist()})
        shapes = {str(factor): shape._asdict() for factor, shape in self.shapes.items()}
        tallies = {} if self.tallies is None else {"tallies": self.tallies.to_dict()}
        return stored | ({"shapes": shapes} if shapes else {}) | tallies

    @classmethod
    def from_dict(cls, stored: dict[str, Any], names: tuple[Hashable, ...]) -> "Layout":
        return cls(
            names,
            np.array(stored["starts"], dtype=np.int64),
            len(stored["pinned"]),
            np.array(stored["shares"], dtype=np.float64),
            np.array(stored["penalized"], dtype=np.bool_),
            np.array(stored["pinned"], dtype=np.int64),
            {int(f): np.array(codes, dtype=np.int64) for f, codes in stored["parents"].items()},
            np.array(stored["deviations"], dtype=np.float64) if "deviations" in stored else None,
            {int(factor): Shape(**own) for factor, own in stored.get("shapes", {}).items()},
            Tallies.from_dict(stored["tallies"], len(stored["shares"]))
            if "tallies" in stored
            else None,
        )
