"""The exact path of squared loss under L∞ norms on disjoint or nested groups.

Give each group a level t, at least the size of its own coefficients and the levels of the groups
inside it. The problem is then a quadratic program whose costs are linear in `lam`. While the same
constraints bind, every slack and multiplier is linear in `lam`, and the next knot is where the
first of them reaches zero.
"""

import numpy as np
from scipy import linalg, sparse

from catopt.cap.groups import Groups, Indices
from catopt.cap.losses import Matrix
from catopt.cap.objective import CAPObjective, check_arguments
from catopt.cap.path import CAPPath
from catopt.cap.penalty import CAP
from catopt.errors import InputError, SolverError
from catopt.model.families import Vector
from catopt.model.problem import Problem

# A slack that would stay above minus this fraction of its scale down to lam = 0 is never reached.
# That passes over aliased columns, whose multipliers are proportional to lam.
NEGLIGIBLE = 1e-10
TIE = 1e-11


def exact_path(problem: Problem, penalty: CAP) -> CAPPath:
    """Every knot from `lam_max` down to `penalty.lam`, which may be zero.

    Needs squared loss, and groups of norm inf that are disjoint or nested. A group of norm 1
    counts as one group per coefficient, so the lasso is included.

    Parameters
    ----------
    problem : Problem
        The data, of the Gaussian family.
    penalty : CAP
        The penalty, with an overall norm of 1. Its `lam` is where the path ends.

    Returns
    -------
    CAPPath
        The path, which is linear between its knots.
    """
    check_arguments(problem, penalty)
    if not problem.family.is_least_squares or penalty.overall_norm != 1:
        raise InputError("the exact path needs squared loss and overall_norm=1: use BLasso")
    objective = CAPObjective(problem, penalty.at(1))
    groups, free = objective.groups, objective.groups.free
    forest = _Forest(groups)
    gram = problem.moments.gram * np.outer(groups.units, groups.units)
    cross = problem.moments.cross * groups.units
    # Minimise out the unpenalised coefficients.
    inverse = objective.loss.metric(objective.origin).free_inverse
    response, free_fit = inverse @ gram[free], inverse @ cross[free]
    state = _Homotopy(
        forest,
        (gram - gram[:, free] @ response)[np.ix_(forest.columns, forest.columns)],
        (cross - gram[:, free] @ free_fit)[forest.columns],
        np.sqrt(gram.diagonal()[forest.columns] * problem.moments.total),
    )
    lams, betas = [], []
    for lam, penalised in state.trace(penalty.lam):
        beta = np.zeros(groups.size)
        beta[forest.columns] = penalised
        beta[free] = free_fit - response @ beta
        lams.append(lam)
        betas.append(beta)
    return CAPPath(objective, lams, betas)


class _Forest:
    """Groups as nodes, each the child of the smallest group around it.

    Attributes
    ----------
    columns : ndarray
        The penalised coefficients.
    homes : ndarray
        The smallest group that holds each of `columns`.
    parents, weights : ndarray
        Per node. A root is its own parent.
    layers : list of ndarray
        The nodes that are not roots, by depth.
    """

    def __init__(self, groups: Groups) -> None:
        nodes: list[tuple[Indices, float]] = []
        for group, (norm, weight) in enumerate(zip(groups.norms, groups.weights, strict=True)):
            members = groups[group][groups.units[groups[group]] > 0]
            if norm == 1 or len(members) <= 1:
                nodes += [(member, weight) for member in members[:, None]]
            elif norm == np.inf:
                nodes.append((members, weight))
            else:
                raise InputError(f"the exact path needs norm=inf or 1, not {norm:g}: use BLasso")
        nodes.sort(key=lambda node: -len(node[0]))
        homes = np.full(groups.size, -1)
        self.parents, depths = np.arange(len(nodes)), np.zeros(len(nodes), dtype=np.int64)
        for node, (members, _) in enumerate(nodes):
            parent = homes[members[0]]
            if (homes[members] != parent).any():
                raise InputError(
                    "the exact path needs groups that are disjoint or nested, as in a tree, and "
                    "two of these overlap in part: use the default solver or BLasso"
                )
            if parent >= 0:
                self.parents[node], depths[node] = parent, depths[parent] + 1
            homes[members] = node
        self.columns = np.flatnonzero(homes >= 0)
        self.homes, self.weights = homes[self.columns], np.array([weight for _, weight in nodes])
        self.layers = [np.flatnonzero(depths == d + 1) for d in range(depths.max(initial=0))]


