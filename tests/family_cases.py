"""One table for each family, and statsmodels' version of that family."""

import numpy as np
import pandas as pd
from statsmodels.genmod import families

import catopt

LOG = families.links.Log()
THEIRS = {
    "gaussian": families.Gaussian(),
    "binomial": families.Binomial(),
    "poisson": families.Poisson(),
    "gamma": families.Gamma(LOG),
    "tweedie": families.Tweedie(LOG, 1.5),
    "tweedie(1.1)": families.Tweedie(LOG, 1.1),
    "tweedie(1.9)": families.Tweedie(LOG, 1.9),
}
NEW = ["binomial", "gamma", "tweedie", "tweedie(1.1)"]
CLUSTERS = [["a", "b"], ["c", "d"], ["e", "f"]]


def draw(family, n=400, seed=0):
    """X, y, weights and an offset. `shop` has three clusters, and `day` no effect."""
    rng = np.random.default_rng(seed)
    codes, size = rng.integers(0, 6, n), rng.normal(size=n)
    X = pd.DataFrame({"shop": np.array(list("abcdef"))[codes], "size": 100 + size})
    X["day"] = rng.choice(["mon", "tue", "wed"], n)
    weights, offset = rng.integers(1, 6, n).astype(float), rng.normal(0, 0.3, n)
    eta = codes // 2 - 1.0 + 0.3 * size + offset
    if family == "gaussian":
        y = rng.normal(eta, weights**-0.5)
    elif family == "binomial":
        y = rng.binomial(weights.astype(int), 1 / (1 + np.exp(-eta))) / weights
    elif family == "gamma":
        y = 1000 * np.exp(eta) * rng.gamma(weights) / weights
    else:
        y = rng.poisson(weights * np.exp(eta)).astype(float)
        y = (y if family == "poisson" else 100 * rng.gamma(4 * y)) / weights
    return X, y, weights, offset


def problem_of(family, **options):
    X, y, weights, offset = draw(family, **options)
    return catopt.Problem(X, y, None, family, weights, offset)
