"""Ordered factors: what a node says of their bands, and their part of the block bound."""

import copy
import heapq
import itertools
import math

import numpy as np

from catopt.exact.verify.band_recursion import least_bands
from catopt.exact.verify.known import InvalidProofError, Known
from catopt.model.families import Vector
from catopt.model.shapes import SHARE_SLACK, Shape

_MAX_SPLITS = 1500


class Bands:
    """A run is a stretch of neighbouring levels that are known to be equal."""

    def __init__(self, shape: Shape, weights: Vector, known: Known) -> None:
        self.shape, self.known, rivals = shape, known, known.rivals
        count = len(weights) - shape.has_missing
        pairs = zip(known.labels[:count], weights.tolist(), strict=False)
        runs = [(k, sum(w for _, w in own)) for k, own in itertools.groupby(pairs, lambda p: p[0])]
        self.labels, self.shares = [label for label, _ in runs], [share for _, share in runs]
        others = [label for label in self.labels if label != known.zero]
        if len(set(others)) < len(others):
            raise InvalidProofError("it merges levels that are not neighbours")
        #: The number of known cuts before each run.
        self.cuts = [
            0,
            *itertools.accumulate(b in rivals[a] for a, b in itertools.pairwise(self.labels)),
        ]
        self.missing = None if known.labels[-2] in self.labels else known.labels[-2]
        self.is_alone = self.missing is not None and rivals[self.missing] >= set(self.labels)
        self.least_share = shape.min_share - SHARE_SLACK
        self.may_be_alone = min(weights[-1], sum(self.shares)) >= self.least_share

    @property
    def least(self) -> float:
        """The fewest bands that a solution can have."""
        is_light = self.cuts[-1] and np.bincount(self.cuts, self.shares).min() < self.least_share
        # Between two zeros of a monotone factor, all is zero.
        at_zero = {n for k, n in zip(self.labels, self.cuts, strict=True) if k == self.known.zero}
        if (
            is_light
            or (self.shape.direction and len(at_zero) > 1)
            or (self.is_alone and not self.may_be_alone)
        ):
            return math.inf
        return 1 + self.cuts[-1] + self.is_alone

    @property
    def is_decided(self) -> bool:
        return self.cuts[-1] + 1 == len(self.labels) and (self.missing is None or self.is_alone)


def _lowest(first: float, corner: float, last: float) -> tuple[float, float]:
    """The least height of the Bézier curve with these control points, and how far along it is."""
    if not corner < min(first, last) <= max(first, last) < math.inf:
        return min(first, corner, last), 0.5
    place = (first - corner) / (first + last - 2 * corner)
    return corner + place * (last - corner), place


