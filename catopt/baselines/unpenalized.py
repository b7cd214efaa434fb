"""Fits with no penalty: on every level, or on the true clusters."""

import numpy as np
import pandas as pd

from catopt.baselines.fit import BaselineFit, LinearFit, Rows, problem_of
from catopt.errors import InputError
from catopt.heuristics import fitters
from catopt.model.families import Vector
from catopt.model.problem import Problem


def least_squares(train: Rows, validation: Rows | None = None, seed: int = 0) -> BaselineFit:
    """Fit a coefficient for every level, with no penalty.

    Outside the Gaussian family this is the generalised linear model, such as logistic regression.

    Parameters
    ----------
    train : Dataset
        The rows to fit.
    validation : Dataset, optional
        Not used.
    seed : int, default 0
        Not used.

    Returns
    -------
    BaselineFit
        The unpenalised fit.
    """
    problem = problem_of(train)
    return fit_partition(problem, apart(problem))


def oracle(train: Rows, validation: Rows | None = None, seed: int = 0) -> BaselineFit:
    """Least squares that knows from `train.coef` which levels are fused and which terms are 0.

    Parameters
    ----------
    train : Dataset
        The rows to fit. Their true `coef` must be known.
    validation : Dataset, optional
        Not used.
    seed : int, default 0
        Not used.

    Returns
    -------
    BaselineFit
        The unpenalised fit of the true clusters and columns.
    """
    truth = getattr(train, "coef", None)
    if truth is None:
        raise InputError("oracle least squares needs a data set whose true `coef` is known")
    problem = problem_of(train)
    effects = [pd.Series(truth[f.name]).loc[list(f.levels)] for f in problem.schema.factors]
    numeric = [truth[name] for name in problem.schema.numeric]
    return fit_partition(problem, np.concatenate([*effects, numeric], dtype=np.float64))


def apart(problem: Problem) -> Vector:
    """Labels that fuse nothing and drop nothing."""
    return np.arange(1, problem.layout.size + 1, dtype=np.float64)


def fit_partition(problem: Problem, labels: Vector, **chosen: float) -> LinearFit:
    """Levels of a factor with equal labels share a coefficient, and a label of zero stays zero."""
    return LinearFit(fitters.fit_partition(problem, labels), chosen=chosen)
