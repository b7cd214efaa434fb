"""Checks a node's radii, and builds the least squares that lie below the loss within them."""

import base64
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from catopt.exact.verify.known import InvalidProofError, Node
from catopt.exact.verify.losses import Loss
from catopt.exact.verify.moments import Moments, Variable
from catopt.exact.verify.objective import DesignMatrix, Prices
from catopt.model.families import Mask, Vector

_DROPPED = 255
_MAX_PREDICTOR = 250
_EPSILON = float(np.finfo(float).eps)
# Leverages are found from this many products at a time, which stay in the cache.
_CHUNK = 200_000
_TOO_LARGE = "its values are too large to compute with"


class DistinctRows:
    """The loss is `floor` plus the excess of each distinct row, in order of first appearance."""

    def __init__(self, data: DesignMatrix, loss: Loss) -> None:
        problem, self.loss, power = data.problem, loss, loss.power
        y, weights = problem.y, problem.weights
        offset = np.zeros(len(y)) if problem.offset is None else problem.offset
        is_averaged = power is not None and np.ptp(offset) <= 100
        firsts, owners = _distinct([*data.codes, *problem.data.numeric, offset * (not is_averaged)])
        self.weights = np.bincount(owners, weights).astype(np.float64)
        self.data, self.offset, counts = data.on(firsts), offset[firsts], weights * y
        if power is not None and is_averaged:
            # Keep the sums that multiply the loss's two exponentials.
            rate, rest = 2 - power, offset - self.offset[owners]
            if rate:
                top = np.full(len(firsts), -np.inf)
                np.maximum.at(top, owners, rest)
                means = np.bincount(owners, weights * np.exp(rate * (rest - top[owners])))
                self.offset = self.offset + top + np.log(means / self.weights) / rate
            counts = counts * np.exp((1 - power) * (offset - self.offset[owners]))
        self.y = np.bincount(owners, counts) / self.weights
        # Pooling changes the loss by the same amount at every point, such as this one.
        level = problem.best_intercept()
        whole = float((loss.excess(y, offset + level) + loss.infima(y)) @ weights)
        self.floor = whole - float(loss.excess(self.y, self.offset + level) @ self.weights)

    def predictor(self, point: Vector) -> Vector:
        """Of an intercept and the coefficients after it, without the offset."""
        return point[0] + self.data.matrix @ point[1:]


def _distinct(columns: list[NDArray[Any]]) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """The first row of each pattern, and each row's pattern."""
    keys: NDArray[Any] = np.zeros(len(columns[0]), dtype=np.int64)
    for column in columns:
        codes = column if column.dtype.kind == "i" else np.unique(column, return_inverse=True)[1]
        if keys.max() >= 2**31:
            keys = np.unique(keys, return_inverse=True)[1]
        keys = keys * (int(codes.max()) + 1) + codes
    _, firsts, owners = np.unique(keys, return_index=True, return_inverse=True)
    return np.sort(firsts), firsts.argsort().argsort()[owners]


class Minorant(NamedTuple):
    """Where the loss and the ridge are within `budget`, the loss is above a form and a constant."""

    moments: Moments | None  # None if every row is dropped
    constant: float
    budget: float
    at_centre: float  # the loss and the ridge
    centre: Vector


class Tilt(NamedTuple):
    """Adds slopes·(eta − origin) to each row's loss."""

    slopes: Vector
    origin: Vector


