"""Recognises a convex quadratic constraint, and writes it as ‖r‖² ≤ u·v."""

import numpy as np

from catopt.exact.mip.solvers.program import Array

# Relative to the largest, an eigenvalue or a remainder this small is rounding.
_ROUNDING = 1e-11


def as_cone(
    form: Array, slopes: Array, constant: float, lower: Array
) -> tuple[Array, Array] | None:
    """The matrix and offsets of (r, u, v) for xᵀ·form·x + slopes·x + constant ≤ 0, or None.

    The set is convex if the form is, or if it is a convex one less the square or the product of
    variables that cannot be negative. `lower` has the variables' lower bounds.
    """
    size = len(slopes)
    if (root := _root(form)) is not None:
        r, rest = _completed(root, slopes)
        u = np.append(-rest, float(r[:, -1] @ r[:, -1]) - constant)
        v = np.append(np.zeros(size), 1.0)
        lines = np.vstack([r, u, v])
        return lines[:, :-1], lines[:, -1]
    sides = np.flatnonzero((form.diagonal() <= 0) & form.any(axis=1))
    own = form[np.ix_(sides, sides)]
    is_product = len(sides) == 2 and own[0, 1] < 0 and not own.diagonal().any()
    is_alone = np.count_nonzero(form[sides]) == np.count_nonzero(own)
    if not ((is_product or len(sides) == 1) and is_alone and (lower[sides] >= 0).all()):
        return None
    convex = form.copy()
    convex[sides] = 0
    if (root := _root(convex)) is None:
        return None
    r, rest = _completed(root, slopes)
    left = constant - float(r[:, -1] @ r[:, -1])
    if rest.any() or left < -_ROUNDING * abs(constant):
        return None
    extra = [np.append(np.zeros(size), max(left, 0) ** 0.5)] * bool(
        left > _ROUNDING * abs(constant)
    )
    u, v = np.eye(size + 1)[sides[[0, -1]]]
    weight = -float(own.sum())
    lines = np.vstack([r / weight**0.5, *(line / weight**0.5 for line in extra), u, v])
    return (lines[:, :-1], lines[:, -1]) if len(lines) > 2 else None


def _root(form: Array) -> Array | None:
    """A matrix with independent rows whose square is the form, if that is convex."""
    sizes = np.sqrt(np.abs(form.diagonal()))
    if (form.diagonal() < 0).any() or form[sizes == 0].any():
        return None
    if np.count_nonzero(form) == np.count_nonzero(sizes):
        return np.diag(sizes)[sizes > 0]
    # Scaled first, so that a variable in small units is not taken for rounding.
    units = np.where(sizes > 0, sizes, 1)
    values, vectors = np.linalg.eigh(form / np.outer(units, units))
    if values[0] < -_ROUNDING * values[-1]:
        return None
    kept = values > _ROUNDING * values[-1]
    vectors[np.abs(vectors) < 1e-14] = 0
    return np.sqrt(values[kept])[:, None] * vectors.T[kept] * sizes


def _completed(root: Array, slopes: Array) -> tuple[Array, Array]:
    """The rows of root·x + f that take in all they can of the slopes, and the slopes left."""
    if not slopes.any():
        return np.column_stack([root, np.zeros(len(root))]), slopes
    shift = np.linalg.lstsq(root.T, slopes / 2, rcond=None)[0]
    rest = slopes - 2 * shift @ root
    rest[np.abs(rest) <= _ROUNDING * (np.abs(slopes) + np.abs(shift) @ np.abs(root))] = 0
    return np.column_stack([root, shift]), rest
