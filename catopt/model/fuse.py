"""The exact solver for one factor."""

from typing import Any

import numpy as np

from catopt.data.vectors import numeric_vector
from catopt.errors import InputError
from catopt.model.families import Vector
from catopt.model.penalties import FusionPenalty
from catopt.model.problem import MAX_MAGNITUDE, check_magnitude


def fuse(means: Any, weights: Any, penalty: FusionPenalty) -> Vector:
    """Fuse the levels of one factor, exactly.

    Minimises Σ weights·(β − means)² + penalty, with the sum halved for `Scope`. There is no
    intercept.

    Parameters
    ----------
    means : array-like
        Each level's mean response.
    weights : array-like
        Each level's weight, used as given. A level of weight zero counts for nothing: it
        takes the value nearest to zero among the other levels'.
    penalty : L0Fusion or Scope
        The penalty.

    Returns
    -------
    ndarray
        The global minimiser β.

    Examples
    --------
    >>> import catopt
    >>> catopt.fuse([1.0, 2.0, 9.0], [3, 1, 1], catopt.L0Fusion(lam=1.0))
    array([1.25, 1.25, 9.  ])
    """
    FusionPenalty.require(penalty)
    if np.ndim(means) != 1:
        raise InputError(f"means must be one-dimensional, but has shape {np.shape(means)}")
    if len(means) == 0 and np.size(weights) == 0:
        return np.zeros(0)
    means = numeric_vector(means, "means", len(means))
    weights = numeric_vector(weights, "weights", len(means))
    if weights.min() < 0:
        raise InputError(f"weights must be non-negative, but entry {weights.argmin()} is not")
    present = weights > 0
    if not present.any():
        raise InputError("weights are all zero")
    check_magnitude("means", means)
    check_magnitude("weights", weights)
    if weights[present].min() < weights.max() / MAX_MAGNITUDE:
        raise InputError(f"weights span more than a factor of {MAX_MAGNITUDE:g}")
    fused = penalty.kernel().fuse(means[present], weights[present])
    beta = np.full(len(means), fused[np.abs(fused).argmin()])
    beta[present] = fused
    return beta
