"""The loss as a quadratic form in chosen variables, with others minimised out."""

import math
from functools import lru_cache
from itertools import chain

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from catopt.exact.verify.known import InvalidProofError
from catopt.exact.verify.objective import DesignMatrix
from catopt.model.families import Mask, Vector

Matrix = NDArray[np.float64]
#: The columns that share one coefficient.
Variable = tuple[int, ...]
_WHOLE_GRAM = 2000
_ROUNDING = 64 * float(np.finfo(float).eps)


class Moments:
    """Every variable is scaled to unit weight, and y comes last."""

    def __init__(self, data: DesignMatrix) -> None:
        self.data = data
        #: How far rounding may have raised a form, in any direction.
        self.noise = float(np.finfo(float).eps * (8 + len(data.y) / 64))
        self._weights = data.scale * np.append(data.squares, data.y**2 @ data.weights)
        self._gram = lru_cache(4)(self._find_gram)
        self._confirmed: set[tuple[Variable, ...]] = set()

    def centred(self, values: Vector) -> Vector:
        """Less their fit by the intercept."""
        return values - values @ self.data.weights

    def _find_gram(self, terms: Variable) -> tuple[Matrix, NDArray[np.intp]]:
        """The loss in these terms' columns and y, and those columns."""
        data, q = self.data, len(self.data.codes)
        spans = [np.arange(data.starts[term], data.starts[term + 1]) for term in terms]
        columns, ends = np.concatenate([*spans, data.starts[-1:]]), np.cumsum([0, *map(len, spans)])
        gram, means = np.zeros((len(columns),) * 2), np.zeros(len(columns))
        factors = [(data.codes[t], slice(*ends[k : k + 2])) for k, t in enumerate(terms) if t < q]
        first = ends[len(factors)]
        numeric = np.array([*(data.numeric[term - q] for term in terms if term >= q), data.y])
        weighted = numeric * data.weights
        for place, (codes, own) in enumerate(factors):
            means[own] = np.bincount(codes, data.weights)
            for other_codes, other in factors[:place]:
                shape = gram[own, other].shape
                pairs = codes.astype(np.intp) * shape[1] + other_codes
                gram[own, other] = np.bincount(pairs, data.weights, math.prod(shape)).reshape(shape)
            gram[first:, own] = [np.bincount(codes, values) for values in weighted]
        gram += gram.T + np.diag(means)
        gram[first:, first:], means[first:] = weighted @ numeric.T, weighted.sum(axis=1)
        gram -= np.outer(means, means)
        if data.is_nested:
            centring = data.centring[columns[:-1]][:, columns[:-1]]
            gram[:-1] = centring.T @ gram[:-1]
            gram[:, :-1] = gram[:, :-1] @ centring
        return data.scale * gram, columns

    def _form(self, variables: list[Variable], ridges: Vector) -> tuple[Matrix, Vector]:
        starts = self.data.starts
        order = np.fromiter(chain(*variables, starts[-1:]), np.intp)
        cuts = np.cumsum([0, *map(len, variables)])
        weights = np.add.reduceat(self._weights[order], cuts)
        terms = np.arange(len(starts) - 1)
        if starts[-1] > _WHOLE_GRAM:
            terms = np.unique(starts.searchsorted(order[:-1], "right") - 1)
        form, columns = self._gram(tuple(terms.tolist()))
        order = columns.searchsorted(order)
        for _ in range(2):
            form = np.add.reduceat(form[order], cuts).T.copy()
        form.ravel()[:: len(form) + 1][: len(ridges)] += ridges
        scales = np.sqrt(np.maximum(weights, form.diagonal()))
        scales[scales == 0] = 1
        return form / scales / scales[:, None], scales

    def minimised(
        self, gone: list[Variable], ridges: Vector, kept: list[Variable]
    ) -> tuple[Matrix, Vector, int]:
        """A form in `kept` that lies below the loss, whatever values the `gone` variables take.

        Also returns its scales, and the number of directions in `gone` that change nothing.
        """
        (form, scales), count, noise = self._form(gone + kept, ridges), len(gone), self.noise
        form.ravel()[:: len(form) + 1] -= noise
        inner, cross, n_flat = form[:count, :count], form[:count, count:], 0
        if count and not lapack.dpotrf(inner - 100 * noise * np.eye(count))[1]:
            cross = lapack.dtrtrs(lapack.dpotrf(inner, lower=1)[0], cross, lower=1)[0]
        elif count:
            axes = self._axes(gone, inner, scales[:count])
            cross, n_flat = axes.T @ cross, count - axes.shape[1]
        return form[count:, count:] - cross.T @ cross, scales[count:], n_flat

    def ellipsoid(
        self, gone: list[Variable], ridges: Vector, held: Mask
    ) -> tuple[float, Vector, Matrix]:
        """(least, β, A): at β + A·z the loss is at least `least` + ‖z‖².

        The variables' other directions change no prediction of the `held` rows, however light.
        """
        form, scales = self._form(gone, ridges)
        form.ravel()[:: len(form) + 1] -= self.noise
        axes = self._axes(gone, form[:-1, :-1], scales[:-1], held)
        along = form[-1, :-1] @ axes * scales[-1]
        columns = np.zeros((len(self.data.beta), axes.shape[1]))
        owners = np.repeat(np.arange(len(gone)), [len(variable) for variable in gone])
        columns[list(chain(*gone))] = (axes / scales[:-1, None])[owners]
        return float(form[-1, -1] * scales[-1] ** 2 - along @ along), columns @ along, columns

    def _axes(
        self, gone: list[Variable], form: Matrix, scales: Vector, held: Mask | None = None
    ) -> Matrix:
        """Columns on which the form is the identity, and which span all that is not flat."""
        # A variable with no rows left is flat. Beside it, rounding would pass for a direction.
        is_empty = np.array([not self.data.weight(own) for own in gone], dtype=np.bool_)
        is_empty &= (form.diagonal() < 0) & (np.count_nonzero(form, axis=0) == 1)
        is_empty &= held is None or bool(self.data.weights[held].all())  # none has underflowed
        values, own = np.linalg.eigh(form[~is_empty][:, ~is_empty])
        vectors = np.eye(len(form))[:, ~is_empty] @ own if is_empty.any() else own
        is_flat = values <= self.noise
        values, curved = values[~is_flat], vectors[:, ~is_flat]
        if is_flat.any() and (held is not None or tuple(gone) not in self._confirmed):
            inverse = curved / (values + self.noise) @ curved.T
            self._confirm_flat(gone, scales, vectors[:, is_flat], inverse, held)
            self._confirmed.add(tuple(gone))
        return curved / np.sqrt(values)

    def _confirm_flat(
        self,
        gone: list[Variable],
        scales: Vector,
        directions: Matrix,
        inverse: Matrix,
        held: Mask | None,
    ) -> None:
        """The rows must confirm that these directions change no prediction."""
        data, columns = self.data, np.fromiter(chain(*gone), np.intp)
        owners = np.repeat(np.arange(len(gone)), [len(variable) for variable in gone])
        sizes = np.sqrt(data.squares)
        sizes[len(sizes) - len(data.numeric_means) :] += np.abs(data.numeric_means)
        direction = directions @ (2 + np.sin(np.arange(directions.shape[1]) ** 2.0))
        # A row too light for this check could still be fitted, which matters if it is an outlier.
        losses, is_weightless = data.weights * data.y**2, data.weights < 1e-24
        if losses[is_weightless].sum() > 1e-14 * losses.sum():
            raise InvalidProofError(
                "a nearly weightless outlier makes the columns nearly collinear"
            )
        is_checked = ~is_weightless if held is None else held
        for _ in range(12):
            beta = np.bincount(columns, (direction / scales)[owners], len(sizes))
            fitted = self.centred(data.matrix @ beta)
            # Each other row may differ only by rounding, since a light one can still have a slope.
            left, rounding = np.abs(self.centred(fitted)), _ROUNDING * sizes @ np.abs(beta)
            rows = np.flatnonzero((left > 4 * rounding) & is_checked)
            if np.sqrt(left**2 @ data.weights) <= rounding and np.all(
                left[rows] <= 4 * (rounding + _ROUNDING * abs(data.matrix[rows]) @ np.abs(beta))
            ):
                return
            gradient = np.bincount(owners, ((data.weights * fitted) @ data.matrix)[columns])
            direction -= data.scale * inverse @ (gradient / scales)
        raise InvalidProofError("some columns are too nearly collinear to bound their fit")
