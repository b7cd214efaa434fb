"""Each penalty's learners, for the command line."""

from importlib import import_module

from catopt.data import labels
from catopt.errors import InputError
from catopt.estimators.learners.base import Learner
from catopt.model.penalties import PENALTIES

# The module, the regression and the classification. Only the module in use is loaded.
_LEARNERS = {
    "L0Fusion": ("fusion", "ClusterLearnRegression", "ClusterLearnClassification"),
    "Scope": ("fusion", "ScopeRegression", "ScopeClassification"),
    "CAP": ("cap", "CAPRegression", "CAPClassification"),
}


def learner_for(penalty: str, has_classes: bool) -> type[Learner]:
    """The learner of the penalty with this alias."""
    known = {alias: entry for name, entry in _LEARNERS.items() for alias in PENALTIES[name].aliases}
    if penalty not in known:
        raise InputError(f"unknown method {penalty!r}: {labels.suggestion(penalty, known)}")
    module, *kinds = known[penalty]
    return getattr(import_module(f"{__package__}.{module}"), kinds[has_classes])