class _Homotopy:
    """The binding constraints. A quantity linear in `lam` is a row: (value at 0, slope).

    Attributes
    ----------
    signs : ndarray
        Per coefficient: ±1 where it equals ± its home's level, and 0 where it is inside.
    joined : ndarray
        Per node: whether its level is its parent's. Joined nodes form a cluster.
    lifted : ndarray
        Per node that tops a cluster: whether its level is free to leave zero.
    """

    def __init__(self, forest: _Forest, gram: Matrix, cross: Vector, scales: Vector) -> None:
        self.forest, self.gram, self.cross, self.scales = forest, gram, cross, scales
        self.signs = np.where(cross < 0, -1.0, 1.0)
        self.joined = np.zeros(len(forest.parents), dtype=np.bool_)
        self.lifted = self.joined.copy()
        self.tops = np.arange(len(forest.parents))
        self.levels = np.zeros((len(forest.parents), 2))
        self.beta = np.zeros((len(cross), 2))
        self.neg_gradient = np.column_stack([cross, np.zeros(len(cross))])

    def trace(self, end: float) -> list[tuple[float, Vector]]:
        knots: list[tuple[float, Vector]] = []
        lam, chooser = np.inf, np.random.default_rng(0)
        for _ in range(1000 + 200 * (len(self.signs) + len(self.joined))):
            slacks, scales = self._slacks()
            falling = (slacks[:, 0] < -NEGLIGIBLE * scales) & (
                slacks[:, 0] + end * slacks[:, 1] < 0
            )
            if not falling.any():
                return [*(k for k in knots if k[0] > end), (end, self.beta @ [1, end])]
            roots = np.zeros(len(slacks))
            roots[falling] = -slacks[falling, 0] / np.maximum(slacks[falling, 1], 1e-200)
            lam = min(lam, roots.max())
            # A fixed order among tied events can cycle, and a random one finds its way out.
            tied = np.flatnonzero(roots >= lam * (1 - TIE))
            event = int(tied[chooser.integers(len(tied))])
            before = self.beta @ [1, lam]
            if self._pivot(event):
                self._solve()
                # A knot has the zeros of the pieces on both sides of it.
                before[~self.beta.any(axis=1)] = 0
                if knots and lam >= knots[-1][0] * (1 - TIE):
                    knots[-1][1][before == 0] = 0
                else:
                    knots.append((lam, before))
        raise SolverError(f"the exact path cycles at lam={lam:g}: use the default solver")

    def _slacks(self) -> tuple[Matrix, Vector]:
        """What must stay non-negative: two rows per coefficient, then two per node."""
        forest, n_nodes = self.forest, len(self.joined)
        tied, bounds = (self.signs != 0)[:, None], self.levels[forest.homes]
        pressure = self.signs[:, None] * self.neg_gradient
        # What a node's part of its cluster pushes upward with, less what its weights hold down.
        flows = np.zeros((n_nodes, 3))
        np.add.at(flows, forest.homes, np.column_stack([pressure, self.scales]))
        flows[:, 1] -= forest.weights
        for layer in reversed(forest.layers):
            nodes = layer[self.joined[layer]]
            np.add.at(flows, forest.parents[nodes], flows[nodes])
        held = np.where(self.joined[:, None], flows[:, :2], -flows[:, :2])
        headroom = self.levels[forest.parents] - self.levels
        slacks = [
            np.where(tied, pressure, bounds - self.beta),
            np.where(tied, 0, bounds + self.beta),
            np.where(self.lifted[:, None], self.levels, held),
            np.where(self.lifted[:, None], headroom, 0),
        ]
        sizes = np.abs(bounds[:, 0])
        heights = np.abs(self.levels[:, 0]) + np.abs(self.levels[forest.parents, 0])
        scales = [
            np.where(tied[:, 0], self.scales, sizes),
            sizes,
            np.where(self.lifted, heights, flows[:, 2]),
            heights,
        ]
        return np.concatenate(slacks), np.concatenate(scales)

    def _pivot(self, event: int) -> bool:
        """Change the constraint whose slack has run out. Return whether the path has a kink."""
        forest, n_columns = self.forest, len(self.signs)
        if event < 2 * n_columns:
            negative, column = divmod(event, n_columns)
            has_kink = bool(self.lifted[self.tops[forest.homes[column]]])
            if self.signs[column] == 0:
                self.signs[column] = -1 if negative else 1
            else:
                self.signs[column] *= 0 if has_kink else -1
            return has_kink
        meets_parent, node = divmod(event - 2 * n_columns, len(self.joined))
        parent = forest.parents[node]
        has_kink = parent == node or bool(self.lifted[self.tops[parent]] or self.lifted[node])
        if meets_parent:
            self.joined[node], self.lifted[node] = True, False
        elif self.lifted[node]:
            self.lifted[node] = False
        elif self.joined[node]:
            self.joined[node], self.lifted[node] = False, has_kink
        else:
            self.joined[node], self.lifted[node] = not has_kink, has_kink
        for layer in forest.layers:
            self.tops[layer] = np.where(self.joined[layer], self.tops[forest.parents[layer]], layer)
            # Nothing inside a group at zero stays above zero.
            self.lifted[layer] &= self.lifted[self.tops[forest.parents[layer]]]
        self.signs[(self.signs == 0) & ~self.lifted[self.tops[forest.homes]]] = 1
        return has_kink

    def _solve(self) -> None:
        """Find the line on which the lifted levels and the inside coefficients are stationary."""
        forest, clusters = self.forest, np.flatnonzero(self.lifted)
        tops, inside = self.tops[forest.homes], self.signs == 0
        moving = np.flatnonzero(self.lifted[tops])
        unknowns = np.where(
            inside, len(clusters) + np.cumsum(inside) - 1, np.searchsorted(clusters, tops)
        )
        basis = sparse.csr_array(
            (np.where(inside, 1, self.signs)[moving], (unknowns[moving], moving)),
            shape=(len(clusters) + inside.sum(), len(tops)),
        )
        costs = np.zeros(basis.shape[0])
        costs[: len(clusters)] = np.bincount(self.tops, forest.weights, len(self.tops))[clusters]
        products = basis @ self.gram
        try:
            factor = linalg.cho_factor(basis @ products.T, check_finite=False)
        except linalg.LinAlgError as error:
            message = "columns are too nearly aliased for the exact path: use the default solver"
            raise SolverError(message) from error
        line = linalg.cho_solve(factor, np.column_stack([basis @ self.cross, -costs]))
        self.beta, self.neg_gradient = basis.T @ line, -products.T @ line
        self.neg_gradient[:, 0] += self.cross
        self.levels[:] = 0
        self.levels[clusters] = line[: len(clusters)]
        self.levels = self.levels[self.tops]
