"""The data as plain arrays, and the objective of a solution, written out again."""

import copy
import math
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from catopt.exact.verify.bands import Bands
from catopt.exact.verify.known import Known
from catopt.exact.verify.losses import loss_of
from catopt.model.families import Vector
from catopt.model.penalties import L0Fusion, Penalty, Scope
from catopt.model.penalties.term import Costs
from catopt.model.problem import Problem
from catopt.model.shapes import SHARE_SLACK, Shape
from catopt.model.solution import Solution


class DesignMatrix:
    """The design matrix, with y and the numeric columns centred, and its blocks of columns."""

    def __init__(self, problem: Problem, solution: Solution) -> None:
        self.problem, self.weights, layout = problem, problem.weights, solution.layout
        self.scale = solution.penalty.squared_error_scale
        y = problem.y if problem.offset is None else problem.y - problem.offset
        self.y, self.y_mean = self._centred(y)
        numeric = [self._centred(values) for values in problem.data.numeric]
        self.deviations = np.array([np.sqrt(v**2 @ self.weights) for v, _ in numeric])
        units = np.ones(len(numeric))
        if solution.penalty.needs_deviations:
            units = 2 * np.where(self.deviations > 0, self.deviations, 1)
        self._units = np.append(np.ones(layout.n_levels), units)
        #: The solution's coefficients for these columns.
        self.beta = solution.beta * self._units
        self.numeric_means = np.array([mean for _, mean in numeric]) / units
        self.codes, self.starts = problem.data.codes, layout.starts
        self.numeric = [values / unit for (values, _), unit in zip(numeric, units, strict=True)]
        # Each row has one entry for each term.
        values = np.ones((len(y), layout.n_terms))
        places = np.tile(layout.starts[:-1], (len(y), 1))
        places[:, : layout.n_factors] += self.codes.T
        values[:, layout.n_factors :] = np.reshape(self.numeric, (-1, len(y))).T
        ends = np.arange(len(y) + 1) * layout.n_terms
        self.matrix = sparse.csr_array(
            (values.ravel(), places.ravel(), ends), (len(y), layout.size)
        )
        #: The columns' mean squares, before any nesting.
        self.squares = level_weights = self.weights @ self.matrix
        self.squares[layout.n_levels :] = [own**2 @ self.weights for own in self.numeric]
        self.centring = sparse.eye_array(layout.size or 1, format="lil")[
            : layout.size, : layout.size
        ]

        #: (term, its columns): a nested factor has one block for each parent.
        self.blocks: list[tuple[int, NDArray[np.intp]]] = []
        for term in range(layout.n_terms):
            own = np.arange(layout.starts[term], layout.starts[term + 1])
            is_nested = term in layout.parents and layout.penalized[term]
            parents = layout.parents[term] if is_nested else np.zeros(len(own))
            self.blocks += [(term, own[parents == parent]) for parent in np.unique(parents)]
            # Siblings sum to zero, so they act through their differences from their weighted mean.
            for _, siblings in self.blocks[-len(np.unique(parents)) :] if is_nested else ():
                means = level_weights[siblings] / level_weights[siblings].sum()
                self.centring[np.ix_(siblings, siblings)] = np.eye(len(siblings)) - means
        self.centring = self.centring.tocsc()
        self.is_nested, self._plain = bool(layout.parents), self.matrix
        if self.is_nested:
            self.matrix = self.matrix @ self.centring
        self._squares: list[float] = self.squares.tolist()
        self.columns: list[list[int]] = [own.tolist() for _, own in self.blocks]
        #: Each column's block, and its place in that.
        self.places = {c: (b, k) for b, own in enumerate(self.columns) for k, c in enumerate(own)}

    def at(self, solution: Solution) -> "DesignMatrix":
        """With the coefficients of another solution, under the same penalty."""
        other = copy.copy(self)
        other.beta = solution.beta * self._units
        return other

    def on(self, rows: NDArray[np.intp]) -> "DesignMatrix":
        """Some of the rows, which are yet to be `weighted`."""
        other = copy.copy(self)
        other.codes, other.matrix = self.codes[:, rows], self.matrix[rows]
        other._plain = self._plain[rows] if self.is_nested else other.matrix
        other.numeric = [values[rows] for values in self.numeric]
        return other

    def unnested(self) -> "DesignMatrix":
        """A wider model, in which siblings need not sum to zero."""
        other = copy.copy(self)
        other.matrix, other.is_nested = self._plain, False
        return other

    def weighted(self, weights: Vector, y: Vector) -> "DesignMatrix":
        """For the loss Σ weights·(y − intercept − Xβ)²."""
        other = copy.copy(self)
        other.scale = float(weights.sum())
        other.weights = weights / other.scale
        other.y, other.y_mean = other._centred(y)
        levels = [np.bincount(codes, other.weights) for codes in self.codes]
        other.squares = np.concatenate([*levels, [v**2 @ other.weights for v in self.numeric]])
        other._squares = other.squares.tolist()
        return other

    def weight(self, columns: Iterable[int]) -> float:
        return sum([self._squares[column] for column in columns])

    def _centred(self, values: Vector) -> tuple[Vector, float]:
        heaviest = float(values[self.weights.argmax()])
        mean = float((values - heaviest) @ self.weights)
        return values - heaviest - mean, heaviest + mean


