"""Small tables with known clusters."""

import numpy as np
import pandas as pd

import catopt

REGRESSORS = [catopt.ClusterLearnRegressor, catopt.ScopeRegressor]
CLASSIFIERS = [catopt.ClusterLearnClassifier, catopt.ScopeClassifier]
ESTIMATORS = REGRESSORS + CLASSIFIERS
EFFECTS = dict(zip("abcdefgh", [-1.5, -1.5, 0, 0, 0, 0, 1.5, 1.5], strict=True))
CLUSTERS = [["a", "b"], ["c", "d", "e", "f"], ["g", "h"]]


def draw(family="gaussian", n=300, seed=0):
    """`shop` has three clusters, `size` a slope of 0.5, and `day` no effect."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(
        {
            "shop": rng.choice(list(EFFECTS), n),
            "size": rng.normal(size=n),
            "day": rng.choice(["mon", "tue", "wed", "thu"], n),
        }
    )
    eta = X["shop"].map(EFFECTS).to_numpy() + 0.5 * X["size"].to_numpy()
    if family == "binomial":
        return X, np.where(rng.logistic(size=n) < eta, "yes", "no")
    return X, rng.poisson(np.exp(eta)) if family == "poisson" else eta + 0.5 * rng.normal(size=n)


def draw_for(kind, **options):
    return draw("binomial" if kind in CLASSIFIERS else "gaussian", **options)


def fixed(kind, **options):
    """An estimator that tunes nothing, at a penalty that keeps the true clusters."""
    options = {"algorithm": "descent", **options}
    if kind in (catopt.ScopeRegressor, catopt.ScopeClassifier):
        return kind(**{"lam": 0.04 if kind in REGRESSORS else 0.01, **options})
    return kind(**{"lam": 0.01, "lam0": 0.001, **options})
