"""Opens a saved model of any kind."""

from typing import Any

from catopt.data import storage
from catopt.errors import InputError
from catopt.estimators.base import TunedEstimator
from catopt.estimators.registry import ESTIMATORS


def load_model(path: storage.PathLike) -> Any:
    """Open a saved model. That runs no code from the file.

    Parameters
    ----------
    path : str or path
        What an estimator's `save`, or `catopt fit --save`, wrote.

    Returns
    -------
    estimator
        Fitted, without its training rows.
    """
    return storage.read_document(path, "model", _build)


def _build(stored: dict[str, Any]) -> TunedEstimator:
    name = stored["estimator"]
    if name not in ESTIMATORS:
        raise InputError(f"it names an unknown estimator, {name!r}")
    return ESTIMATORS[name]._from_dict(stored)
