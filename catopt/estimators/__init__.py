"""scikit-learn estimators that tune themselves."""

from typing import TYPE_CHECKING

from catopt.lazy import lazy_names

if TYPE_CHECKING:
    from catopt.estimators.cap import CAPClassifier as CAPClassifier
    from catopt.estimators.cap import CAPRegressor as CAPRegressor
    from catopt.estimators.fusion import ClusterLearnClassifier as ClusterLearnClassifier
    from catopt.estimators.fusion import ClusterLearnRegressor as ClusterLearnRegressor
    from catopt.estimators.fusion import ScopeClassifier as ScopeClassifier
    from catopt.estimators.fusion import ScopeRegressor as ScopeRegressor
    from catopt.estimators.loading import load_model as load_model
else:
    # Loaded on first use, so that `learners` needs no scikit-learn.
    __all__, __getattr__, __dir__ = lazy_names(
        __name__,
        {
            "CAPClassifier": "cap",
            "CAPRegressor": "cap",
            "ClusterLearnClassifier": "fusion",
            "ClusterLearnRegressor": "fusion",
            "ScopeClassifier": "fusion",
            "ScopeRegressor": "fusion",
            "load_model": "loading",
        },
    )