class BandFactor:
    """The minimum over β and s of Σ curvature·(β − s)² − 2·linear·β + the penalty.

    Only the groups in `labels` take part. Known cuts are paid for, whether or not values differ.
    """

    def __init__(
        self,
        bands: Bands,
        costs: tuple[float, float, float],
        labels: list[int],
        curvature: Vector,
        linear: Vector,
    ) -> None:
        known, places = bands.known, {label: k for k, label in enumerate(labels)}
        self._bands, (self._lam, self._lam0, self._ridge) = bands, costs
        self._is_whole, self._has_missing = (
            len(labels) == len(known.groups),
            bands.missing in places,
        )
        self._must_split = known.is_used and self._is_whole and not bands.cuts[-1]
        runs = [run for run, label in enumerate(bands.labels) if label in places]
        own = [bands.labels[run] for run in runs] + [bands.missing or 0] * self._has_missing
        # The group at zero may hold several runs, and counts once.
        is_first = np.array(
            [own.index(k) == at if k == known.zero else 1 for at, k in enumerate(own)]
        )
        entries = [places[label] for label in own]
        # A falling factor is a rising one with every sign changed.
        self._linear = linear[entries] * is_first * (bands.shape.direction or 1)
        self._curvature = curvature[entries] * is_first
        self._sizes = np.array([len(known.groups[label]) for label in own]) * is_first
        self._is_zero = np.array(own) == known.zero
        self._is_nonzero = np.isin(own, list(known.rivals[known.zero]))
        self._table = np.zeros((len(own), 7))
        self._table[: len(runs), 4] = np.array(bands.shares)[runs]
        self._table[:, 5] = [bands.missing not in known.rivals[label] for label in own]
        self._table[1 : len(runs), 6] = np.diff(np.array(bands.cuts)[runs]) > 0

    def minimum(self, tolerance: float) -> float:
        """At most `tolerance` below the minimum, unless that would take too long."""
        used = self._sizes > 0
        linear, curvature = self._linear[used], self._curvature[used]
        has_zero, price = self._lam0 > 0 or self._is_zero.any(), self._lam + self._lam0
        is_free = not (self._bands.cuts[-1] or self._must_split or self._is_nonzero.any())
        if is_free and curvature.all() and linear**2 @ (1 / curvature) <= price:
            return self._lam  # no second value can pay for itself
        if not (curvature.any() and (has_zero or self._ridge)):  # the shift does not matter
            return self._at(0.0)
        reach = np.abs(linear / self._sizes[used]).max() / self._ridge if self._ridge else math.inf
        low, high = -reach, reach
        if curvature.all():  # the best shift is minus a weighted mean of these
            means = np.append(linear / curvature, 0)
            low, high = max(low, -means.max()), min(high, -means.min())
        if not high - low < 1e100:
            return math.nan
        is_tied = bool(has_zero and self._bands.shape.direction)

        def interval(low: float, high: float, *ends: float) -> tuple[float, ...]:
            """Each solution's cost is a Bézier curve, above the one of the least control points."""
            sag = (high - low) ** 2 / 4
            # With the values held still, the shift bends a cost by all of the curvature.
            found = _lowest(ends[0], sum(ends) / 2 - 2 * sag * curvature.sum(), ends[1])
            if found[0] < best - tolerance:
                loose = [self._at(end, 0, low, high) for end in (low, high)] if is_tied else ends
                corner = self._at((low + high) / 2, sag, low, high)
                found = max(found, _lowest(loose[0], corner, loose[1]))
            return found[0], low + (high - low) * min(max(found[1], 0.1), 0.9), low, high, *ends

        ends = self._at(low), self._at(high)
        best = min(ends)
        waiting = [interval(low, high, *ends)]
        while waiting[0][0] < best - tolerance and len(waiting) < _MAX_SPLITS:
            _, cut, low, high, at_low, at_high = heapq.heappop(waiting)
            best = min(best, at_cut := self._at(cut))
            heapq.heappush(waiting, interval(low, cut, at_low, at_cut))
            heapq.heappush(waiting, interval(cut, high, at_cut, at_high))
        if len(waiting) < _MAX_SPLITS or not self._lam0:
            return waiting[0][0]
        # Shares near zero leave too wide a range of shifts. Without lam0 the shift may not matter.
        cheaper = copy.copy(self)
        cheaper._lam0 = 0.0
        return max(waiting[0][0], cheaper.minimum(tolerance))

    def _at(self, shift: float, sag: float = 0.0, *within: float) -> float:
        """With `sag` off the shift's square, and any shift `within` these to order the bands by."""
        bands, table, lam, square = self._bands, self._table, self._lam, shift**2 - sag
        shape, ridges, paid = bands.shape, self._ridge * self._sizes, self._lam0 * self._sizes
        # In terms of β − shift. The linear terms sum to zero.
        table[:, 0], table[:, 1] = self._curvature + ridges, self._linear - ridges * shift
        table[:, 2] = np.where(self._is_zero, np.inf, paid + ridges * square)
        table[:, 3] = self._curvature * square + 2 * self._linear * shift
        gains = table[:, 1] ** 2 / np.where(self._is_zero, np.inf, table[:, 0])
        rounding = 16 * np.finfo(float).eps * float(gains.sum())
        # A rising band can come as close to a neighbour at zero as it likes.
        table[self._is_nonzero, 3] += paid[self._is_nonzero] if shape.direction else np.inf
        if not (self._lam0 or self._is_zero.any()):
            table[:, 3] = np.inf
        n_cuts, low, high = bands.cuts[-1], *(within or (shift, shift))
        is_capped = shape.max_clusters > 0 and shape.max_clusters - n_cuts < len(table)
        n_layers = shape.max_clusters - n_cuts if is_capped else 1 + self._must_split
        if n_layers < 1:
            return math.inf
        costs = least_bands(
            table[: len(table) - self._has_missing],
            table[-1] if self._has_missing else None,
            lam,
            n_layers,
            is_capped,
            bands.least_share if self._is_whole else -1.0,
            (-high, -low) if shape.direction else None,
        )
        costs[0, int(self._has_missing)] += lam * self._must_split  # two bands may draw together
        if self._has_missing:
            costs[:, 0] += min(table[-1, 2] - gains[-1], table[-1, 3]) + lam * self._is_whole
            if self._is_whole and not bands.may_be_alone:
                costs[:, 0] = np.inf
            elif self._is_whole and is_capped:
                costs[-1, 0] = np.inf
        if math.isnan(least := float(costs.min())):
            raise OverflowError("its values are too large to compute with")
        return least + lam * (1 + n_cuts) - rounding
