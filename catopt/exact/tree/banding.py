"""What a search's decisions about an ordered factor say of its bands."""

import itertools

import numpy as np
from numpy.typing import NDArray

from catopt.model.families import Vector
from catopt.model.shapes import Runs, Shape


class Banding:
    """The groups of merged levels, in order. Only the group at zero can hold several runs."""

    def __init__(
        self, shape: Shape, weights: Vector, groups: NDArray[np.intp], rivals: list[set[int]]
    ) -> None:
        self.shape, in_order = shape, shape.in_order(groups)
        firsts = np.flatnonzero(np.diff(in_order, prepend=-1))
        self.groups: list[int] = in_order[firsts].tolist()
        self.shares = np.add.reduceat(shape.in_order(weights), firsts)
        neighbours = list(itertools.pairwise(self.groups))
        self.is_cut = np.array([False, *(upper in rivals[lower] for lower, upper in neighbours)])
        #: The missing level's group, unless it has joined a run.
        self.missing = -1 if groups[-1] in self.groups else int(groups[-1])
        self.may_stand_alone = shape.has_missing and shape.may_stand_alone(weights)
        self.is_rival = np.array([self.missing in rivals[group] for group in self.groups])
        #: The pairs of groups that may yet be merged.
        self.open_pairs = [pair for pair in neighbours if pair[1] not in rivals[pair[0]]]
        if self.missing >= 0:
            self.open_pairs += [(g, self.missing) for g in set(self.groups) - rivals[self.missing]]

    @property
    def least_bands(self) -> float:
        """Infinite if the cuts leave a band too light, or a monotone factor returns to zero."""
        is_alone, cuts = bool(self.is_rival.all()), np.flatnonzero(self.is_cut)
        shares = np.add.reduceat(self.shares, np.append(0, cuts))
        is_light = len(cuts) and shares.min() < self.shape.least_share
        bands = np.cumsum(self.is_cut).tolist() if self.shape.direction else []
        returns = len(set(zip(self.groups, bands, strict=False))) > len(set(self.groups))
        if is_light or returns or (is_alone and not self.may_stand_alone):
            return np.inf
        return len(shares) + is_alone

    def runs(self, entries: NDArray[np.intp]) -> Runs:
        """For the one-factor solver, given each group's entry, or −1 if it is minimised out."""
        shape, kept = self.shape, np.flatnonzero(entries[self.groups] >= 0)
        is_whole, cuts = bool(entries.min() >= 0), np.cumsum(self.is_cut)
        return Runs(
            shape.max_clusters,
            shape.direction,
            shape.least_share if is_whole else -1.0,
            entries[self.groups][kept],
            self.shares[kept],
            np.append(False, np.diff(cuts[kept]) > 0),
            np.append(False, np.diff(kept) == 1),
            self.is_rival[kept],
            int(cuts[-1]),
            int(entries[self.missing]) if self.missing >= 0 else -1,
            self.may_stand_alone,
            is_whole,
        )