class Region:
    """Holds every solution of the node whose loss and ridge, less the `tilt`, are within budget."""

    def __init__(
        self, rows: DistinctRows, prices: Prices, node: Node, stored: str, tilt: Tilt | None = None
    ) -> None:
        size, numbers = len(rows.data.beta) + 1, base64.b64decode(stored, validate=True)
        if len(numbers) != 8 * (2 * size + 1) + len(rows.y):
            raise InvalidProofError("its parabolas do not match the rows")
        values = np.frombuffer(numbers, "<f8", 2 * size + 1).astype(np.float64)
        codes = np.frombuffer(numbers, np.uint8, offset=values.nbytes)
        if not np.abs(values).max() < 1e100:
            raise InvalidProofError(_TOO_LARGE)
        self._rows, self.budget, tangent = rows, float(values[0]), values[size + 1 :]
        self._radii, self._is_kept = radii, is_kept = 2 ** (codes / 12 - 8), codes != _DROPPED
        spans = _spans(rows.data, prices, node)
        self._centre = centre = _projected(spans, values[1 : size + 1])
        self._middle = middle = rows.predictor(centre) + rows.offset
        blur = 4 * _EPSILON * (abs(centre[0]) + abs(rows.data.matrix) @ np.abs(centre[1:]))
        if (is_kept & ((np.abs(middle) > _MAX_PREDICTOR) | (blur > 1e-7))).any():
            raise InvalidProofError(_TOO_LARGE)
        less = tilt and Tilt(-tilt.slopes, tilt.origin)
        # Huge coefficients leave noise in a predictor, which could pass for a good fit.
        excess = rows.weights * np.maximum(*(self._excess(middle + b, less) for b in (-blur, blur)))
        at_centre = rows.floor + float(centre[1:] ** 2 @ prices.ridges)
        self._at_centre = at_centre + float(excess.sum())
        self._touch = middle
        #: The squares that checked the radii, if they are also those at the tangent.
        self._plain: tuple[Moments, float, Vector] | None = None
        if not is_kept.any() and less is None:
            return
        # The way from the centre to any solution under the budget stays under this.
        most = max(at_centre + float(excess[is_kept].sum()), self.budget)
        moments, constant, vertices = checked = self._squares(middle, less)
        reach = _reach(moments, spans, most - constant, vertices + rows.offset - middle, is_kept)
        if not (reach + blur < radii)[is_kept].all():
            raise InvalidProofError("a solution under its budget could lie outside its radii")
        if np.array_equal(values[1 : size + 1], tangent):
            self._plain = None if less else checked
        else:
            eta = (rows.predictor(tangent) + rows.offset).clip(middle - radii, middle + radii)
            self._touch = eta.clip(-_MAX_PREDICTOR, _MAX_PREDICTOR)

    def minorant(self, tilt: Tilt | None = None) -> Minorant:
        """Of the loss plus this tilt, touching it at the tangent."""
        moments, constant = None, self._rows.floor
        if self._is_kept.any():
            moments, constant, _ = (not tilt and self._plain) or self._squares(self._touch, tilt)
        return Minorant(moments, constant, self.budget, self._at_centre, self._centre[1:])

    def tilt_from(self, first: "Region") -> Tilt:
        """The loss's slopes at the tangent, less those at the centre of the `first` region."""
        slopes = self._slopes(self._touch) - first._slopes(first._middle)
        return Tilt(slopes * self._is_kept, self._touch * self._is_kept)

    def _slopes(self, eta: Vector) -> Vector:
        return self._rows.loss.derivatives(self._rows.y, eta * self._is_kept)[0] * self._is_kept

    def _excess(self, eta: Vector, tilt: Tilt | None) -> Vector:
        excess = self._rows.loss.excess(self._rows.y, eta)
        return excess + tilt.slopes * (eta - tilt.origin) if tilt else excess

    def _squares(self, eta: Vector, tilt: Tilt | None) -> tuple[Moments, float, Vector]:
        """Parabolas that touch at `eta`, and their vertices."""
        rows, radii, is_kept = self._rows, self._radii, self._is_kept
        if tilt and (tilt.slopes[~is_kept].any() or not is_kept.any()):
            raise InvalidProofError("it drops a row that is tilted, and so has no infimum")
        eta = np.where(is_kept, eta, 0)
        moved = np.where(is_kept, eta - self._middle, 0)
        curvatures = (1 - 1e-9) * rows.loss.parabola(rows.y, eta, radii + moved, radii - moved)
        slopes, weights = self._slopes(eta) + (tilt.slopes if tilt else 0), rows.weights * is_kept
        steps = slopes / curvatures * is_kept
        heights = self._excess(eta, tilt) - slopes * steps / 2 * (1 + 8 * _EPSILON)
        vertices = eta - steps - rows.offset
        moments = Moments(rows.data.weighted(weights * curvatures / 2, vertices))
        if not np.isfinite(constant := rows.floor + float(heights @ weights)):
            raise InvalidProofError(_TOO_LARGE)
        return moments, constant, vertices


class _Span(NamedTuple):
    """A block's variables. With the intercept, the blocks' span all solutions of the node."""

    variables: list[Variable]
    ridge: float
    is_factor: bool


def _spans(data: DesignMatrix, prices: Prices, node: Node) -> list[_Span]:
    spans = []
    for block, (known, columns) in enumerate(zip(node, data.columns, strict=True)):
        ridge, groups = prices.costs[block].ridge, {} if known.is_constant else dict(known.groups)
        if ridge:
            groups.pop(known.zero, None)
        variables = [tuple(columns[level] for level in own) for own in groups.values()]
        spans.append(_Span(variables, ridge, known.is_factor))
    return spans


def _projected(spans: list[_Span], point: Vector) -> Vector:
    """Each variable takes its first column's value, and all else is zero."""
    result = np.append(point[0], np.zeros(len(point) - 1))
    for span in spans:
        for columns in span.variables:
            result[1:][list(columns)] = point[1 + columns[0]]
    return result


def _reach(
    moments: Moments, spans: list[_Span], room: float, gaps: Vector, is_kept: Mask
) -> Vector:
    """How far each kept row can get from the centre while the form is at most `room`.

    `gaps` are the rows' targets less the centre.
    """
    data, gone, charged = moments.data, list[Variable](), list[float]()
    for own, ridge, is_factor in spans:
        if is_factor and not ridge:  # the intercept stands in for the heaviest group
            own = sorted(own, key=data.weight)[:-1]
        gone += own
        charged += [ridge * len(variable) for variable in own]
    least, best, axes = moments.ellipsoid(gone, np.array(charged), is_kept)
    residuals = data.y - data.matrix @ best
    middle, leverages = (data.weights @ data.matrix) @ axes, np.empty(len(gaps))
    for start in range(0, len(gaps), count := 1 + _CHUNK // (1 + len(middle))):
        part = data.matrix[start : start + count] @ axes
        part -= middle
        leverages[start : start + count] = np.einsum("ij,ij->i", part, part)
    lowest = gaps - (residuals - residuals @ data.weights)
    return np.abs(lowest) + np.sqrt(max(room - least, 0) * (leverages + 1 / data.scale))
