"""The exact solver for one factor."""

from typing import Any

import numpy as np

from catopt.data.vectors import numeric_vector
from catopt.errors import InputError
from catopt.model.families import Vector
from catopt.model.layout import Layout
from catopt.model.penalties import NO_PENALTY, FusionPenalty, TermPenalty
from catopt.model.problem import MAX_MAGNITUDE, check_magnitude
from catopt.model.shapes import Shape, checked_shape


def fuse(
    means: Any,
    weights: Any,
    penalty: FusionPenalty,
    *,
    ordered: bool = False,
    monotone: str | None = None,
    max_clusters: int | None = None,
    min_share: float | None = None,
) -> Vector:
    """Fuse the levels of one factor, exactly.

    Minimises Σ weights·(β − means)² + penalty, with the sum halved for `Scope`. There is no
    intercept.

    Parameters
    ----------
    means : array-like
        Each level's mean response.
    weights : array-like
        Each level's weight, used as given. A level of weight zero counts for nothing: it
        takes the value nearest to zero among the other levels', or if they are ordered that
        of the level before it.
    penalty : L0Fusion or Scope
        The penalty.
    ordered : bool, default False
        Whether the levels fuse only with their neighbours, in the order given.
    monotone, max_clusters, min_share : optional
        As in `Problem`, for this one factor. `monotone` makes it ordered.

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
    if "multipliers" in FusionPenalty.require(penalty).parameters():
        raise InputError("multipliers name columns, and fuse has none: multiply the prices instead")
    shape = checked_shape(bool(ordered or monotone), False, monotone, max_clusters, min_share)
    if shape != Shape():
        penalty.check_shapes()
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
    term = TermPenalty(True, True, penalty.costs, False, shape, weights[present], penalty.kernel)
    fused = term.kernel().fuse(means[present], term.weights)
    if shape.is_ordered:
        return fused[np.maximum(np.cumsum(present) - 1, 0)]
    beta = np.full(len(means), fused[np.abs(fused).argmin()])
    beta[present] = fused
    return beta


def with_shapes(layout: Layout, beta: Vector) -> Vector:
    """`beta`, with the nearest values that have their shape for each factor that breaks its own."""
    beta = beta.copy()
    for factor in layout.faults(beta):
        span, term = layout.span(factor), NO_PENALTY.term(layout, factor)
        beta[span] = term.kernel().fuse(beta[span], term.weights)
    return beta
