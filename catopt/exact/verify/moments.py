"""The loss as a quadratic form in chosen variables, with others minimised out."""

from functools import lru_cache
from itertools import chain

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg import lapack

from catopt.exact.verify.known import InvalidProofError
from catopt.exact.verify.objective import DesignMatrix
from catopt.model.families import Vector

Matrix = NDArray[np.float64]
#: The columns that share one coefficient.
Variable = tuple[int, ...]
_WHOLE_GRAM = 2000


class Moments:
    """Every variable is scaled to unit weight, and y comes last."""

    def __init__(self, data: DesignMatrix) -> None:
        self.data = data
        #: How far rounding may have raised a form, in any direction.
        self.noise = float(np.finfo(float).eps * (8 + len(data.y) / 64))
        self._columns = sparse.hstack([data.matrix, sparse.csc_array(data.y[:, None])], "csc")
        self._weights = data.scale * np.append(data.squares, data.y**2 @ data.weights)
        self._gram = lru_cache(4)(self._find_gram)
        self._confirmed: set[tuple[Variable, ...]] = set()

    def _find_gram(self, columns: Variable | None) -> Matrix:
        matrix = self._columns if columns is None else self._columns[:, list(columns)]
        weighted = matrix.multiply(self.data.weights[:, None]).tocsc()
        means = weighted.sum(axis=0)
        return self.data.scale * ((weighted.T @ matrix).toarray() - np.outer(means, means))

    def _form(self, variables: list[Variable], ridges: Vector) -> tuple[Matrix, Vector]:
        order = np.fromiter(chain(*variables, [len(self._weights) - 1]), np.intp)
        cuts = np.cumsum([0, *map(len, variables)])
        weights = np.add.reduceat(self._weights[order], cuts)
        if len(self._weights) <= _WHOLE_GRAM:
            form = self._gram(None)
        else:
            columns, order = np.unique(order, return_inverse=True)
            form = self._gram(tuple(columns.tolist()))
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
            values, vectors = np.linalg.eigh(inner)
            is_flat = values <= noise
            n_flat, values, curved = int(is_flat.sum()), values[~is_flat], vectors[:, ~is_flat]
            if n_flat and tuple(gone) not in self._confirmed:
                inverse = curved / (values + noise) @ curved.T
                self._confirm_flat(gone, scales[:count], vectors[:, is_flat], inverse)
                self._confirmed.add(tuple(gone))
            cross = curved.T @ cross / np.sqrt(values)[:, None]
        return form[count:, count:] - cross.T @ cross, scales[count:], n_flat

    def _confirm_flat(
        self, gone: list[Variable], scales: Vector, directions: Matrix, inverse: Matrix
    ) -> None:
        """The rows must confirm that these directions change no prediction."""
        data, columns = self.data, np.fromiter(chain(*gone), np.intp)
        owners = np.repeat(np.arange(len(gone)), [len(variable) for variable in gone])
        sizes = np.sqrt(data.squares)
        sizes[len(sizes) - len(data.numeric_means) :] += np.abs(data.numeric_means)
        direction = directions @ (2 + np.sin(np.arange(directions.shape[1]) ** 2.0))
        # A row too light for this check could still be fitted, which matters if it is an outlier.
        losses = data.weights * data.y**2
        if losses[data.weights < 1e-24].sum() > 1e-14 * losses.sum():
            raise InvalidProofError(
                "a nearly weightless outlier makes the columns nearly collinear"
            )
        for _ in range(12):
            values = (direction / scales)[owners]
            fitted = data.matrix @ np.bincount(columns, values, len(sizes))
            fitted -= fitted @ data.weights
            rounding = 64 * np.finfo(float).eps * sizes[columns] @ np.abs(values)
            if np.sqrt((fitted - fitted @ data.weights) ** 2 @ data.weights) <= rounding:
                return
            gradient = np.bincount(owners, ((data.weights * fitted) @ data.matrix)[columns])
            direction -= data.scale * inverse @ (gradient / scales)
        raise InvalidProofError("some columns are too nearly collinear to bound their fit")
