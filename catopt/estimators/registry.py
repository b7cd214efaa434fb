"""The estimators by name, for saved models, studies and the command line."""

from catopt.data import labels
from catopt.errors import InputError
from catopt.estimators import cap, fusion
from catopt.estimators.base import TunedEstimator
from catopt.model.penalties import PENALTIES, Penalty

#: Each penalty's regressor and classifier.
_PAIRS: dict[type[Penalty], tuple[type[TunedEstimator], type[TunedEstimator]]] = {
    PENALTIES["L0Fusion"]: (fusion.ClusterLearnRegressor, fusion.ClusterLearnClassifier),
    PENALTIES["Scope"]: (fusion.ScopeRegressor, fusion.ScopeClassifier),
    PENALTIES["CAP"]: (cap.CAPRegressor, cap.CAPClassifier),
}
ESTIMATORS = {kind.__name__: kind for pair in _PAIRS.values() for kind in pair}


def estimator_for(penalty: str, has_classes: bool) -> type[TunedEstimator]:
    """The estimator of the penalty with this alias."""
    pairs = {alias: pair for kind, pair in _PAIRS.items() for alias in kind.aliases}
    if penalty not in pairs:
        raise InputError(f"unknown method {penalty!r}: {labels.suggestion(penalty, pairs)}")
    return pairs[penalty][has_classes]
