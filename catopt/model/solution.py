"""A fitted model: coefficients, their objective, predictions and the table of clusters."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from catopt.data import labels, storage
from catopt.data.schema import Encoded, Schema
from catopt.errors import InputError
from catopt.kernels.clusters import count_clusters
from catopt.kernels.rows import add_effects_or_means
from catopt.model import offsets
from catopt.model.families import Vector, as_family
from catopt.model.layout import Layout
from catopt.model.penalties import Penalty, penalty_from_dict
from catopt.model.problem import factor_position
from catopt.model.summary import NOTEBOOK_ROWS, Summary
from catopt.model.table import cluster_table, for_csv, heaviest_levels


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """A fit: coefficients, and their objective.

    It holds no rows, so it is small to keep and to store. Solvers make it: see `solve`.

    Parameters
    ----------
    schema, layout : internal
        The columns and levels, and where their coefficients are in `beta`.
    family : str
        The family's name.
    classes : tuple or None
        The labels that are coded 0 and 1, if the responses were classes.
    penalty : L0Fusion, Scope or CAP
        The penalty in the objective.
    intercept : float
        For the columns in their own units.
    beta : ndarray
        Each factor's levels in turn, then the numeric columns. `coef` has them by name.
    loss, objective : float
        The mean loss, and that plus the penalty.
    converged : bool
        Whether the solver met its tolerance.
    has_offset : bool
        Whether the fit had an offset, and so needs one to predict.

    Examples
    --------
    >>> import catopt
    >>> shops, sales = [["a"], ["a"], ["b"], ["b"], ["c"], ["c"]], [1.0, 1.2, 1.1, 1.3, 5.0, 5.2]
    >>> problem = catopt.Problem(shops, sales)
    >>> solution = catopt.solve(problem, catopt.L0Fusion(lam=0.05))
    >>> solution.table()[["coef", "levels"]].round(2)
       coef  levels
    0  0.00  [a, b]
    1  3.95     [c]
    """

    schema: Schema
    layout: Layout
    family: str
    classes: tuple[Any, ...] | None  # the labels coded 0 and 1, for the binomial family
    penalty: Penalty
    intercept: float
    beta: Vector  # flat, in the order of `layout`
    loss: float
    objective: float
    converged: bool = True
    has_offset: bool = field(default=False, kw_only=True)

    @property
    def coef(self) -> dict[Hashable, Any]:
        """{column: Series indexed by level, or a float for a numeric column}."""
        coef: dict[Hashable, Any] = dict.fromkeys(c for c in self.schema.columns)
        for term, factor in enumerate(self.schema.factors):
            values = self.beta[self.layout.span(term)].copy()
            coef[factor.name] = pd.Series(values, index=factor.index, name=factor.name)
        numeric = self.beta[self.layout.n_levels :].tolist()
        coef.update(zip(self.schema.numeric, numeric, strict=True))
        return {column: value for column, value in coef.items() if value is not None}

    def labels(self, factor: int) -> NDArray[np.intp]:
        """The cluster of each level of the factor at this position, by rising value or in order."""
        return self.layout.labels(factor, self.beta)

    @property
    def n_clusters(self) -> int:
        """The number of distinct values, or of bands, summed over the factors."""
        return sum(int(self.labels(f).max()) + 1 for f in range(self.layout.n_factors))

    @property
    def dimension(self) -> float:
        """The number of free parameters, the intercept included."""
        layout, (levels, starts, _) = self.layout, self.layout.blocks
        gaps = count_clusters(layout.checked(self.beta), levels, starts) - (len(starts) - 1)
        return 1 + gaps + int(np.count_nonzero(self.beta[layout.n_levels :]))

    def predict(self, X: Any, offset: Any = None, unseen: str = "mean") -> Vector:
        """The expected response: for two classes, the probability of `classes[1]`.

        Parameters
        ----------
        X : data frame or array
            Rows with the columns of the fit.
        offset : array-like or float, optional
            Added to the linear predictor. A fit that had one needs one, and 0 gives the rate.
        unseen : {"mean", "error"}, default "mean"
            A level that training never saw gets its factor's row-weighted mean effect, with a
            warning, or raises `InputError`.

        Returns
        -------
        ndarray
            One value for each row.
        """
        eta = self.linear_predictor(self.schema.encode(X, unseen))
        family = as_family(self.family)
        return offsets.expected(family, offsets.add_offset(eta, offset, family, self.has_offset))

    def linear_predictor(self, data: Encoded) -> Vector:
        """The intercept plus each row's effects, for rows encoded against `schema`."""
        layout = self.layout
        codes, beta = np.ascontiguousarray(data.codes), layout.checked(self.beta)
        eta = np.full(codes.shape[1], self.intercept, dtype=np.float64)
        if layout.size > layout.n_levels or len(data.numeric):
            eta += beta[layout.n_levels :] @ data.numeric
        if len(codes) != layout.n_factors or not add_effects_or_means(
            codes, layout.starts, beta, layout.level_weights, eta
        ):
            raise InputError("these rows were encoded for another problem")
        return eta

    def table(self, reference: str | None = None) -> pd.DataFrame:
        """The coefficients as a table, with one row for each cluster and each numeric column.

        Parameters
        ----------
        reference : {None, "heaviest"}, default None
            "heaviest" expresses each factor against its cluster of most exposure, or weight. That
            moves the intercept too, which `save_table` writes.

        Returns
        -------
        pandas.DataFrame
            Has `column`, `cluster`, `coef`, `n_levels`, `share` (of the weight), `levels`, `label`,
            `rows`, `weight` and `observed` (the mean response). Under a log link with an offset, or
            a file's exposure, `exposure` replaces `weight`, and `observed` is per unit of it. A log
            link adds `relativity`, and a logit `odds_ratio`. What an older file lacks is NaN.
        """
        beta = self._against(reference).beta
        return cluster_table(self.schema, self.layout, beta, as_family(self.family))

    def save_table(self, path: storage.PathLike, reference: str | None = None) -> None:
        """Write `table` as CSV, atomically, with the intercept as its first row.

        Parameters
        ----------
        path : str or path
            The file to write.
        reference : {None, "heaviest"}, default None
            As in `table`.
        """
        from catopt.data.files import write_csv

        fit, family = self._against(reference), as_family(self.family)
        table = cluster_table(fit.schema, fit.layout, fit.beta, family, fit.intercept)
        write_csv(path, for_csv(table))

    def _against(self, reference: str | None) -> Self:
        if reference is None:
            return self
        if not (isinstance(reference, str) and reference == "heaviest"):
            raise InputError(
                f"reference must be None or 'heaviest', not {reference!r}: "
                "to choose the levels yourself, use rebase"
            )
        return self.rebase(heaviest_levels(self.schema, self.layout, self.beta))

    def sql(
        self,
        *,
        linear: bool = False,
        offset: str | Literal[0] | None = None,
        exposure: str | None = None,
        dialect: str | None = None,
    ) -> str:
        """The model as one SQL expression, which gives what `predict` does.

        Parameters
        ----------
        linear : bool, default False
            Give the linear predictor instead of the expected response.
        offset : str or 0, optional
            The column to add to the linear predictor. A fit that had an offset needs this or
            `exposure`, and 0 gives the rate.
        exposure : str, optional
            The column whose logarithm to add to it.
        dialect : str, optional
            The database, such as "postgres", "mysql", "sqlite", "duckdb" or "spark". With none, a
            database that would misread the expression refuses it.

        Returns
        -------
        str
            A CASE term for each factor in use. NULL is the missing level, and an unseen level gets
            its factor's mean effect. Names are quoted, and text levels stay text.
        """
        from catopt.model.sql import expression

        if self.has_offset and offset is None and exposure is None:
            raise InputError(offsets.name_a_column())
        column = None if np.isscalar(offset) and offset == 0 else offset
        fit = self.schema, self.layout, self.beta, self.intercept, as_family(self.family)
        return expression(*fit, linear, column, exposure, dialect)

    def rebase(self, baseline: Mapping[Any, Any]) -> Self:
        """The same fit, written with a level of each named factor at zero.

        Parameters
        ----------
        baseline : mapping
            {factor: level}.

        Returns
        -------
        Solution
            With the same predictions and clusters. The objective is that of the new coefficients,
            so it can rise under `lam0` or a ridge.
        """
        beta, intercept = self.beta.copy(), self.intercept
        for column, level in baseline.items():
            factor = factor_position(self.schema, column, "baseline")
            values = beta[self.layout.span(factor)]
            shift = float(values[self.schema.factors[factor].code(level)])
            values -= shift
            intercept += shift
        objective = self.loss + self.penalty.charge(self.schema, self.layout, beta)
        return replace(self, beta=beta, intercept=intercept, objective=objective)

    def save(self, path: storage.PathLike) -> None:
        """Write versioned JSON, atomically.

        Parameters
        ----------
        path : str or path
            The file to write.
        """
        storage.write_document(path, "solution", self.to_dict())

    @classmethod
    def load(cls, path: storage.PathLike) -> "Solution":
        """Read what `save` wrote.

        Parameters
        ----------
        path : str or path
            The file to read.

        Returns
        -------
        Solution
            As it was saved.
        """
        return storage.read_document(path, "solution", cls.from_dict)

    def to_dict(self) -> dict[str, Any]:
        return {
            "schema": self.schema.to_dict(),
            "layout": self.layout.to_dict(),
            "family": self.family,
            "classes": None if self.classes is None else labels.to_json(self.classes),
            "penalty": self.penalty.to_dict(),
            "intercept": self.intercept,
            "beta": self.beta.tolist(),
            "loss": self.loss,
            "objective": self.objective,
            "converged": self.converged,
            "has_offset": self.has_offset,
        }

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Solution":
        schema = Schema.from_dict(stored["schema"])
        layout = Layout.from_dict(stored["layout"], schema.names)
        beta = np.array(stored["beta"], dtype=np.float64)
        sizes = [len(factor.levels) for factor in schema.factors] + [1] * len(schema.numeric)
        if (
            layout.starts.tolist() != np.cumsum([0, *sizes]).tolist()
            or layout.n_factors != len(schema.factors)
            or layout.penalized.shape != (len(sizes),)
            or layout.level_weights.shape != (layout.n_levels,)
            or beta.shape != (layout.size,)
        ):
            raise InputError("the coefficients do not match the columns and levels")
        if not np.isfinite([*beta, *layout.level_weights, stored["intercept"]]).all():
            raise InputError("a coefficient is not finite")
        for term, shape in layout.shapes.items():
            factor = schema.factors[term]
            if shape.is_ordered and (
                factor.order is None or shape.has_missing != (None in factor.levels)
            ):
                raise InputError(f"the bands of {factor.name!r} do not match its levels")
        penalty, deviations = penalty_from_dict(stored["penalty"]), layout.deviations
        if deviations is None:
            is_sound = not (penalty.fuses and penalty.needs_deviations)
        else:
            is_finite = bool(((deviations >= 0) & (deviations < np.inf)).all())
            is_sound = deviations.shape == (len(schema.numeric),) and is_finite
        if not is_sound:
            raise InputError("the standard deviations do not match the numeric columns")
        # Before version 3, a solution showed its offset only by tallying exposures.
        has_exposures = layout.tallies is not None and layout.tallies.is_exposure
        return cls(
            schema=schema,
            layout=layout,
            family=as_family(stored["family"]).name,
            classes=None if stored["classes"] is None else labels.from_json(stored["classes"]),
            penalty=penalty,
            intercept=float(stored["intercept"]),
            beta=beta,
            loss=float(stored["loss"]),
            objective=float(stored["objective"]),
            converged=bool(stored["converged"]),
            has_offset=bool(stored.get("has_offset", has_exposures)),
        )

    def _repr_html_(self) -> str:
        return Summary(self).html(max_rows=NOTEBOOK_ROWS)

    def __repr__(self) -> str:
        return (
            f"Solution({self.penalty}, objective={self.objective:.6g}, "
            f"{self.n_clusters} clusters in {self.layout.n_factors} factors)"
        )
