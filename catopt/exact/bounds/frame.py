"""A node's loss as a quadratic form in the variables that the block bound keeps."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from catopt.exact.bounds.aliasing import aliased_variables, confirm_dependence
from catopt.exact.bounds.block_problem import WEIGHTLESS, Blocks
from catopt.exact.bounds.elimination import (
    IllConditionedError,
    Indices,
    Matrix,
    add_up,
    eliminate,
    inverse_factor,
)
from catopt.exact.tree.choice import NONZERO, ZERO, Node
from catopt.model.families import Mask, Vector

FACTOR, NUMERIC, GAP = 0, 1, 2


class Part(NamedTuple):
    """The entries that one exact minimum covers: a factor's, a numeric column's or one gap."""

    kind: int
    block: int
    first: int
    end: int
    is_whole: bool = True  # no level of the block is minimised out
    place: int = 0  # of a gap, in its chain


class Frame:
    """A node's loss, after minimising out the variables that the block bound does not keep.

    A variable is a group of merged levels, or a gap in a chain (groups whose order is decided).
    The variables that are kept are the `entries`:

    - `curved` ones, which get a share;
    - aliased or `unshared` ones, which get none, if a ridge gives them curvature instead.

    The unpenalised, the decided and the other aliased ones are minimised out. The last are `flat`.

    Merging curved entries only adds up rows and columns, so descendants can often reuse a frame.
    """

    def __init__(
        self,
        blocks: Blocks,
        node: Node,
        undecided: list[int],
        is_wide: bool,
        confirms: bool = True,
        unshared: Mask | None = None,
    ) -> None:
        self._blocks, self._node, self._undecided = blocks, node, undecided
        live = [block for block, choice in enumerate(node) if not choice.is_off]
        self._form, self._scales, starts = blocks.grouped(node, live)
        self._spans = {b: slice(starts[b], starts[b] + len(node[b].states)) for b in live}
        self._members = np.concatenate([np.arange(0), *(blocks.members[b] for b in live)])
        self._owners = np.concatenate([np.arange(0), *(starts[b] + node[b].groups for b in live)])
        self._chains = [starts[b] + np.array(node[b].chain) for b in live if node[b].chain]
        self._folded: set[int] = set()
        self._measure_chains_by_gaps()
        self._assign_roles(is_wide, unshared)
        if confirms and len(self._reduced.dependent):
            if blocks.has_weightless_outlier:
                raise IllConditionedError
            confirm_dependence(self._reduced, len(self._form), self._on_rows)
        self._describe_entries()

    @property
    def level_weights(self) -> Vector:
        return self._blocks.weights

    @property
    def n_dependent(self) -> int:
        """How many of the variables that are minimised out depend exactly on the others."""
        return len(self._reduced.dependent)

    def _measure_chains_by_gaps(self) -> None:
        """Change a chain's variables from values to gaps. A gap moves every group above it."""
        form, scales = self._form, self._scales
        for chain in self._chains:
            above = np.sqrt(np.cumsum(scales[chain[::-1]] ** 2)[::-1])
            basis = np.tril(np.outer(scales[chain], 1 / above))
            form[chain] = basis.T @ form[chain]
            form[:, chain] = form[:, chain] @ basis
            scales[chain] = above

    def _assign_roles(self, is_wide: bool, unshared: Mask | None) -> None:
        blocks, node, size = self._blocks, self._node, len(self._form) - 1
        is_open, has_ridge, curved = np.zeros((3, size), dtype=np.bool_)
        factors = []
        for block in self._undecided:
            span, choice = self._spans[block], node[block]
            has_ridge[span] = blocks.has_ridge(block, is_wide)
            is_open[span][list(choice.chain[1:]) or slice(None)] = True
            curved[span] = is_open[span] & (not is_wide)
            if choice.is_factor:  # a nearly weightless level would spoil the others' precision
                curved[span] &= self._scales[span] ** 2 >= WEIGHTLESS
            factors += [span] * (choice.is_factor and not choice.chain)
        if unshared is not None:
            curved &= ~has_ridge | (add_up(self._owners, 1.0 * ~unshared[self._members], size) > 0)
        while True:
            kept = curved | has_ridge
            for span in factors:
                if kept[span].sum() < 2 or not (blocks.takes_subsets or kept[span].all()):
                    kept[span] = curved[span] = False
            self._minimise_out(kept)
            self._isolate_curved(curved[kept])
            places = np.cumsum(curved) - 1
            levels = [places[span][curved[span]] for span in factors if curved[span].any()]
            scales = self._scales[:-1][curved]
            aliased = aliased_variables(self._curvature, scales, levels, self.slack)
            if not aliased.any():
                break
            curved[np.flatnonzero(curved)[aliased]] = False
        self._is_kept, self._is_curved, self._is_flat = kept, curved, is_open & ~kept

    def _minimise_out(self, kept: NDArray[np.bool_]) -> None:
        is_gone = ~kept
        for block, span in self._spans.items():
            choice = self._node[block]
            ridge = choice.term.costs.ridge
            if choice.chain:  # the intercept stands in for one group
                is_gone[span.start + choice.chain[0]] = False
            elif kept[span].any():  # omit its flat groups' ridge, which would fix the shift
                continue
            elif ridge > 0:
                if block not in self._folded:
                    self._folded.add(block)
                    own = np.arange(span.start, span.stop)
                    self._form[own, own] += ridge * choice.sizes / self._scales[span] ** 2
                is_gone[span] = choice.states != ZERO
            elif choice.is_factor:
                is_gone[span.start + self._scales[span].argmax()] = False
        self._gone, self._rest = np.flatnonzero(is_gone), np.append(np.flatnonzero(kept), len(kept))
        self._reduced = eliminate(self._form, self._gone, self._rest, self._blocks.noise)

    def _isolate_curved(self, is_curved: NDArray[np.bool_]) -> None:
        """Find the curvature there is to share: what is left with all others minimised out."""
        growth, form = self._reduced.growth, self._reduced.schur[:-1, :-1]
        if not is_curved.any():
            form = form[:0, :0]
        elif not is_curved.all():
            rest = np.append(np.flatnonzero(is_curved), len(form))
            noise = self._blocks.noise * growth
            inner = eliminate(self._reduced.schur, np.flatnonzero(~is_curved), rest, noise)
            growth, form = growth * inner.growth, inner.schur[:-1, :-1]
        self._curvature = form
        self.slack = 1e-9 + self._blocks.noise * growth * len(form)

    def _on_rows(self, variables: Vector) -> tuple[bool, Vector]:
        vanishes, gradient = self._blocks.on_rows(self._coefficients(variables))
        gradient = add_up(self._owners, gradient[self._members], len(variables))
        for chain in self._chains:
            gradient[chain] = np.cumsum(gradient[chain[::-1]])[::-1]
        return vanishes, gradient / self._scales

    def _coefficients(self, variables: Vector) -> Vector:
        values = variables / self._scales
        beta = np.zeros((*values.shape[:-1], len(self._blocks.weights)))
        for chain in self._chains:
            values[..., chain] = np.cumsum(values[..., chain], axis=-1)
        beta[..., self._members] = values[..., self._owners]
        return beta

    def axes(self) -> Matrix:
        """A matrix A such that moving the eliminated variables by zᵀA costs at least ‖z‖².

        AᵀA plays the part of the inverse Gram matrix, as in a variance or a leverage.
        """
        own = self._reduced.independent
        form = self._form[own][:, own] - 4 * self._blocks.noise * np.eye(len(own))
        variables = np.zeros((len(own), len(self._form)))
        variables[:, own] = inverse_factor(form)
        return self._blocks.centred(self._coefficients(variables))

    def _describe_entries(self) -> None:
        """Set what `kernels.bounds.variables` reads, in the coefficients' own units."""
        blocks, kept, scales = self._blocks, self._is_kept, self._scales[self._rest]
        self.form = self._reduced.schur * np.outer(scales, scales)
        self.weights, is_curved = scales[:-1] ** 2, self._is_curved[kept]
        self.is_curved, self.curved_form = is_curved.astype(np.int8), self.form
        if not is_curved.all():
            self.curved_form, scales = np.zeros_like(self.form), scales[:-1][is_curved]
            places = np.flatnonzero(is_curved)
            self.curved_form[places[:, None], places] = self._curvature * np.outer(scales, scales)
        self.parts: list[Part] = []
        self.gap_costs: dict[int, tuple[float, float]] = {}
        #: For each block that has them, one level of each flat group.
        self.flat: dict[int, Indices] = {}
        self._uncurved: dict[int, Indices] = {}
        levels, names, first = [np.arange(0)], [np.arange(0)], 0
        for block in self._undecided:
            choice, span = self._node[block], self._spans[block]
            leaders, groups = choice.leaders, np.flatnonzero(kept[span])
            levels.append(leaders[groups])
            names.append(blocks.members[block][levels[-1]])
            self._uncurved[block] = leaders[~self._is_curved[span]]
            if self._is_flat[span].any():
                self.flat[block] = leaders[self._is_flat[span]]
            if choice.chain:
                self.gap_costs[block] = blocks.gap_costs(block)
                for at, group in enumerate(groups.tolist(), first):
                    self.parts.append(
                        Part(GAP, block, at, at + 1, True, choice.chain.index(group) - 1)
                    )
            elif len(groups):
                kind = FACTOR if choice.is_factor else NUMERIC
                self.parts.append(
                    Part(kind, block, first, first + len(groups), block not in self.flat)
                )
            first += len(groups)
        self.kept = {part.block for part in self.parts}
        #: One level of each entry: its number within its block, and among all coefficients.
        self.levels, self.names = np.concatenate(levels), np.concatenate(names)
        # Entries with no share leave the remainder singular, so rounding can make it concave.
        self._noise = blocks.noise * (1 if is_curved.all() else 4)
        self._cuts = [*(span.start for span in self._spans.values()), len(kept)]

    def serves(self, node: Node, undecided: list[int]) -> bool:
        """Whether this frame can be reused at `node`, a descendant of the one it was made at.

        It can if the decisions since have only merged curved entries or restricted their values.
        """
        for block, (choice, before) in enumerate(zip(node, self._node, strict=True)):
            if choice is before:
                continue
            if block not in self.kept or choice.chain != before.chain:
                return False
            if block not in undecided and not (choice.is_factor and choice.is_off):
                return False
            others = self._uncurved[block]
            if (
                len(others)
                and (
                    choice.sizes[choice.groups[others]] != before.sizes[before.groups[others]]
                ).any()
            ):
                return False
        # A form that is mostly switched off is no longer worth adding up.
        return 2 * self._blocks.dimension(node) >= len(self.weights) - len(self.parts)

    def paid_by_flat(self, node: Node) -> float:
        """The penalty that flat groups are sure to pay, in blocks that keep other groups.

        The one-factor solver never sees flat groups, so this is added to its minimum.
        """
        paid = 0.0
        for block in self.kept & self.flat.keys():
            choice, rivals, costs = node[block], node[block].rivals(), node[block].term.costs
            for group in choice.groups[self.flat[block]].tolist():
                is_alone = len(rivals[group]) == len(rivals) - 1
                paid += costs.lam * (is_alone and not choice.banding)  # cuts are paid for already
                paid += (
                    costs.lam0 * int(choice.sizes[group]) * bool(choice.states[group] == NONZERO)
                )
        return paid

    def spread(self, per_entry: Vector) -> Vector:
        """Each entry's value at each of its levels, and zero at all others."""
        values, per_level = np.zeros(len(self._form)), np.zeros(len(self._blocks.weights))
        values[self._rest[:-1]] = per_entry
        per_level[self._members] = values[self._owners]
        return per_level

    def gather(self, beta: Vector) -> Vector:
        """The entries' values that come nearest to the coefficients `beta`."""
        weights = self._blocks.weights[self._members]
        totals = np.bincount(self._owners, weights)
        values = np.bincount(self._owners, weights * beta[self._members]) / totals
        for chain in self._chains:
            values[chain[1:]] = np.diff(values[chain])
        return values[self._rest[:-1]]

    def _all_variables(self, entries: Vector) -> Vector:
        """The scaled variables, with the eliminated ones at their best. y counts as −1."""
        variables = np.zeros(len(self._form))
        variables[self._rest[:-1]], variables[-1] = entries, -1
        variables *= self._scales
        if len(self._gone):
            variables[self._gone] = -self._reduced.coefficients @ variables[self._rest]
        return variables

    def rounding(self, entries: Vector) -> float:
        """How far errors in the moments can move the loss near these values."""
        lengths = np.sqrt(np.add.reduceat(self._all_variables(entries) ** 2, self._cuts))
        return self._noise * float(lengths.sum()) ** 2

    def scatter(self, entries: Vector) -> Vector:
        """All coefficients, from the entries' values. The eliminated ones are at their best."""
        blocks, beta = self._blocks, self._coefficients(self._all_variables(entries))
        for block in self._spans.keys() - self.kept:
            choice, members = self._node[block], blocks.members[block]
            if choice.is_factor and choice.term.costs.ridge == 0:
                zero = np.where(choice.states == NONZERO, 0, choice.sizes).argmax()
                beta[members] -= beta[members[choice.leaders[zero]]]
        return beta
