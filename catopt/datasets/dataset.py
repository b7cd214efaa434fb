"""A table, its response and, where it is known, the truth behind them."""

from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from catopt.errors import InputError
from catopt.model.families import Vector
from catopt.model.problem import Problem


@dataclass(frozen=True, eq=False, repr=False)
class Dataset:
    """What every generator and loader returns. A field of the truth is None where it is unknown.

    Attributes:
        X: The features. Factors have the category dtype.
        y: The response; 0 or 1 for the binomial family.
        coef: The true coefficients, in the form of `Solution.coef`. The true intercept is zero.
        signal: Each row's response without its noise.
        sigma: The standard deviation of the noise.
        covariance: Of the columns of X, where all are numeric. Model error is δᵀ·covariance·δ.
        groups: Named groupings of the columns, for a composite absolute penalty.
        hierarchy: {column: the columns that must enter before it}.
        sample_weight, offset: As for `Problem`.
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
        """These rows as a `Problem`, which takes the `options`."""
        own: dict[str, Any] = {"sample_weight": self.sample_weight, "offset": self.offset}
        return Problem(self.X, self.y, family=self.family, **(own | options))

    def take(self, rows: NDArray[Any] | slice) -> "Dataset":
        """The rows at these positions, with the same truth."""
        vectors = {name: getattr(self, name) for name in ("y", "signal", "sample_weight", "offset")}
        taken = {name: values[rows] for name, values in vectors.items() if values is not None}
        return replace(self, X=self.X.iloc[rows].reset_index(drop=True), **taken)

    def split(
        self, train: int, validation: int = 0, seed: int | None = None, drop_unseen: bool = False
    ) -> "Split":
        """Take `train` rows and `validation` rows, and leave the rest for testing.

        Rows are taken in order, which suits generated data, or at random if `seed` is given.
        `drop_unseen` removes held-out rows with a level that training lacks, as the papers do.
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
    train: Dataset
    validation: Dataset
    test: Dataset


def with_noise(
    X: pd.DataFrame, coef: dict[str, Any], sigma: float, rng: np.random.Generator, **truth: Any
) -> Dataset:
    """The linear model with these coefficients and Gaussian noise."""
    check_size("sigma", sigma)
    signal = linear_predictor(X, coef)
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


def check_count(name: str, value: Any, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or value < least:
        raise InputError(f"{name} must be a whole number, at least {least}, not {value!r}")


def check_size(name: str, value: Any, most: float = 1e100) -> None:
    if not isinstance(value, Real) or not 0 <= float(value) <= most:
        raise InputError(f"{name} must be a number from 0 to {most:g}, not {value!r}")


def choose(name: str, value: Any, options: dict[Any, Any]) -> Any:
    """`options[value]`, or an error that lists the choices."""
    if value not in list(options):
        raise InputError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}")
    return options[value]
