"""The estimators by name, for saved models, studies and the command line."""

from catopt.estimators import cap, fusion
from catopt.estimators.base import TunedEstimator
from catopt.estimators.learners.registry import learner_for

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


def estimator_for(penalty: str, has_classes: bool) -> type[TunedEstimator]:
    """The estimator of the penalty with this alias."""
    return ESTIMATORS[learner_for(penalty, has_classes)._saved_as]
