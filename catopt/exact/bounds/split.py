"""Splits a node's loss into each block's share of the curvature and a convex remainder."""

import numpy as np

from catopt.exact.bounds.block_problem import Blocks
from catopt.exact.bounds.choice import NONZERO, ZERO, Node
from catopt.exact.bounds.elimination import (
    IllConditionedError,
    Indices,
    Matrix,
    eliminate,
    solve_lower,
)
from catopt.exact.bounds.relaxation import Hint
from catopt.exact.bounds.shares import Shares, aliased_blocks
from catopt.model.families import Vector


class CurvatureSplit:
    """Each live block has one of three roles.

    `curved` blocks get a share. Aliased blocks can have none, and stay only if a ridge curves
    them. Those two kinds are `kept`. All others are minimised out: the unpenalised, the decided,
    and the remaining aliased blocks, which are called `flat`.
    """

    def __init__(self, blocks: Blocks, node: Node, undecided: list[int], is_wide: bool) -> None:
        self._blocks, self._node = blocks, node
        self._live = [block for block, choice in enumerate(node) if not choice.is_off]
        self._form, self._scales, self._starts = blocks.grouped(node, self._live)
        self.curved = [b for b in undecided if not (is_wide or blocks.has_weightless_level(b))]
        self._folded: set[int] = set()
        while True:
            curved = set(self.curved)
            self.kept = [b for b in undecided if b in curved or blocks.has_ridge(b)]
            self._minimise_out()
            if not self.curved:
                break
            self._isolate_curved()
            aliased = aliased_blocks(self._curvature, self._owners, self._slack)
            if not len(aliased):
                break
            self.curved = np.delete(self.curved, aliased).tolist()
        self._confirm_dependence()
        self.flat = [block for block in undecided if block not in self.kept]

    def _variables(self, blocks: list[int]) -> Indices:
        spans = [self._starts[b] + np.arange(len(self._node[b].states)) for b in blocks]
        return np.concatenate([np.arange(0), *spans])

    def _minimise_out(self) -> None:
        ridge, gone, kept = self._blocks.costs.ridge, [np.arange(0)], set(self.kept)
        for block in self._live:
            if block in kept:
                continue
            choice, variables = self._node[block], self._variables([block])
            if ridge > 0 and self._blocks.penalized[block]:
                if block not in self._folded:
                    self._folded.add(block)
                    self._form[variables, variables] += (
                        ridge * choice.sizes / self._scales[variables] ** 2
                    )
                variables = variables[choice.states != ZERO]
            elif choice.is_factor:  # the intercept stands in for one group
                variables = np.delete(variables, self._scales[variables].argmax())
            gone.append(variables)
        self._gone = np.concatenate(gone)
        self._rest = np.append(self._variables(self.kept), len(self._form) - 1)
        self._reduced = eliminate(self._form, self._gone, self._rest, self._blocks.noise)

    def _confirm_dependence(self) -> None:
        """Check on the rows that the variables that were dropped truly depend on the others.

        The Gram matrix has half the digits of the data. A column that only nearly depends on the
        others could still fit y, with a huge coefficient. One generic combination tests them all.
        """
        reduced, blocks = self._reduced, self._blocks
        if not len(reduced.dependent):
            return
        if blocks.has_weightless_outlier:
            raise IllConditionedError
        members = np.concatenate([blocks.members[block] for block in self._live])
        owners = np.concatenate([self._starts[b] + self._node[b].groups for b in self._live])
        relation, beta = np.zeros(len(self._form)), np.zeros(len(blocks.weights))
        relation[reduced.dependent] = 2 + np.cos(np.arange(len(reduced.dependent)) ** 2.0)
        for _ in range(8):
            beta[members] = (relation / self._scales)[owners]
            vanishes, gradient = blocks.on_rows(beta)
            if vanishes:
                return
            neg_gradient = np.bincount(owners, gradient[members], len(relation)) / self._scales
            half = solve_lower(reduced.factor, neg_gradient[reduced.independent])
            relation[reduced.independent] -= solve_lower(reduced.factor, half, transposed=True)
        raise IllConditionedError

    def _isolate_curved(self) -> None:
        """The curvature that the curved blocks have, whatever all other blocks do."""
        counts = [len(self._node[block].states) for block in self.kept]
        is_curved = np.repeat(np.isin(self.kept, self.curved), counts)
        growth, form = self._reduced.growth, self._reduced.schur[:-1, :-1]
        if not is_curved.all():
            rest = np.append(np.flatnonzero(is_curved), len(form))
            noise = self._blocks.noise * growth
            inner = eliminate(self._reduced.schur, np.flatnonzero(~is_curved), rest, noise)
            growth, form = growth * inner.growth, inner.schur[:-1, :-1]
        self._curvature, first = form.copy(), 0
        for block in self.curved:
            scales = self._scales[self._variables([block])]
            if self._node[
                block
            ].is_factor:  # a shift changes nothing, so it must not limit the share
                own = slice(first, first + len(scales))
                self._curvature[own, own] += np.outer(scales, scales) * (2 / (scales @ scales))
            first += len(scales)
        self._owners = np.repeat(
            np.arange(len(self.curved)), [len(self._node[b].states) for b in self.curved]
        )
        self._slack = 1e-9 + self._blocks.noise * growth * len(form)

    def shares(self, hint: Hint, steps: int, deadline: float) -> Vector:
        """A share for each block of the node."""
        shares = np.zeros(len(self._node))
        if self.curved:
            guess = None if hint.shares is None else hint.shares[self.curved]
            found = Shares(self._curvature, self._owners, self._slack, guess)
            if found.values.min() == 0:
                raise IllConditionedError
            if steps and (guess is None or guess.min() == 0):
                steps = 30
            importance = np.ones(len(shares)) if hint.importance is None else hint.importance
            found.improve(importance[self.curved], steps, deadline)
            shares[self.curved] = found.values
        return shares

    def quadratic(self, shares: Vector) -> tuple[Matrix, Vector, float, Vector]:
        """In the kept coefficients: the remainder R, the linear and constant terms, and d·w."""
        scales = self._scales[self._rest]
        form = self._reduced.schur * np.outer(scales, scales)
        remainder, curvature, first = form[:-1, :-1].copy(), scales[:-1] ** 2, 0
        for block in self.kept:
            own = slice(first, first + len(self._node[block].states))
            first, weights = own.stop, curvature[own].copy()
            curvature[own] *= shares[block]
            remainder[own, own] -= np.diag(curvature[own])
            if self._node[block].is_factor:
                remainder[own, own] += np.outer(curvature[own], weights / weights.sum())
        return remainder, form[-1, :-1], float(form[-1, -1]), curvature

    def _all_variables(self, kept: Vector) -> Vector:
        """The scaled variables, with the eliminated ones at their best. y counts as −1."""
        variables = np.zeros(len(self._form))
        variables[self._rest] = np.append(kept, -1.0) * self._scales[self._rest]
        variables[self._gone] = -self._reduced.coefficients @ variables[self._rest]
        return variables

    def rounding(self, kept: Vector) -> float:
        """How far errors in the moments can move the loss near these coefficients."""
        variables = self._all_variables(kept)
        lengths = np.sqrt(
            np.add.reduceat(variables**2, [*self._starts.values(), len(variables) - 1])
        )
        return float(self._blocks.noise * lengths.sum() ** 2)

    def gather(self, beta: Vector) -> Vector:
        """The kept groups' weighted means of flat coefficients."""
        parts = [np.zeros(0)]
        for block in self.kept:
            members, groups = self._blocks.members[block], self._node[block].groups
            weights = self._blocks.weights[members]
            parts.append(
                np.bincount(groups, weights * beta[members]) / np.bincount(groups, weights)
            )
        return np.concatenate(parts)

    def scatter(self, kept: Vector) -> Vector:
        """Flat coefficients, with those of the other blocks at their best."""
        values = self._all_variables(kept) / self._scales
        beta = np.zeros(len(self._blocks.weights))
        for block in self._live:
            choice = self._node[block]
            own = values[self._starts[block] :][: len(choice.states)]
            if choice.is_factor and block not in self.kept and self._blocks.costs.ridge == 0:
                own = own - own[np.where(choice.states == NONZERO, 0, choice.sizes).argmax()]
            beta[self._blocks.members[block]] = own[choice.groups]
        return beta

    def variance(self, block: int, weights: Vector, atoms: Matrix) -> float:
        """The variance of a mixture of a block's solutions, in units of the loss."""
        if len(weights) == 1:
            return 0.0
        masses = self._scales[self._variables([block])] ** 2
        offsets = atoms - weights @ atoms
        if self._node[block].is_factor:
            offsets -= (offsets @ masses / masses.sum())[:, None]
        return float(weights @ offsets**2 @ masses)
