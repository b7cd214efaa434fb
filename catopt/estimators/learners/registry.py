"""Each penalty's learners, for the command line."""

from catopt.data import labels
from catopt.errors import InputError
from catopt.estimators.learners import fusion
from catopt.estimators.learners.base import Learner
from catopt.model.penalties import PENALTIES

Pair = tuple[type[Learner], type[Learner]]  # for regression and for classification


def learner_for(penalty: str, has_classes: bool) -> type[Learner]:
    """The learner of the penalty with this alias."""
    pairs = _by_alias(
        "L0Fusion", (fusion.ClusterLearnRegression, fusion.ClusterLearnClassification)
    )
    pairs |= _by_alias("Scope", (fusion.ScopeRegression, fusion.ScopeClassification))
    if penalty not in pairs:
        from catopt.estimators.learners import cap  # it alone needs SciPy

        pairs |= _by_alias("CAP", (cap.CAPRegression, cap.CAPClassification))
    if penalty not in pairs:
        raise InputError(f"unknown method {penalty!r}: {labels.suggestion(penalty, pairs)}")
    return pairs[penalty][has_classes]


def _by_alias(penalty: str, pair: Pair) -> dict[str, Pair]:
    return dict.fromkeys(PENALTIES[penalty].aliases, pair)
