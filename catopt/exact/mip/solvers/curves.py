"""Losses that are not squares, as a solver sees them, and the tangents that stand for them."""

import pickle
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Indices = NDArray[np.intp]

# A solver takes a slope below its dual tolerance for zero. It would then charge a separated row
# the tangent's height however far the row moves, which is more than the row's infimum.
LEAST_SLOPE = 1e-5
# Beyond this predictor, families cap their exponentials, and a gradient is no longer the loss's.
_MAX_PREDICTOR = 290.0
_BISECTIONS = 50


@lru_cache(maxsize=4)
def _unpickled(family: bytes) -> Any:
    return pickle.loads(family)


@dataclass(frozen=True, eq=False)
class Curves:
    """For each row, x[above] ≥ weight × its loss over its infimum, at anchor + step·x[along]."""

    above: Indices
    along: Indices
    family: bytes  # pickled, so that the solvers' process can load a user's own
    y: Array
    weights: Array
    anchors: Array
    steps: Array

    def heights(self, at: Array) -> Array:
        deviances = _unpickled(self.family).deviances(self.y, self.anchors + self.steps * at)
        with np.errstate(over="ignore"):
            return np.clip(0.5 * self.weights * deviances, 0, 1e200)

    def slopes(self, at: Array) -> Array:
        family = _unpickled(self.family)
        mean = family.mean(self.anchors + self.steps * at)
        return self.weights * self.steps * family.gradient(self.y, mean)

    def roots(self) -> Array:
        """Near its anchor each curve bends like (root·x)², or less."""
        family = _unpickled(self.family)
        curvatures = 0.5 * self.weights * family.curvature(self.y, family.mean(self.anchors))
        # Where a curve is flat, as under separation, it still bends within a few units.
        return self.steps * np.sqrt(np.maximum(curvatures, 0.16))

    def within_range(self, at: Array) -> Array:
        ends = ((end - self.anchors) / self.steps for end in (-_MAX_PREDICTOR, _MAX_PREDICTOR))
        return np.clip(at, *ends)

    def pulled_below(self, at: Array, ceiling: float) -> Array:
        """`at`, moved towards the anchors until no curve is much higher than `ceiling`."""
        near, far = self.within_range(np.zeros(len(at))), self.within_range(at)
        ceilings = np.maximum(ceiling, 2 * self.heights(near))
        near = np.where(self.heights(far) <= ceilings, far, near)
        for _ in range(0 if np.array_equal(near, far) else _BISECTIONS):
            is_low = self.heights(middle := (near + far) / 2) <= ceilings
            near, far = np.where(is_low, middle, near), np.where(is_low, far, middle)
        return near


class Tangents:
    """Those that have been placed. The first of each curve is its infimum, which is zero."""

    def __init__(self, curves: Curves) -> None:
        self.curves = curves
        self._slopes = self._levels = np.zeros((1, len(curves.y)))
        #: No tangent touches higher than this: far out on an exponential, it would be a wall.
        self._ceiling = 400.0

    def follow(self, x: Array) -> None:
        """Allow tangents that are steep enough to cut off this optimum of the linear program."""
        self._ceiling = min(max(self._ceiling, 4 * float(x[self.curves.above].max())), 1e7)

    def place(self, at: Array, least_gain: float) -> tuple[Indices, Array, Array]:
        """The columns, values and lower sides of the rows for those that are worth adding."""
        curves = self.curves
        at = curves.pulled_below(at, self._ceiling)
        heights, slopes = curves.heights(at), curves.slopes(at)
        gains = heights - (self._levels + self._slopes * at).max(axis=0)
        is_new = (gains > least_gain * (1 + heights)) & (np.abs(slopes) >= LEAST_SLOPE)
        levels = heights - slopes * at
        if is_new.any():
            self._slopes = np.vstack([self._slopes, np.where(is_new, slopes, 0)])
            self._levels = np.vstack([self._levels, np.where(is_new, levels, 0)])
        columns = np.column_stack([curves.above, curves.along])
        values = np.column_stack([np.ones(len(at)), -slopes])
        return columns[is_new], values[is_new], levels[is_new]
