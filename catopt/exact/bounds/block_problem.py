"""A problem as the bounds see it: blocks of coefficients, and the loss as a quadratic form."""

import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np

from catopt.exact.bounds.aliasing import vanishes
from catopt.exact.bounds.elimination import Indices, Matrix, add_up
from catopt.exact.bounds.squares import Squares
from catopt.exact.tree.choice import Choice, Node
from catopt.model.families import Vector
from catopt.model.penalties import FusionPenalty
from catopt.model.problem import Problem

# Up to this many coefficients the whole Gram matrix is kept. Beyond, only the live part is built.
_WHOLE_GRAM = 2000
# Aliased levels stay in the bound only if the ridge is at least this fraction of the weight. The
# second applies with as many values as rows, when the ridge is the only curvature.
_LEAST_RIDGE, _USEFUL_RIDGE = 1e-6, 1e-3
# A row with a smaller fraction of the weight is lost in the rounding of a sum of squares.
WEIGHTLESS = 1e-24


class Grouped(NamedTuple):
    """The loss in one variable per group, scaled so that each has unit weight. y comes last."""

    form: Matrix
    scales: Vector  # variable = scale · coefficient; the last is the deviation of y
    starts: dict[int, int]  # block → its first variable


class Blocks:
    """One block per term, but a nested factor has one for each set of siblings."""

    def __init__(self, problem: Problem, penalty: FusionPenalty) -> None:
        layout = problem.layout
        self.problem, self.squares = problem, Squares.of(problem, penalty.squared_error_scale)
        self.penalty = penalty
        #: Whether leaving levels out of a factor never raises its penalty.
        self.takes_subsets = penalty.branches_on is not None
        self.weights = layout.level_weights
        if problem.schema.numeric:
            variances = problem.design.squares(problem.weights)[layout.n_levels :]
            self.weights = np.append(self.weights, variances)
        self.members: list[Indices] = []
        self.terms: list[int] = []
        self._siblings: list[Indices] = []
        for term in range(layout.n_terms):
            members = np.arange(layout.starts[term], layout.starts[term + 1])
            parts = [members]
            if term in layout.parents and layout.penalized[term]:
                parts = [
                    members[layout.parents[term] == p] for p in np.unique(layout.parents[term])
                ]
                self._siblings += parts
            self.members += parts
            self.terms += [term] * len(parts)
        terms = penalty.terms(layout)
        #: What each block pays.
        self.penalties = [terms[term] for term in self.terms]
        self.charged = [block for block, own in enumerate(self.penalties) if own.is_charged]
        self.is_quadratic = all(term.is_quadratic for term in terms)
        self.ridges = penalty.ridges(layout)
        #: The relative error of a moment: a sum over the rows, then a factorisation.
        self.noise = np.finfo(float).eps * (16 + layout.size**0.5 + problem.n_rows / 32)

    def under(self, squares: Squares) -> "Blocks":
        """The same blocks under another loss, in which rows may have no weight."""
        other = copy.copy(self)
        other.squares, rows = squares, squares.problem
        other.weights = np.maximum(rows.design.squares(squares.weights), 1e-6 * WEIGHTLESS)
        other.noise = np.finfo(float).eps * (16 + rows.layout.size**0.5 + rows.n_rows / 32)
        return other

    @cached_property
    def off(self) -> list[Choice]:
        """Each block, unused."""
        return list(map(Choice.off, self.penalties, map(len, self.members)))

    @property
    def has_weightless_outlier(self) -> bool:
        """Whether rows too light for `on_rows` to notice still hold a real part of the loss.

        Columns that differ only on such a row look dependent, and yet could fit it.
        """
        losses = self.squares.weights * self.squares.target**2
        return bool(losses[self.squares.weights < WEIGHTLESS].sum() > 1e-14 * losses.sum())

    def root(self) -> Node:
        layout, choices = self.problem.layout, []
        for members, term, own in zip(self.members, self.terms, self.penalties, strict=True):
            choice: Choice | None = Choice.open(own, len(members))
            assert choice is not None
            if self.weights[members[0]] == 0:
                choice = choice.switched_off()
            elif own.is_factor:
                if own.zero_matters and layout.pinned[term] >= 0:
                    choice = choice.zero(layout.pinned[term])
            elif own.is_quadratic and own.costs.lam0 == 0:
                choice = choice.switched_on()  # it costs nothing, so there is nothing to decide
            assert choice is not None
            choices.append(choice)
        return tuple(choices)

    def dimension(self, node: Node) -> int:
        """The number of free values at a node."""
        return sum([choice.dimension for choice in node])

    def seconds_for_gram(self, dimension: int) -> float:
        """Of so many values, which may all be numeric columns."""
        design = self.problem.design
        return design.seconds_for_gram() * min(1, dimension / max(len(design.numeric), 1)) ** 2

    def undecided(self, node: Node) -> list[int]:
        """The blocks whose penalty is not yet a known quadratic.

        Until all are decided, monotone blocks count too, since minimising out forgets their order.
        """
        undecided = {block for block in self.charged if not node[block].is_decided}
        if undecided and self.problem.layout.shapes:
            undecided |= {block for block in self.charged if node[block].is_monotone}
        return sorted(undecided)

    def has_ridge(self, block: int, is_wide: bool) -> bool:
        weights = self.squares.scale * self.weights[self.members[block]]
        least = _USEFUL_RIDGE * weights.max() if is_wide else _LEAST_RIDGE * weights.sum()
        return bool(self.penalties[block].costs.ridge >= least)

    def gap_costs(self, block: int) -> tuple[float, float]:
        return self.penalty.gap_costs(len(self.members[block]))

    def group_weights(self, block: int, choice: Choice) -> Vector:
        return add_up(choice.groups, self.weights[self.members[block]])

    def centred(self, beta: Vector) -> Vector:
        """Centre a nested factor's levels within each parent. `beta` may be one fit a row."""
        beta, weights = beta.copy(), self.problem.layout.level_weights
        for own in self._siblings:
            beta[..., own] -= (beta[..., own] @ weights[own] / weights[own].sum())[..., None]
        return beta

    def on_rows(self, beta: Vector) -> tuple[bool, Vector]:
        """Whether Xβ is constant, to the rounding of the data; and the Gram matrix times β."""
        layout, design = self.problem.layout, self.squares.problem.design
        sizes, weights = np.sqrt(self.weights), self.squares.weights
        sizes[layout.n_levels :] += np.abs(design.centres)
        fitted = design.times(self.centred(beta))
        for _ in range(2):
            fitted -= fitted @ weights
        gradient = design.transposed_times(weights * fitted)
        for siblings in self._siblings:
            portions = layout.level_weights[siblings] / layout.level_weights[siblings].sum()
            gradient[siblings] -= portions * gradient[siblings].sum()
        return vanishes(design, weights, beta, fitted, sizes), self.squares.scale * gradient

    def grouped(self, node: Node, live: list[int]) -> Grouped:
        counts = np.cumsum([0, *(len(node[block].states) for block in live)])
        members = np.concatenate([np.arange(0), *(self.members[block] for block in live)])
        variables = np.concatenate(
            [*(counts[i] + node[block].groups for i, block in enumerate(live)), counts[-1:]]
        )
        form = self._moments(members, live)
        weights = np.append(self.weights[members], form[-1, -1] or 1.0)
        if counts[-1] < len(members):
            order = np.argsort(variables, kind="stable")
            cuts = np.flatnonzero(np.diff(variables[order], prepend=-1))
            form = np.add.reduceat(np.add.reduceat(form[order], cuts)[:, order], cuts, axis=1)
            weights = np.add.reduceat(weights[order], cuts)
        roots = np.sqrt(weights)
        form /= roots
        form /= roots[:, None]
        return Grouped(
            form, roots * self.squares.scale**0.5, dict(zip(live, counts.tolist(), strict=False))
        )

    def _moments(self, members: Indices, live: list[int]) -> Matrix:
        """The Gram matrix of these coefficients and y."""
        squares, problem, layout = self.squares, self.squares.problem, self.problem.layout
        form = np.empty((len(members) + 1, len(members) + 1))
        if layout.size <= _WHOLE_GRAM or problem.is_tall or self._siblings:
            gram, cross, total = squares.moments
            form[:-1, :-1], cross = gram[members][:, members], cross[members]
        else:
            part, target = problem.design.part(np.array(live, dtype=np.intp)), squares.target
            form[:-1, :-1] = part.gram(squares.weights)
            cross = part.transposed_times(squares.weights * target)
            total = float(target**2 @ squares.weights)
        form[-1, :-1] = form[:-1, -1] = cross
        form[-1, -1] = total
        for siblings in self._siblings:
            at = np.flatnonzero(np.isin(members, siblings))
            portions = layout.level_weights[members[at]] / layout.level_weights[siblings].sum()
            form[at] -= np.outer(portions, form[at].sum(axis=0))
            form[:, at] -= np.outer(form[:, at].sum(axis=1), portions)
        return form