def _costs(data: DesignMatrix, penalty: Penalty, term: int) -> Costs:
    schema = data.problem.schema
    if not (isinstance(penalty, L0Fusion) and data.problem.layout.penalized[term]):
        return Costs()
    given = penalty.multipliers or {}
    lam, lam0, ridge = (
        getattr(penalty, name) * given.get(name, {}).get(schema.names[term], 1)
        for name in ("lam", "lam0", "ridge")
    )
    return Costs(lam * (term < len(schema.factors)), lam0, ridge)


class Prices:
    """The penalty's numbers. Those that it lacks are zero."""

    def __init__(self, data: DesignMatrix, solution: Solution) -> None:
        penalty, self.layout = solution.penalty, solution.layout
        self.counts, self._slope = isinstance(penalty, L0Fusion), penalty.lam
        self.lasso, self._gamma = (float(getattr(penalty, name, 0)) for name in ("lasso", "gamma"))
        by_term = [_costs(data, penalty, term) for term in range(self.layout.n_terms)]
        #: Each block's price of a cluster, a nonzero and a square.
        self.costs = [by_term[term] for term, _ in data.blocks]
        #: The last two of those, for each coefficient.
        _, self.lam0s, self.ridges = np.reshape(by_term, (-1, 3))[self.layout.term_of].T
        self.floor, self.objective = math.fsum(own.lam for own in by_term), solution.objective
        self.least_lam = min((own.lam for own in by_term if own.lam), default=0.0)
        #: Each block's. There is one block for each term wherever there are shapes.
        self.shapes, self._weights = self.layout.shapes, data.squares
        self._is_charged = [
            bool(
                self.layout.penalized[term]
                and (term < self.layout.n_factors or self.counts or self.lasso)
            )
            for term, _ in data.blocks
        ]

    def doubled(self) -> "Prices":
        """With twice the price of a cluster and of a nonzero."""
        other = copy.copy(self)
        other.costs = [Costs(2 * lam, 2 * lam0, ridge) for lam, lam0, ridge in self.costs]
        other.lam0s, other.floor = 2 * self.lam0s, 2 * self.floor
        other.least_lam = 2 * self.least_lam
        return other

    def charges(self, block: int) -> bool:
        return self._is_charged[block]

    def least(self, block: int, known: Known) -> float:
        if not (self.counts and self.charges(block)):
            return 0.0
        lam, lam0, _ = self.costs[block]
        least = known.least_price(lam, lam0)
        if block not in self.shapes or not known.is_used:
            return least
        bands = self.bands(block, known)
        count = max(bands.least, 2) if bands else known.least_price(1, 0)
        if count == math.inf or 0 < self.shapes[block].max_clusters < count:
            return math.inf
        return max(least, lam * count + known.least_price(0, lam0) * bool(bands))

    def bands(self, block: int, known: Known) -> Bands | None:
        if block not in self.shapes or not self.shapes[block].is_ordered:
            return None
        return Bands(self.shapes[block], self._weights[self.layout.span(block)], known)

    def gap_costs(self, known: Known) -> tuple[float, float]:
        return self._slope * (len(known.labels) - 1) ** 0.5, self._gamma


def _count_clusters(values: Vector, weights: Vector, shape: Shape) -> float:
    """Infinite if the values do not have the shape."""
    count, shares = len(set(values.tolist())), np.ones(1)
    if shape.is_ordered:
        own = values[: len(values) - shape.has_missing]
        shares = np.add.reduceat(weights[: len(own)], np.flatnonzero(np.diff(own, prepend=np.nan)))
        shares = np.append(shares, [weights[-1]] * (values[-1] not in own))
        count = len(shares)
        if (np.diff(own) * shape.direction < 0).any():
            return math.inf
    is_light = len(shares) > 1 and shares.min() < shape.min_share - SHARE_SLACK
    return math.inf if is_light or 0 < shape.max_clusters < count else count


def predictor(data: DesignMatrix, solution: Solution) -> Vector:
    """With the solution's own intercept, and the offset."""
    centred = solution.intercept + data.numeric_means @ data.beta[solution.layout.n_levels :]
    return data.problem.with_offset(centred + data.matrix @ data.beta)


def objective(data: DesignMatrix, solution: Solution) -> tuple[float, float, float]:
    """The objective, the loss and the intercept. For squared loss that is the best one."""
    penalty, layout, beta = solution.penalty, solution.layout, data.beta
    residual = data.y - data.matrix @ beta
    shift = float(residual @ data.weights)
    loss = penalty.squared_error_scale * float((residual - shift) ** 2 @ data.weights)
    intercept = data.y_mean + shift - data.numeric_means @ beta[layout.n_levels :]
    if family := loss_of(data.problem.family):
        y, eta, intercept = data.problem.y, predictor(data, solution), solution.intercept
        loss = float((family.excess(y, eta) + family.infima(y)) @ data.weights)
    value = loss
    for term, columns in data.blocks:
        own, is_factor = beta[columns], term < layout.n_factors
        if not layout.penalized[term]:
            continue
        if isinstance(penalty, L0Fusion):
            count = _count_clusters(own, data.squares[columns], layout.shapes.get(term, Shape()))
            lam, lam0, ridge = _costs(data, penalty, term)
            value += lam * count if count < math.inf else count
            value += lam0 * np.count_nonzero(own) + ridge * float(own @ own)
        elif isinstance(penalty, Scope):
            slope = penalty.lam * np.sqrt(len(own))
            gaps = np.diff(np.sort(own)).clip(max=penalty.gamma * slope)
            value += float(gaps @ (slope - gaps / (2 * penalty.gamma)))
            value += penalty.lasso * abs(own[0]) * (not is_factor)
    return float(value), loss, float(intercept)
