"""What a baseline takes and returns."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from catopt.data.schema import Encoded, Schema
from catopt.datasets import Dataset
from catopt.heuristics.descent import Point
from catopt.heuristics.solve import scored
from catopt.model import shapes
from catopt.model.families import Vector
from catopt.model.penalties import NO_PENALTY
from catopt.model.problem import Problem
from catopt.model.solution import Solution


class Rows(Protocol):
    """Training or validation data. A `catopt.datasets.Dataset` is one."""

    @property
    def X(self) -> Any: ...

    @property
    def y(self) -> Any: ...

    def problem(self) -> Problem: ...


def problem_of(train: Rows) -> Problem:
    """No baseline uses an order or a cap, so none hints at one or ignores one in silence."""
    problem = train.problem(ordered=()) if type(train) is Dataset else train.problem()
    if problem.layout.shapes:
        raise shapes.refusal("the baselines: make the problem without them")
    return problem


@dataclass(frozen=True, eq=False)
class BaselineFit:
    """A fitted baseline.

    Parameters
    ----------
    chosen : dict, default {}
        Its tuning parameters, by name.
    path : sequence of BaselineFit, optional
        The fit at every candidate, where `path=True` asked for them.

    Attributes
    ----------
    intercept : float
        As `Solution.intercept`. Trees have none.
    dimension : float
        The number of free parameters, or for trees the number of leaves.
    converged : bool
        Whether the solver met its tolerance.
    """

    chosen: dict[str, float] = field(default_factory=dict, kw_only=True)
    path: Sequence["BaselineFit"] | None = field(default=None, kw_only=True, repr=False)

    def predict(self, X: Any, offset: Any = None) -> Vector:
        """Predict the expected response.

        Parameters
        ----------
        X : DataFrame or array-like
            Rows with the training columns.
        offset : array-like or float, optional
            As in `Solution.predict`. Trees take none.

        Returns
        -------
        ndarray
            One value per row: for the binomial family, the probability of the second class.
        """
        raise NotImplementedError

    @property
    def coef(self) -> dict[Hashable, Any] | None:
        """As `Solution.coef`, or None for trees."""
        return None


@dataclass(frozen=True, eq=False)
class LinearFit(BaselineFit):
    """Coefficients, held as a `Solution` with no penalty: its objective is the loss alone."""

    solution: Solution

    @classmethod
    def of(cls, problem: Problem, point: Point, **chosen: float) -> "LinearFit":
        return cls(scored(problem, NO_PENALTY, point), chosen=chosen)

    def predict(self, X: Any, offset: Any = None) -> Vector:
        return self.solution.predict(X, offset)

    def linear_predictor(self, data: Encoded) -> Vector:
        return self.solution.linear_predictor(data)

    @property
    def coef(self) -> dict[Hashable, Any]:
        return self.solution.coef

    @property
    def intercept(self) -> float:
        """The intercept."""
        return self.solution.intercept

    @property
    def dimension(self) -> float:
        """The number of free parameters, the intercept included."""
        return self.solution.dimension

    @property
    def converged(self) -> bool:
        """Whether the solver met its tolerance."""
        return self.solution.converged


def one_hot(schema: Schema, data: Encoded) -> sparse.csc_matrix:
    """A column for every level, then the numeric columns. An unseen level sets none."""
    blocks = []
    for factor, codes in zip(schema.factors, data.codes, strict=True):
        rows = np.flatnonzero(codes >= 0).astype(np.int32)
        shape = (len(codes), len(factor.levels))
        blocks.append(sparse.csc_matrix((np.ones(len(rows)), (rows, codes[rows])), shape))
    return sparse.hstack([*blocks, sparse.csc_matrix(data.numeric.T)], format="csc")


def design_matrix(problem: Problem) -> sparse.csc_matrix:
    """`problem.design` as a sparse matrix."""
    return one_hot(problem.schema, Encoded(problem.design.codes, problem.design.numeric))
