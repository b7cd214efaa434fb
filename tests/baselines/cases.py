"""Small, awkward data sets, and their losses written out for cvxpy."""

import cvxpy as cp
import numpy as np
import pandas as pd
from scipy.special import expit

from catopt.datasets import Dataset


def awkward(seed, family="gaussian", n=90, sizes=(7, 5, 2)):
    """Uneven counts and weights, an offset, a factor nested in another, and correlated numbers."""
    rng = np.random.default_rng(seed)
    codes = [rng.choice(size, n, p=rng.dirichlet(np.full(size, 2.0))) for size in sizes]
    codes.append(codes[0] // 3)
    X = pd.DataFrame({f"f{j}": pd.Categorical(column) for j, column in enumerate(codes)})
    X["u"] = rng.normal(5, 2, n)
    X["v"] = X["u"] + rng.normal(size=n)
    eta = rng.choice([-1.0, 0, 1], sizes[0])[codes[0]] + 0.5 * (codes[1] > 1) + (X["u"] - 5) / 5
    draws = {
        "gaussian": lambda: eta.to_numpy() + rng.normal(size=n),
        "binomial": lambda: rng.binomial(1, expit(eta)),
        "poisson": lambda: rng.poisson(np.exp(eta)),
    }
    extras = {"sample_weight": rng.uniform(0.2, 3, n), "offset": rng.normal(0, 0.2, n)}
    return Dataset(X, draws[family]().astype(float), family, **extras)


def dummies(data):
    """{column: its block of the design matrix}, for the levels that have rows."""
    return {
        name: pd.get_dummies(column.cat.remove_unused_categories(), dtype=float).to_numpy()
        if name in data.categorical
        else column.to_numpy()[:, None]
        for name, column in data.X.items()
    }


def shares(data):
    weights = np.ones(len(data)) if data.sample_weight is None else data.sample_weight
    return weights / weights.sum()


def loss(data, eta):
    eta = eta if data.offset is None else eta + data.offset
    if data.family == "gaussian":
        return shares(data) @ cp.square(data.y - eta) / 2
    cumulant = cp.logistic(eta) if data.family == "binomial" else cp.exp(eta)
    return shares(data) @ (cumulant - cp.multiply(data.y, eta))


def against_cvxpy(data, fit, penalty, constraints=lambda coef: []):
    """The objective of `fit`, cvxpy's optimum, and cvxpy's coefficients."""
    blocks = dummies(data)
    coef = {name: cp.Variable(block.shape[1]) for name, block in blocks.items()}
    intercept = cp.Variable()
    eta = intercept + sum(blocks[name] @ coef[name] for name in blocks)
    objective = loss(data, eta) + penalty(coef)
    best = cp.Problem(cp.Minimize(objective), constraints(coef)).solve(solver=cp.CLARABEL)
    theirs = {name: variable.value.copy() for name, variable in coef.items()}
    intercept.value = fit.intercept
    for name, variable in coef.items():
        variable.value = np.atleast_1d(np.asarray(fit.coef[name]))
    assert all(constraint.value(0) for constraint in constraints(coef))
    return objective.value, best, theirs
