"""The two one-factor minima, sharing no code with the kernels that they recheck.

Both read the levels in order of their means, and keep the least cost so far as a function of the
last cluster's value. docs/one-factor.md derives the recursions.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from catopt.errors import InputError
from catopt.exact.verify.opt_out import least_cost

_Array = NDArray[np.float64]
# Intervals are widened by this much, relative to their position, so that rounding opens no hole.
_SLACK = 16 * np.finfo(float).eps


def opt_out_minimum(
    means: ArrayLike, weights: ArrayLike, opt_out: ArrayLike, lam: float, slack: float = 0.0
) -> float:
    """Minimise lam·(centres) + Σₖ min(opt_out[k], weights[k]·(means[k] − nearest centre)²)."""
    m, w, price = _sorted_by_mean(means, weights, opt_out)
    if not (0 <= lam < np.inf and np.all(price > -np.inf)):
        raise InputError("lam must be finite and non-negative, and opt_out neither NaN nor -inf")
    return least_cost(m, w, price, lam, slack)


def gap_minimum(
    curvature: float, linear: float, interval: tuple[float, float], slope: float, gamma: float
) -> float:
    """The minimum over the interval of curvature·t² − 2·linear·t + MCP(t)."""
    quadratic, knee, costs = 2 * curvature - 1 / gamma, gamma * slope, []
    for gap in (
        0,
        knee,
        linear / curvature,
        (2 * linear - slope) / quadratic if quadratic > 0 else 0,
    ):
        gap = min(max(gap, interval[0]), interval[1])
        paid = min(gap, knee) * (slope - min(gap, knee) / (2 * gamma))
        costs.append(gap * (curvature * gap - 2 * linear) + paid)
    return min(costs)


def scope_minimum(means: ArrayLike, weights: ArrayLike, slope: float, gamma: float) -> float:
    """The minimum over b of ½ Σ weights·(b − means)² + Σ MCP(slope, gamma) on sorted b's gaps."""
    m, w = _sorted_by_mean(means, weights)
    if not (0 <= slope < np.inf and 0 < gamma < np.inf):
        raise InputError("slope must be non-negative and gamma positive, both finite")
    if len(m) == 0 or slope == 0:
        return 0.0
    cost = _Piecewise(m[0], m[-1], 0.0)
    cost.add_level(m[0], w[0] / 2)
    for k in range(1, len(m)):
        # Tied levels fuse. A level joins the nearer value, so a jump from a to b between two
        # levels has its midpoint between their means.
        if m[k] > m[k - 1]:
            least, at = cost.minimum()
            low, high = max(2 * m[k - 1] - at, at + gamma * slope), 2 * m[k] - at
            jumps = [_Quadratic(low, high, at, least + gamma * slope**2 / 2)]
            # Only a cluster that curves more than the penalty can hold a short gap open.
            if gamma * w[:k].sum() > 1:
                jumps += _short_jumps(cost, m[k - 1], m[k], slope, gamma)
            for jump in jumps:
                cost.lower_to(jump)
        cost.add_level(m[k], w[k] / 2)
    return cost.minimum()[0]


def _sorted_by_mean(*columns: ArrayLike) -> list[_Array]:
    arrays = [np.asarray(column, dtype=float) for column in columns]
    means, weights = arrays[:2]
    if means.ndim != 1 or any(array.shape != means.shape for array in arrays):
        raise InputError("the levels' arrays must be vectors of one length")
    if not np.all(np.isfinite(means) & np.isfinite(weights) & (weights > 0)):
        raise InputError("means must be finite, and weights positive and finite")
    order = np.argsort(means)
    return [array[order] for array in arrays]


class _Quadratic(NamedTuple):
    """value + tilt·(x − origin) + quadratic·(x − origin)², on [low, high]."""

    low: float
    high: float
    origin: float
    value: float
    tilt: float = 0.0
    quadratic: float = 0.0


_VALUE, _WEIGHT, _MEAN = 1, 4, 5


