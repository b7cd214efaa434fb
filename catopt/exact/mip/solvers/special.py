"""Constraints that are not linear rows: indicators, special ordered sets and cones.

Each has a row in the program too, which lists its columns and has no bounds. So a solver that is
not told of one solves a relaxation.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from catopt.exact.mip.solvers.curves import Array, Indices


@dataclass(frozen=True, eq=False)
class Special:
    name: str
    row: int
    columns: Indices
    kind: ClassVar[str]

    def miss(self, x: Array) -> float:
        """By how much `x` breaks it."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Indicator(Special):
    """If the `binary` column is 1, then values·x[columns] ≤ most."""

    values: Array
    most: float
    binary: int
    kind = "indicator constraint"

    def excess(self, x: Array) -> float:
        return max(float(self.values @ x[self.columns]) - self.most, 0.0)

    def miss(self, x: Array) -> float:
        return self.excess(x) if x[self.binary] > 0.5 else 0.0


@dataclass(frozen=True, eq=False)
class OrderedSet(Special):
    """At most `width` of the columns are not zero, and those are neighbours."""

    width: int
    kind = "SOS constraint"

    def zeros(self, x: Array) -> Indices:
        """The columns outside the heaviest run."""
        first = np.convolve(np.abs(x[self.columns]), np.ones(self.width), "valid").argmax()
        return np.append(self.columns[:first], self.columns[first + self.width :])

    def miss(self, x: Array) -> float:
        return float(np.abs(x[self.zeros(x)]).max(initial=0))


@dataclass(frozen=True, eq=False)
class Cone(Special):
    """‖r‖² ≤ u·v with u, v ≥ 0, where (r, u, v) = matrix·x[columns] + offsets.

    Every convex quadratic constraint has this form.
    """

    matrix: Array
    offsets: Array
    kind = "quadratic constraint"

    def miss(self, x: Array) -> float:
        *r, u, v = (self.matrix @ x[self.columns] + self.offsets).tolist()
        square = sum(own * own for own in r)
        distance = ((4 * square + (u - v) ** 2) ** 0.5 - u - v) / 2
        # Near the cone's apex, a solver's own measure is the more lenient.
        return max(min(distance, square - u * v), -u, -v, 0.0)
