"""A table, its response and, where it is known, the truth behind them."""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from catopt.errors import InputError, check_count
from catopt.model.families import Vector
from catopt.model.problem import Problem


@dataclass(frozen=True, eq=False, repr=False)
class Dataset:
    """A table, its response and, where it is known, the truth behind them.

    Every generator and loader returns one. A field of the truth is None where it is unknown.

    Parameters
    ----------
    X : DataFrame
        The features. Factors have the category dtype.
    y : ndarray
        The response. For the binomial family, 0 or 1, or proportions with the trials as weights.
    family : str or Tweedie, default "gaussian"
        "gaussian", "binomial", "poisson", "gamma", "tweedie" or `catopt.Tweedie(power)`.
    coef : dict, optional
        The true coefficients, in the form of `Solution.coef`. The true intercept is zero.
    signal : ndarray, optional
        Each row's response without its noise.
    sigma : float, optional
        The standard deviation of the noise.
    covariance : DataFrame, optional
        Of the columns of X, where all are numeric. Model error is δᵀ·covariance·δ, where δ is the
        error in the coefficients.
    groups : dict, optional
        Named groupings of the columns, for a composite absolute penalty.
    hierarchy : dict, optional
        {column: the columns that must enter before it}.
    sample_weight, offset : ndarray, optional
        One value per row, as for `Problem`.
    """

    X: pd.DataFrame
    y: Vector
    family: str = "gaussian"
    coef: dict[str, Any] | None = None
    signal: Vector | None = None
    sigma: float | None = None
    covariance: pd.DataFrame | None = None
    groups: dict[str, list[list[str]]] | None = None
    hierarchy: dict[str, list[str]] | None = None
    sample_weight: Vector | None = None
    offset: Vector | None = None

    @property
    def categorical(self) -> list[str]:
        """The names of the factors."""
        return [c for c, dtype in self.X.dtypes.items() if isinstance(dtype, pd.CategoricalDtype)]

    def problem(self, **options: Any) -> Problem:
        """Encode these rows as a `Problem`.

        Parameters
        ----------
        **options
            Passed to `Problem`. A `sample_weight` or `offset` replaces the data set's own.

        Returns
        -------
        Problem
            The rows, ready to fit.
        """
        own: dict[str, Any] = {"sample_weight": self.sample_weight, "offset": self.offset}
        return Problem(self.X, self.y, family=self.family, **(own | options))

    def take(self, rows: NDArray[Any] | slice) -> "Dataset":
        """The rows at these positions, with the same truth.

        Parameters
        ----------
        rows : ndarray or slice
            Positions from 0, or a boolean mask.

        Returns
        -------
        Dataset
            Those rows, numbered afresh from 0.
        """
        vectors = {name: getattr(self, name) for name in ("y", "signal", "sample_weight", "offset")}
        taken = {name: values[rows] for name, values in vectors.items() if values is not None}
        return replace(self, X=self.X.iloc[rows].reset_index(drop=True), **taken)

    def split(
        self, train: int, validation: int = 0, seed: int | None = None, drop_unseen: bool = False
    ) -> "Split":
        """Take `train` rows and `validation` rows, and leave the rest for testing.

        Parameters
        ----------
        train : int
            The number of training rows.
        validation : int, default 0
            The number of validation rows.
        seed : int, optional
            Take the rows at random. By default they go in order, which suits generated data.
        drop_unseen : bool, default False
            Remove held-out rows with a level that training lacks, as the papers do.

        Returns
        -------
        Split
            The training, validation and test sets.

        Examples
        --------
        >>> from catopt import datasets
        >>> train, validation, test = datasets.make_scope(n=100).split(60, 25)
        >>> len(train), len(validation), len(test)
        (60, 25, 15)
        """
        check_count("train", train)
        check_count("validation", validation, least=0)
        if train + validation > len(self):
            raise InputError(
                f"cannot take {train:,} training and {validation:,} validation rows "
                f"from {len(self):,}"
            )
        order = np.arange(len(self)) if seed is None else generator(seed).permutation(len(self))
        inside, *outside = np.split(order, [train, train + validation])
        if drop_unseen:
            seen = np.ones(len(self), dtype=np.bool_)
            for name in self.categorical:
                codes = self.X[name].cat.codes.to_numpy()
                seen &= np.isin(codes, codes[inside])
            outside = [rows[seen[rows]] for rows in outside]
        return Split(*(self.take(rows) for rows in (inside, *outside)))

    def __len__(self) -> int:
        return len(self.y)

    def __repr__(self) -> str:
        factors = len(self.categorical)
        return (
            f"Dataset({len(self):,} rows, {factors} factors, "
            f"{self.X.shape[1] - factors} numeric columns, family={self.family!r})"
        )


class Split(NamedTuple):
    """The three parts that `Dataset.split` returns.

    Parameters
    ----------
    train : Dataset
        The rows to fit.
    validation : Dataset
        The rows to tune on. It may be empty.
    test : Dataset
        The remaining rows. It may be empty.
    """

    train: Dataset
    validation: Dataset
    test: Dataset


def with_noise(
    X: pd.DataFrame,
    coef: dict[str, Any],
    sigma: float,
    rng: np.random.Generator,
    snr: float | None = None,
    **truth: Any,
) -> Dataset:
    """The linear model with these coefficients and Gaussian noise."""
    check_size("sigma", sigma)
    signal = linear_predictor(X, coef)
    if snr is not None:
        check_size("snr", snr)
        if not (snr > 0 and np.ptp(signal) > 0):
            raise InputError("snr must be positive, and needs a signal that varies over the rows")
        sigma = float(np.sqrt(signal.var() / snr))
    y = signal + sigma * rng.standard_normal(len(X))
    return Dataset(X, y, coef=coef, signal=signal, sigma=float(sigma), **truth)


def linear_predictor(X: pd.DataFrame, coef: dict[str, Any]) -> Vector:
    total = np.zeros(len(X))
    for name, effect in coef.items():
        if not isinstance(effect, pd.Series):
            total += effect * X[name].to_numpy()
        elif effect.any():
            total += effect.to_numpy()[X[name].cat.codes.to_numpy()]
    return total


def generator(seed: int) -> np.random.Generator:
    check_count("seed", seed, least=0)
    return np.random.default_rng(seed)


def check_size(name: str, value: Any, most: float = 1e100) -> None:
    if not isinstance(value, Real) or not 0 <= float(value) <= most:
        raise InputError(f"{name} must be a number from 0 to {most:g}, not {value!r}")


def choose(name: str, value: Any, options: dict[Any, Any]) -> Any:
    """`options[value]`, or an error that lists the choices."""
    if value not in list(options):
        raise InputError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}")
    return options[value]
