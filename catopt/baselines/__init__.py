"""The methods that the papers compare against.

Each is `method(train, validation=None, seed=0, **options)`, tunes itself and returns a
`BaselineFit`. The loss is half the mean squared error, or the mean negative log-likelihood.
"""

from collections.abc import Callable

from catopt.baselines.bayesian import bayesian_effect_fusion
from catopt.baselines.convex_fusion import adaptive_cas_anova, cas_anova, range_penalty
from catopt.baselines.fit import BaselineFit
from catopt.baselines.merging import dmr
from catopt.baselines.sparse import elastic_net, iht, lasso
from catopt.baselines.trees import cart, random_forest
from catopt.baselines.unpenalized import least_squares, oracle

__all__ = [
    "BASELINES",
    "BaselineFit",
    "adaptive_cas_anova",
    "bayesian_effect_fusion",
    "cart",
    "cas_anova",
    "dmr",
    "elastic_net",
    "iht",
    "lasso",
    "least_squares",
    "oracle",
    "random_forest",
    "range_penalty",
]

#: By the names that study files use.
BASELINES: dict[str, Callable[..., BaselineFit]] = {
    method.__name__: method
    for method in (
        *(least_squares, oracle, lasso, elastic_net, iht, cart, random_forest),
        *(cas_anova, adaptive_cas_anova, range_penalty, dmr, bayesian_effect_fusion),
    )
}
