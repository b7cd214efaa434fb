"""scikit-learn estimators that tune themselves."""

from catopt.estimators.cap import CAPClassifier, CAPRegressor
from catopt.estimators.fusion import (
    ClusterLearnClassifier,
    ClusterLearnRegressor,
    ScopeClassifier,
    ScopeRegressor,
)
from catopt.estimators.loading import load_model

__all__ = [
    "CAPClassifier",
    "CAPRegressor",
    "ClusterLearnClassifier",
    "ClusterLearnRegressor",
    "ScopeClassifier",
    "ScopeRegressor",
    "load_model",
]
