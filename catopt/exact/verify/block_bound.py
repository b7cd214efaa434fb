"""The block bound at a node, computed again from its shares u and its tangent point x."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from catopt.exact.verify.block_minimum import CANCELLATION, Kept, block_minimum
from catopt.exact.verify.known import TOO_CURVED, InvalidProofError, Known, Node
from catopt.exact.verify.moments import Matrix, Moments, Variable
from catopt.exact.verify.objective import Prices
from catopt.model.families import Vector

# Multiples of the rounding error that may be borrowed from a ridge, to make the remainder convex.
_LOANS = (4, 100, 1e4, 1e6)
# Of a group's weight. No larger share is of use, and it would take the other shares' digits.
_MOST_SHARE = 100


class _Kept(NamedTuple):
    """As `Kept`, with its place in the form."""

    labels: list[int]
    curvature: Vector
    linear: Vector
    span: slice  # in the form
    is_shifted: bool  # the first is the one that the others are measured from, and is not there


class BlockBound:
    """`constant` plus each block's `minimum` is a lower bound at the node.

    `names` has one column of each group that is kept. All other groups are minimised out.
    """

    def __init__(
        self,
        moments: Moments,
        prices: Prices,
        node: Node,
        names: NDArray[np.intp],
        shares: Vector,
        point: Vector,
    ) -> None:
        self._data, self._prices, self._node = moments.data, prices, node
        if not (np.isfinite(point).all() and ((shares >= 0) & (shares < np.inf)).all()):
            raise InvalidProofError("it has a negative share, or a value that is not finite")
        self._kept: dict[int, _Kept] = {}
        self._gone: list[Variable] = []
        self._ridges: list[float] = []
        self._variables: list[Variable] = []
        listed: dict[int, dict[int, int]] = {}
        for entry, name in enumerate(names.tolist()):
            block, level = self._data.places[name]
            listed.setdefault(block, {})[node[block].labels[level]] = entry
        x = [np.zeros(0)]
        for block, known in enumerate(node):
            if not known.is_constant:
                x.append(self._sort_groups(block, listed.get(block, {}), shares, point))
        form, scales, _ = moments.minimised(self._gone, np.array(self._ridges), self._variables)
        form *= scales * scales[:, None]
        remainder, cross = form[:-1, :-1], form[-1, :-1]
        for kept in self._kept.values():
            own = kept.curvature[kept.is_shifted :]
            variance = np.diag(own * (1 + CANCELLATION))
            if kept.is_shifted and own.any():
                variance -= np.outer(own, own / kept.curvature.sum())
            remainder[kept.span, kept.span] -= variance
        self._loans = self._make_convex(remainder, scales[:-1], moments.noise)
        point = np.concatenate(x)
        slopes = remainder @ point
        self.constant = float(form[-1, -1] - point @ slopes)
        self.constant -= moments.noise * float(np.sum((point * scales[:-1]) ** 2))
        for kept in self._kept.values():
            kept.linear[kept.is_shifted :] = (cross - slopes)[kept.span]
            kept.linear[: kept.is_shifted] = -kept.linear[1:].sum()

    def _sort_groups(
        self, block: int, listed: dict[int, int], shares: Vector, point: Vector
    ) -> Vector:
        """Make each of the block's groups kept or gone. Returns x on its variables."""
        known, columns, prices = self._node[block], self._data.columns[block], self._prices
        groups = {k: tuple([columns[level] for level in own]) for k, own in known.groups.items()}
        is_shifted, ridge = known.is_factor and not known.chain, 0.0
        if listed and not prices.charges(block):
            raise InvalidProofError("it keeps a block that has no penalty")
        if known.chain:  # each gap moves all the groups above it
            for upper, lower in zip(known.chain[:0:-1], known.chain[-2::-1], strict=True):
                groups[lower] += groups[upper]
            del groups[known.chain[0]]
            listed = {label: listed[label] for label in known.chain[1:] if label in listed}
        elif not listed and prices.costs[block].ridge:
            ridge = prices.costs[block].ridge
            groups.pop(known.zero, None)
        labels, weights = list(listed), {k: self._data.weight(own) for k, own in groups.items()}
        most = _MOST_SHARE * max(self._data.scale, 1)
        if any(shares[entry] > most * weights[label] for label, entry in listed.items()):
            raise InvalidProofError(TOO_CURVED)
        if is_shifted and not ridge:  # the intercept stands in for the heaviest group
            first = max(labels or groups, key=weights.__getitem__)
            labels.sort(key=lambda label: label != first)
            del groups[first]
        gone = [variable for label, variable in groups.items() if label not in listed]
        self._gone += gone
        self._ridges += [ridge * len(variable) for variable in gone]
        if not labels:
            return point[:0]
        entries, start = [listed[label] for label in labels], len(self._variables)
        self._variables += [groups[label] for label in labels[is_shifted:]]
        span = slice(start, len(self._variables))
        self._kept[block] = _Kept(labels, shares[entries], np.zeros(len(labels)), span, is_shifted)
        return point[entries[1:]] - point[entries[0]] if is_shifted else point[entries]

    def _make_convex(self, remainder: Matrix, scales: Vector, noise: float) -> dict[int, float]:
        """The remainder must be convex, so that its tangent lies below it everywhere.

        Groups with no share leave it singular, so they borrow a little from the ridge. Returns
        the ridge that each of their blocks loses.
        """
        needy = {block: kept for block, kept in self._kept.items() if not kept.curvature.all()}
        weights = np.zeros(len(scales))
        for kept in needy.values():
            weights[kept.span] = scales[kept.span] ** 2
        for loan in _LOANS if needy else (0,):
            added = np.diag(loan * noise * weights)
            if (
                not len(added)
                or not lapack.dpotrf((remainder + added) / scales / scales[:, None])[1]
            ):
                remainder += added
                # Measured from a reference, Σ w·(β − β₀)² is at most 4·(Σ w)·‖β‖².
                loans = {
                    block: 4**kept.is_shifted * loan * noise * weights[kept.span].sum()
                    for block, kept in needy.items()
                }
                if all(owed < self._prices.costs[block].ridge for block, owed in loans.items()):
                    return loans
                break
        raise InvalidProofError(TOO_CURVED)

    def minimum(self, block: int, known: Known, tolerance: float) -> float:
        """The block's part of the bound, at this node or where more is `known`."""
        prices, kept, before = self._prices, self._kept.get(block), self._node[block]
        if kept is None:
            return prices.least(block, known)
        if len(known.groups) != len(before.groups) or known.chain != before.chain:
            known = before
        own = Kept(kept.labels, kept.curvature, kept.linear)
        return block_minimum(prices, block, own, known, tolerance, self._loans.get(block, 0))


def is_aliased(moments: Moments, prices: Prices, node: Node) -> bool:
    """Whether every solution of the node can move its clusters, and not change its fit."""
    free: list[Variable] = []
    charged: list[Variable] = []
    for block, (known, columns) in enumerate(zip(node, moments.data.columns, strict=True)):
        is_charged = prices.charges(block)
        if is_charged and not known.is_used:
            continue
        sets = known.components() if is_charged else known.groups.values()
        variables = [tuple(columns[level] for level in own) for own in sets]
        variables.sort(key=moments.data.weight, reverse=True)
        (charged if is_charged else free).extend(variables[known.is_factor :])
    flat = [moments.minimised(own, np.zeros(0), [])[2] for own in (free, free + charged)]
    return flat[1] > flat[0]
