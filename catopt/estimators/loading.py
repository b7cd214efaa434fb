"""Opens a saved model of any kind."""

from typing import Any

from catopt import estimators
from catopt.data import storage
from catopt.errors import InputError
from catopt.estimators.base import TunedEstimator


def load_model(path: storage.PathLike) -> Any:
    """The fitted estimator that `save` wrote to `path`. Opening a file runs no code from it."""
    return storage.read_document(path, "model", _build)


def _build(stored: dict[str, Any]) -> TunedEstimator:
    name = stored["estimator"]
    kind = getattr(estimators, name) if name in estimators.__all__ else None
    if not isinstance(kind, type) or not issubclass(kind, TunedEstimator):
        raise InputError(f"it names an unknown estimator, {name!r}")
    return kind._from_dict(stored)
