"""Seeded CAP problems, and their optima from cvxpy on a dense one-hot matrix."""

import warnings
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

from catopt import Problem

DISJOINT = [["x0", "x1", "x2"], ["f0"], ["x3", "f1"], ["x4"], ["f2"]]
OVERLAPPING = [["x0", "x1", "f0"], ["x1", "x2", "x3"], ["x3", "f1", "x0"], ["f1"], ["x4", "f2"]]
NESTED = [["x0", "x1", "x2", "f0", "x3"], ["x1", "x2"], ["x2"], ["f0", "x3"], ["f1", "x4"], ["x4"]]


@dataclass
class Case:
    X: pd.DataFrame
    y: np.ndarray
    family: str
    weights: np.ndarray
    offset: Any

    def problem(self, **options):
        return Problem(self.X, self.y, None, self.family, self.weights, self.offset, **options)

    def dense(self):
        """The one-hot matrix in the input's order, and the column that each of its came from."""
        parts = [
            self.X[[name]] if name.startswith("x") else pd.get_dummies(self.X[name])
            for name in self.X
        ]
        sources = np.repeat(self.X.columns, [part.shape[1] for part in parts])
        return np.hstack([part.to_numpy(float) for part in parts]), sources

    def objective(self, penalty, beta, intercept):
        matrix, sources = self.dense()
        shares = self.weights / self.weights.sum()
        eta = matrix @ beta + intercept + (0 if self.offset is None else self.offset)
        if self.family == "gaussian":
            total = shares @ cp.square(self.y - eta) / 2
        else:
            total = shares @ (cp.logistic(eta) - cp.multiply(self.y, eta))
        if penalty.standardize:
            beta = cp.multiply(np.sqrt(shares @ (matrix - shares @ matrix) ** 2), beta)
        groups = penalty.groups or [[name] for name in self.X]
        norms = np.broadcast_to(penalty.norm, len(groups))
        weights = np.broadcast_to(penalty.group_weights, len(groups))
        for group, norm, weight in zip(groups, norms, weights, strict=True):
            size = cp.pnorm(beta[np.flatnonzero(sources.isin(group))], norm)
            total += penalty.lam * weight * size**penalty.overall_norm
        return total

    def value(self, solution):
        """The objective of a solution, from its public coefficients."""
        beta = np.hstack(list(solution.coef.values()))
        return float(self.objective(solution.penalty, beta, solution.intercept).value)

    def optimum(self, penalty):
        """The objective at cvxpy's solution, so never below the true optimum."""
        beta, intercept = cp.Variable(self.dense()[0].shape[1]), cp.Variable()
        objective = self.objective(penalty, beta, intercept)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL, max_step_fraction=0.9)
        return float(objective.value)


def make_case(seed, family="gaussian", n=60, n_numeric=5, levels=(4, 6, 3), plain=False):
    """Correlated numeric columns and uneven factors, interleaved, with weights and an offset."""
    rng = np.random.default_rng(seed)
    shared = rng.normal(size=n)
    columns, signal = {}, np.zeros(n)
    for j in range(n_numeric):
        values = rng.normal(size=n) + shared
        columns[f"x{j}"] = values * rng.uniform(0.5, 2) + rng.normal()
        signal += values * rng.normal() * (j % 3 == 0) / np.sqrt(1 + n_numeric / 5)
    for j, count in enumerate(levels):
        codes = rng.choice(count, n, p=rng.dirichlet(np.full(count, 2.0)))
        columns[f"f{j}"] = [f"level{code:03}" for code in codes]
        signal += rng.normal(size=count)[codes] * (j % 2 == 0)
    X = pd.DataFrame(columns)[list(rng.permutation(list(columns)))]
    y = signal + rng.normal(size=n)
    if family == "binomial":
        y = (y + rng.logistic(size=n) > np.median(y)).astype(float)
    if plain:
        return Case(X, y, family, np.ones(n), None)
    return Case(X, y, family, rng.uniform(0.2, 3, n), rng.normal(size=n) / 2)
