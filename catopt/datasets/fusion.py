"""The simulations of the ClusterLearn and SCOPE papers: correlated factors with fused effects."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

from catopt.datasets.dataset import Dataset, check_size, choose, generator, with_noise
from catopt.errors import InputError, check_count
from catopt.model.families import Vector


def make_clusterlearn(
    n: int = 500,
    q: int = 20,
    q_s: int = 3,
    r1: int = 4,
    r2: int = 12,
    sigma: float = 2.0,
    rho: float = 0.2,
    seed: int = 0,
    *,
    pattern: str = "symmetric",
    shuffle_levels: bool = False,
    snr: float | None = None,
) -> Dataset:
    """Simulate `q` correlated factors, of which the first `q_s` have an effect.

    This is section 5.1 of Behdin et al. Each factor is a normal variable cut into equally likely
    levels. The noise is Gaussian.

    Parameters
    ----------
    n : int, default 500
        The number of rows.
    q : int, default 20
        The number of factors.
    q_s : int, default 3
        The number of factors with an effect.
    r1, r2 : int, default 4 and 12
        The "symmetric" effects are −2 on `r1` levels, 0 on `r2` and 2 on `r1`.
    sigma : float, default 2.0
        The standard deviation of the noise.
    rho : float, default 0.2
        The correlation of the normal variables behind the factors, from 0 to 1.
    seed : int, default 0
        Seeds the random draws.
    pattern : {"symmetric", "H.1", "H.2"}, default "symmetric"
        The effects. "H.1" (−2, −2, 0, 0, 0) and "H.2" (1, 2, 3, 0, 0) have five levels.
    shuffle_levels : bool, default False
        Give each factor's bins their levels at random, so that the effects of correlated factors do
        not line up. The paper's text does not, but its signal-to-noise ratios do.
    snr : float, optional
        Sets the noise instead, as the signal's variance over these rows divided by the noise's.

    Returns
    -------
    Dataset
        With its true `coef`, `signal` and `sigma`.

    Examples
    --------
    >>> from catopt import datasets
    >>> data = datasets.make_clusterlearn(n=200, q=4, q_s=2, r1=1, r2=2)
    >>> data
    Dataset(200 rows, 4 factors, 0 numeric columns, family='gaussian')
    >>> data.coef["x1"].tolist()
    [-2.0, 0.0, 0.0, 2.0]
    """
    check_count("q", q)
    for name, value in (("q_s", q_s), ("r1", r1), ("r2", r2)):
        check_count(name, value, least=0)
    if q_s > q:
        raise InputError(f"q_s = {q_s} factors with an effect is more than q = {q} factors")
    patterns = {
        "symmetric": np.repeat([-2.0, 0.0, 2.0], [r1, r2, r1]),
        "H.1": np.array([-2.0, -2.0, 0.0, 0.0, 0.0]),
        "H.2": np.array([1.0, 2.0, 3.0, 0.0, 0.0]),
    }
    effect = choose("pattern", pattern, patterns)
    check_count("the number of levels, 2·r1 + r2,", len(effect))
    return _binned_normals(n, q, [effect] * q_s, len(effect), rho, sigma, snr, seed, shuffle_levels)


class _Setting(NamedTuple):
    effects: list[Vector]
    rho: float
    sigma2: float


def _factors(count: int, values: Sequence[int], sizes: Sequence[int]) -> list[Vector]:
    return [np.repeat(np.array(values, dtype=np.float64), sizes)] * count


_NARROW, _EVEN = (10, 4, 10), (8, 8, 8)
_SIX = _factors(3, (-2, 0, 2), _EVEN) + _factors(3, (-2, 0, 2), _NARROW)
_SCOPE_SETTINGS = {
    "low": {
        1: _Setting(_factors(3, (-3, 0, 3), _NARROW), 0.0, 1.0),
        2: _Setting(_factors(3, (-3, 0, 3), _EVEN), 0.0, 1.0),
        3: _Setting(_factors(3, (-3, 0, 3), _NARROW), 0.8, 1.0),
    },
    "high": {
        1: _Setting(_SIX, 0.0, 50.0),
        2: _Setting(_SIX, 0.5, 50.0),
        3: _Setting(_factors(3, (-2, 0, 2), _EVEN) + _factors(3, (-2, 3), (16, 8)), 0.5, 100.0),
        4: _Setting(_factors(5, (-2, -1, 0, 1, 2), (5, 5, 4, 5, 5)), 0.0, 25.0),
        5: _Setting(_factors(25, (-2, 3), (16, 8)), 0.0, 1.0),
        6: _Setting(_factors(25, (-2, 3), (16, 8)), 0.5, 1.0),
        7: _Setting(_factors(10, (-2, 0, 2), (4, 12, 8)), 0.0, 25.0),
        8: _Setting(_factors(5, (-3, -1, 1, 3), (6, 6, 6, 6)), 0.0, 25.0),
    },
}


def make_scope(
    n: int = 500,
    setting: int = 1,
    dimension: str = "low",
    sigma2: float | None = None,
    seed: int = 0,
    *,
    snr: float | None = None,
    n_levels: int = 24,
) -> Dataset:
    """Simulate factors of 24 levels, as in section 6.1 of Stokell et al.

    Parameters
    ----------
    n : int, default 500
        The number of rows.
    setting : int, default 1
        The paper's setting, which fixes the effects and the correlation of the factors.
    dimension : {"low", "high"}, default "low"
        "low" has 10 factors and settings 1 to 3; "high" has 100 and settings 1 to 8.
    sigma2 : float, optional
        The variance of the noise: by default the setting's own, which is 1 for "low".
    seed : int, default 0
        Seeds the random draws.
    snr : float, optional
        Sets the noise instead, as the signal's variance over these rows divided by the noise's.
    n_levels : int, default 24
        Of every factor. Each true cluster keeps its share of the levels, as nearly as it can.

    Returns
    -------
    Dataset
        With its true `coef`, `signal` and `sigma`.
    """
    chosen = choose("setting", setting, choose("dimension", dimension, _SCOPE_SETTINGS))
    check_count("n_levels", n_levels, least=2)
    if sigma2 is not None and snr is not None:
        raise InputError("give sigma2 or snr, not both")
    if sigma2 is None:
        sigma2 = chosen.sigma2
    check_size("sigma2", sigma2)
    # The paper states the correlation of the uniforms; this is that of the normals behind them.
    rho = 2 * np.sin(np.pi * chosen.rho / 6)
    q = 10 if dimension == "low" else 100
    effects = [own[(2 * np.arange(n_levels) + 1) * 12 // n_levels] for own in chosen.effects]
    return _binned_normals(n, q, effects, n_levels, rho, np.sqrt(sigma2), snr, seed)


def make_scope_univariate(
    n: int = 20, sigma: float = 1.0, seed: int = 0, *, snr: float | None = None
) -> Dataset:
    """Simulate one factor of 20 levels in four clusters, as in Figure 2 of Stokell et al.

    Parameters
    ----------
    n : int, default 20
        The number of rows. They cycle through the levels.
    sigma : float, default 1.0
        The standard deviation of the noise.
    seed : int, default 0
        Seeds the random draws.
    snr : float, optional
        Sets the noise instead, as the signal's variance over these rows divided by the noise's.

    Returns
    -------
    Dataset
        With its true `coef`, `signal` and `sigma`.
    """
    check_count("n", n)
    effect = pd.Series(np.repeat([-6.0, -2.5, 2.5, 6.0], [4, 6, 6, 4]))
    X = pd.DataFrame({"x1": pd.Categorical.from_codes(np.arange(n) % 20, effect.index)})
    return with_noise(X, {"x1": effect}, sigma, generator(seed), snr)


def _binned_normals(
    n: int,
    q: int,
    effects: list[Vector],
    n_levels: int,
    rho: float,
    sigma: float,
    snr: float | None,
    seed: int,
    shuffle_levels: bool = False,
) -> Dataset:
    """Cut `q` equicorrelated normals into equally likely levels, one column at a time."""
    check_count("n", n)
    check_size("rho", rho, most=1)
    rng = generator(seed)
    shared = np.sqrt(rho) * rng.standard_normal(n)
    dtype = pd.CategoricalDtype(pd.RangeIndex(n_levels))
    columns, coef = {}, {}
    for factor in range(q):
        latent = rng.normal(shared, np.sqrt(1 - rho))
        codes = np.minimum((ndtr(latent, out=latent) * n_levels).astype(np.int32), n_levels - 1)
        if shuffle_levels:
            codes = rng.permutation(n_levels)[codes]
        name = f"x{factor + 1}"
        columns[name] = pd.Categorical.from_codes(codes, dtype=dtype, validate=False)
        effect = effects[factor] if factor < len(effects) else np.zeros(n_levels)
        coef[name] = pd.Series(effect, index=dtype.categories, copy=True)
    return with_noise(pd.DataFrame(columns, copy=False), coef, sigma, rng, snr)
