"""The estimators by name, for saved models and studies."""

from catopt.estimators import cap, fusion
from catopt.estimators.base import TunedEstimator

ESTIMATORS: dict[str, type[TunedEstimator]] = {
    kind.__name__: kind
    for kind in (
        fusion.ClusterLearnRegressor,
        fusion.ClusterLearnClassifier,
        fusion.ScopeRegressor,
        fusion.ScopeClassifier,
        cap.CAPRegressor,
        cap.CAPClassifier,
    )
}
