"""Composite absolute penalties as a regressor and a classifier."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from catopt.cap import CAP, CAPSolution, lam_grid, solve_path
from catopt.cap.fitting import TOL
from catopt.estimators.base import TunedClassifier, TunedEstimator, TunedRegressor
from catopt.estimators.docstrings import CAP_ENTRIES, documented
from catopt.estimators.fusion import Tunable
from catopt.heuristics.tuning.search import Stop
from catopt.model.penalties.grids import as_values
from catopt.model.problem import Problem

# Fits that are only scored need less accuracy than the one that is kept.
TUNING_TOL = 1e-5


@dataclass(repr=False, eq=False)
class _CAPEstimator(TunedEstimator):
    lam: Tunable = None
    groups: Any = None
    norm: Any = 2.0
    group_weights: Any = None
    standardize: bool | str | None = None
    _: KW_ONLY
    overall_norm: float = 1.0
    algorithm: str = "auto"
    tol: float = TOL
    n_lams: int = 60
    lam_ratio: float = 1e-5
    baseline: Mapping[Any, Any] | None = None

    _model_type = CAPSolution

    def _problem_options(self) -> dict[str, Any]:
        return super()._problem_options() | {"baseline": self.baseline}

    def _penalty(self, standardize: bool | str | None = None, lam: float = 1.0) -> CAP:
        standardize = standardize or (False if self.standardize is None else self.standardize)
        return CAP(lam, self.groups, self.norm, self.group_weights, standardize, self.overall_norm)

    def _paths(self, problem: Problem) -> list[list[dict[str, Any]]]:
        is_automatic = self.standardize is None and self.lam is None and problem.schema.numeric
        units: dict[str, Any] = {"standardize": "numeric"} if is_automatic else {}
        lams = as_values("lam", self.lam) or [
            penalty.lam
            for penalty in lam_grid(problem, self._penalty(**units), self.n_lams, self.lam_ratio)
        ]
        return [[{"lam": lam, **units} for lam in lams]]

    def _fit_path(
        self, problem: Problem, candidates: Sequence[Any], stop: Stop
    ) -> list[CAPSolution]:
        penalty, df = self._penalty(**candidates[0]), self.criterion is not None
        penalties = [penalty.at(candidate["lam"]) for candidate in candidates]
        tol = TOL if df else TUNING_TOL  # degrees of freedom count exact ties
        return solve_path(problem, penalties, algorithm=self.algorithm, tol=tol, df=df, stop=stop)

    def _fit_final(self, problem: Problem, candidate: Any, tuned: Any, seed: int) -> CAPSolution:
        penalty, df = self._penalty(**candidate), self.criterion is not None
        [fit] = solve_path(problem, [penalty], tuned, algorithm=self.algorithm, tol=self.tol, df=df)
        return fit

    def _expose(self, model: CAPSolution) -> None:
        self.solution_, self.penalty_, self.lam_ = model, model.penalty, model.penalty.lam
        self.coef_, self.intercept_ = np.hstack(list(model.coef.values())), model.intercept
        self.duality_gap_ = model.duality_gap

    def table(self, **options: Any) -> pd.DataFrame:
        """The coefficients by column and level.

        Parameters
        ----------
        **options
            For `Solution.table`.

        Returns
        -------
        pandas.DataFrame
            Levels with equal values share a row, as in `Solution.table`.
        """
        check_is_fitted(self)
        return self.solution_.table(**options)


@documented(CAP_ENTRIES)
@dataclass(repr=False, eq=False)
class CAPRegressor(TunedRegressor, _CAPEstimator):
    """Regression under a composite absolute penalty, which selects groups of columns.

    Minimises loss + lam·Σₖ weightₖ·‖β over group k‖. By default each column is a group under
    the Euclidean norm: the group lasso on factors, and the lasso on numeric columns. The
    Gaussian loss is half the mean squared error. A number fixes a parameter of the penalty. A
    sequence has it tuned, and None also picks the values.

    Examples
    --------
    >>> import catopt
    >>> shops = [["a"], ["b"], ["c"]] * 8
    >>> model = catopt.CAPRegressor(lam=0.01).fit(shops, [1.0, 1.2, 5.0] * 8)
    >>> model.predict([["c"]]).round(1)
    array([5.])
    """


@documented(CAP_ENTRIES)
@dataclass(repr=False, eq=False)
class CAPClassifier(TunedClassifier, _CAPEstimator):
    """Logistic regression under a composite absolute penalty, which selects groups of columns.

    Minimises loss + lam·Σₖ weightₖ·‖β over group k‖. By default each column is a group under
    the Euclidean norm: the group lasso on factors, and the lasso on numeric columns. A number
    fixes a parameter of the penalty. A sequence has it tuned, and None also picks the values.

    Examples
    --------
    >>> import catopt
    >>> shops = [["a"], ["b"], ["c"]] * 8
    >>> bought = ["no", "no", "yes"] * 7 + ["yes", "yes", "no"]
    >>> model = catopt.CAPClassifier(lam=0.01).fit(shops, bought)
    >>> model.predict([["a"], ["c"]]).tolist()
    ['no', 'yes']
    """
