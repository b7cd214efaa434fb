"""The SCOPE paper's experiments that alter real data."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from catopt.datasets.dataset import Dataset, generator, linear_predictor, with_noise
from catopt.datasets.real import load_adult, load_prudential
from catopt.errors import InputError, check_count


def make_split_levels(m: int = 2, seed: int = 0, *, base: Dataset | None = None) -> Dataset:
    """Split the levels of real factors at random, until there are `m` times as many.

    This is section 6.3 of Stokell et al. A level is picked in proportion to its rows, and each of
    those gets "-0" or "-1" appended.

    Parameters
    ----------
    m : int, default 2
        Multiplies each factor's number of levels.
    seed : int, default 0
        Seeds the random draws.
    base : Dataset, optional
        The data to alter. By default, `load_adult()`.

    Returns
    -------
    Dataset
        The same rows and response with the new levels, and no `coef`.
    """
    check_count("m", m)
    base, rng = load_adult() if base is None else base, generator(seed)
    X = base.X.copy()
    for name in base.categorical:
        column = X[name].cat.remove_unused_categories()
        codes = column.cat.codes.to_numpy(np.int64, copy=True)
        labels = [str(level) for level in column.cat.categories]
        for new in range(len(labels), m * len(labels)):
            old = rng.choice(codes[codes >= 0])
            codes[(codes == old) & (rng.random(len(codes)) < 0.5)] = new
            labels.append(f"{labels[old]}-1")
            labels[old] += "-0"
        X[name] = pd.Categorical.from_codes(codes, labels)
    return replace(base, X=X, coef=None)


def make_insurance(
    seed: int = 0, *, base: Dataset | None = None, snr: float | None = None
) -> Dataset:
    """Simulate a response on the features of the Prudential data.

    This is section 6.4 of Stokell et al. Ten factors, picked in proportion to their K levels, get
    ⌊2 + ½·log K⌋ clusters. Numeric columns get normal coefficients. The signal and the noise both
    have variance 1.

    Parameters
    ----------
    seed : int, default 0
        Seeds the true coefficients and the noise.
    base : Dataset, optional
        Gives the features, with at least ten factors. By default, `load_prudential()`.
    snr : float, optional
        Sets the noise instead, as the signal's variance over these rows divided by the noise's.

    Returns
    -------
    Dataset
        With its true `coef`, `signal` and `sigma`.
    """
    base, rng = load_prudential() if base is None else base, generator(seed)
    X, factors = base.X, base.categorical
    if len(factors) < 10:
        raise InputError(f"base must have at least 10 factors, but has {len(factors)}")
    sizes = np.array([len(X[name].cat.categories) for name in factors])
    active = rng.choice(len(factors), 10, replace=False, p=sizes / sizes.sum())
    coef: dict[str, Any] = {name: rng.normal() for name in X if name not in factors}
    for position, (name, size) in enumerate(zip(factors, sizes, strict=True)):
        clusters = rng.integers(1, int(2 + np.log(size) / 2), size, endpoint=True)
        coef[name] = pd.Series(clusters * float(position in active), X[name].cat.categories)
    scale = linear_predictor(X, coef).std()
    return with_noise(X, {name: coef[name] / scale for name in X}, 1.0, rng, snr)