class _Piecewise:
    """A function with one column of `table` for each interval between `edges`.

    A column is a `_Quadratic`'s origin and three coefficients, then the weight and mean of a term
    weight·(x − mean)². That term is kept apart so that a heavy level cannot cancel a light one.
    """

    def __init__(self, low: float, high: float, value: float) -> None:
        self.edges = np.array([np.nextafter(low, -np.inf), np.nextafter(high, np.inf)])
        self.table = np.array([[low], [value], [0.0], [0.0], [0.0], [low]])

    def expand(self, x: _Array) -> tuple[_Array, _Array, _Array]:
        """Each piece's value, derivative and half its second derivative, at its own x."""
        origin, value, tilt, quadratic, weight, mean = self.table
        step, offset = x - origin, x - mean
        value = value + step * (tilt + quadratic * step) + weight * offset**2
        return value, tilt + 2 * (quadratic * step + weight * offset), quadratic + weight

    def anchors(self) -> _Array:
        """Where each piece's heavy term is least."""
        return np.minimum(np.maximum(self.table[_MEAN], self.edges[:-1]), self.edges[1:])

    def split(self, cuts: ArrayLike) -> None:
        cuts = np.asarray(cuts)
        edges = np.union1d(self.edges, cuts[(self.edges[0] < cuts) & (cuts < self.edges[-1])])
        self.table = self.table[:, self.edges.searchsorted(edges[:-1], side="right") - 1]
        self.edges = edges

    def add_level(self, mean: float, weight: float) -> None:
        held, offset = self.table[_WEIGHT], mean - self.table[_MEAN]
        shift = offset * held / (held + weight)
        self.table[_VALUE] += weight * offset * shift
        self.table[_MEAN] = mean - shift
        self.table[_WEIGHT] += weight

    def minimum(self) -> tuple[float, float]:
        """The least value, and where it is."""
        lows, highs, anchors = self.edges[:-1], self.edges[1:], self.anchors()
        _, tilt, quadratic = self.expand(anchors)
        vertices = anchors - tilt / np.where(quadratic > 0, 2 * quadratic, np.inf)
        places = np.array([np.clip(vertices, lows, highs), lows, highs])
        values = self.expand(places)[0]
        return float(values.min()), float(places.flat[values.argmin()])

    def lower_to(self, other: _Quadratic) -> None:
        """Become the pointwise minimum of this function and `other`."""
        if other.low > other.high:
            return
        pad = _SLACK * (abs(other.low) + abs(other.high) + abs(other.origin))
        low, high = other.low - pad, other.high + pad
        self.split([low, high])

        def excess(x: _Array) -> tuple[_Array, _Array, _Array]:
            value, tilt, quadratic = self.expand(x)
            step = x - other.origin
            return (
                value * (1 - _SLACK) - other.value - step * (other.tilt + other.quadratic * step),
                tilt - other.tilt - 2 * other.quadratic * step,
                quadratic - other.quadratic,
            )

        lows, highs, anchors = self.edges[:-1], self.edges[1:], self.anchors()
        value, tilt, quadratic = excess(anchors)
        with np.errstate(all="ignore"):
            pivot = -(tilt + np.copysign(np.sqrt(tilt**2 - 4 * quadratic * value), tilt)) / 2
            roots = anchors + np.array([value / pivot, pivot / quadratic])
        self.split(roots[(np.maximum(lows, low) < roots) & (roots < np.minimum(highs, high))])

        lows, highs = self.edges[:-1], self.edges[1:]
        beaten = (low <= lows) & (highs <= high) & (excess((lows + highs) / 2)[0] > 0)
        self.table[:, beaten] = np.array([*other[2:], 0.0, other.origin])[:, None]
        changes = np.append(True, (self.table[:, 1:] != self.table[:, :-1]).any(axis=0))
        self.table, self.edges = self.table[:, changes], self.edges[np.append(changes, True)]


def _short_jumps(
    cost: _Piecewise, below: float, above: float, slope: float, gamma: float
) -> Iterator[_Quadratic]:
    """The jumps shorter than gamma·slope whose midpoint lies in [below, above].

    A jump by t leaves from an a where cost′(a) = MCP′(t) = slope − t/gamma. These pairs (a, t)
    form a broken line, and the pair is a minimum, not a maximum, where a + t falls along it.
    """
    a = np.array([cost.edges[:-1], cost.edges[1:]])
    t = (gamma * (slope - cost.expand(a)[1])).T.ravel()
    a = a.T.ravel()
    narrowest, widest = np.maximum(t[1:], 0), np.minimum(t[:-1], gamma * slope)
    pad = _SLACK * (np.abs(a[1:]) + np.abs(a[:-1]) + abs(below) + abs(above))
    usable = (np.diff(a) < -np.diff(t)) & (narrowest < widest)
    usable &= (a[:-1] + narrowest / 2 <= above + pad) & (a[1:] + widest / 2 >= below - pad)
    for i in np.flatnonzero(usable):
        rate = min((a[i + 1] - a[i]) / (t[i] - t[i + 1]), 1 - 1e-12)
        gaps = np.array([narrowest[i], widest[i]])
        sources = a[i + 1] - rate * (gaps - t[i + 1])
        midpoints = sources + gaps / 2
        if midpoints.min() > above + pad[i] or midpoints.max() < below - pad[i]:
            continue
        if abs(midpoints[1] - midpoints[0]) > pad[i]:
            mix = (np.array([below - pad[i], above + pad[i]]) - midpoints[0]) / np.diff(midpoints)
            mix = np.clip(np.sort(mix), 0, 1)
            gaps, sources = (ends[0] + mix * np.diff(ends) for ends in (gaps, sources))
        low, high = sources + gaps
        gap = low - sources[0]
        # Even steps of the line lie within a piece, and odd ones at the kink between two.
        value = cost.expand(sources[0])[0][i // 2 : (i + 1) // 2 + 1].min()
        value += gap * (slope - gap / (2 * gamma))
        yield _Quadratic(low, high, low, value, slope - gap / gamma, -0.5 / (gamma * (1 - rate)))
