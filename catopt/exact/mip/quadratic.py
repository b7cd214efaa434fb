"""Recognises a convex quadratic constraint, and writes it as ‖r‖² ≤ u·v."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from catopt.errors import InputError
from catopt.exact.mip.solvers.curves import Array, Indices

# Relative to the largest, an eigenvalue or a remainder this small is rounding.
_ROUNDING = 1e-11
# Beyond this ratio of two coefficients, a solver's tolerances begin to hide the lesser.
_SPREAD = 1e3


class Quadratic(NamedTuple):
    """xᵀ·form·x + slopes·x + constant ≤ 0 on these columns, in the model's units."""

    columns: Indices
    form: Array
    slopes: Array
    constant: float
    is_one_sided: bool

    def suggest_scales(self, scales: Array, is_given: NDArray[np.bool_]) -> None:
        """Scale a variable that has no scale, if its coefficient is far from the others'."""
        own, known = scales[self.columns], is_given[self.columns]
        form = np.abs(self.form) / np.outer(own, own)
        if not (usual := form[np.ix_(known, known)].max(initial=0)):
            return
        for place in np.flatnonzero(~known):
            linear = max(abs(self.slopes[place]), form[place, known].max())
            scale = (form[place].max() / usual) ** 0.5 if not linear else linear / usual
            if scale and not 1 / _SPREAD < scale < _SPREAD:
                scales[self.columns[place]], is_given[self.columns[place]] = scale, True

    def as_cone(
        self, name: str, scales: Array, origins: Array, lower: Array
    ) -> tuple[Array, Array]:
        """In a solver's columns, which are (value − origin)·scale and have these lower bounds."""
        scales, lower = scales[self.columns], lower[self.columns]
        form, shift = self.form / np.outer(scales, scales), origins[self.columns] * scales
        size = float(np.abs(form).max())
        lines = cone_of(
            form / size, self.slopes / scales / size, self.constant / size, lower + shift
        )
        if lines is None or not self.is_one_sided:
            raise InputError(
                f"the constraint {name} is quadratic, but not convex. It must be a convex sum of "
                "squares, at most a linear expression, or at most the square or the product of "
                "variables that have a lower bound of zero"
            )
        return lines[0], lines[1] + lines[0] @ shift


def cone_of(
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
        if abs(u[-1]) > max(abs(constant), _SPREAD):
            # All but linear. Completing the square would leave a difference of huge numbers.
            steepest = max(float(np.abs(slopes).max()), 1.0)
            r = np.column_stack([root, np.zeros(len(root))]) / steepest**0.5
            u = -np.append(slopes, constant) / steepest
        lines = np.vstack([r, u, np.append(np.zeros(size), 1.0)])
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
    if left > _ROUNDING * abs(constant) or not len(r):
        r = np.vstack([r, np.append(np.zeros(size), max(left, 0) ** 0.5)])
    u, v = np.eye(size + 1)[sides[[0, -1]]]
    lines = np.vstack([r / np.sqrt(-own.sum()), u, v])
    return lines[:, :-1], lines[:, -1]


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
