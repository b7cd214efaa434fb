"""ClusterLearn-L0 and SCOPE as regressors and classifiers."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from sklearn.base import TransformerMixin
from sklearn.utils.validation import check_is_fitted

from catopt.data.schema import UNSEEN
from catopt.errors import InputError
from catopt.estimators.base import TunedClassifier, TunedEstimator, TunedRegressor
from catopt.estimators.docstrings import FUSION_ENTRIES, documented
from catopt.estimators.importance import Coefficients, importances
from catopt.heuristics.advice import warn_if_no_factor
from catopt.heuristics.path import solve_path
from catopt.heuristics.solve import settle, solve
from catopt.heuristics.tuning.grids import default_gamma, l0_grid, scope_grid
from catopt.heuristics.tuning.search import Stop
from catopt.model.objective import rescore
from catopt.model.penalties import FusionPenalty, L0Fusion, Scope
from catopt.model.penalties.grids import as_values
from catopt.model.problem import Problem
from catopt.model.solution import Solution
from catopt.model.summary import Summary

if TYPE_CHECKING:
    from catopt.exact.certificate import Certificate

#: A number fixes a penalty parameter. A sequence has it tuned, and None also picks the values.
Tunable = float | Sequence[float] | None


@dataclass(kw_only=True, repr=False, eq=False)
class FusionEstimator(TransformerMixin, TunedEstimator):
    """An estimator that fuses levels."""

    baseline: Mapping[Any, Any] | None = None
    unpenalized: Sequence[Hashable] | None = None
    crossed: Sequence[Sequence[Hashable]] | None = None
    algorithm: str = "auto"
    n_lams: int | None = None
    standardize: bool | None = None

    _model_type = Solution

    def _problem_options(self) -> dict[str, Any]:
        own = {"baseline": self.baseline, "unpenalized": self.unpenalized, "crossed": self.crossed}
        return super()._problem_options() | own

    def _advise(self, problem: Problem) -> None:
        warn_if_no_factor(problem, stacklevel=3)

    def _fit_path(self, problem: Problem, candidates: Sequence[Any], stop: Stop) -> list[Solution]:
        algorithm = "descent" if self.algorithm in ("auto", "search") else self.algorithm
        return solve_path(problem, candidates, algorithm=algorithm, stop=stop)

    def _fit_final(
        self, problem: Problem, candidate: FusionPenalty, tuned: Any, seed: int
    ) -> Solution:
        if self.algorithm == "auto" and tuned is not None:
            # Tuning scored the fits of the path. On few rows, a lower objective predicts worse.
            return settle(problem, candidate, tuned)
        algorithm = "search" if self.algorithm == "auto" else self.algorithm
        return solve(problem, candidate, tuned, algorithm=algorithm, random_state=seed)

    def _expose(self, model: Solution) -> None:
        self.solution_, self.penalty_ = model, FusionPenalty.require(model.penalty)
        self.coef_ = Coefficients(model.coef, importances(model))
        self.intercept_ = model.intercept

    def table(self, **options: Any) -> pd.DataFrame:
        """The coefficients as a table.

        Parameters
        ----------
        **options
            For `Solution.table`.

        Returns
        -------
        pandas.DataFrame
            One row for each cluster and each numeric column, as in `Solution.table`.
        """
        check_is_fitted(self)
        return self.solution_.table(**options)

    def summary(self, max_levels: int | None = 20) -> Summary:
        """The clusters, for display in a notebook or with `print`.

        Parameters
        ----------
        max_levels : int or None, default 20
            The most levels to list for a cluster.

        Returns
        -------
        Summary
            Shows as text, or as HTML.
        """
        check_is_fitted(self)
        return Summary(self.solution_, max_levels)

    def transform(self, X: Any) -> NDArray[Any]:
        """Replace each level by its `cluster` in `table()`, and an unseen level by -1.

        Parameters
        ----------
        X : data frame or array
            Rows with the columns of the fit.

        Returns
        -------
        ndarray
            Numeric columns pass through. Without any, it holds integers.
        """
        data = self._encode(X)
        columns = [
            np.append(self.solution_.labels(factor), UNSEEN)[codes]
            for factor, codes in enumerate(data.codes)
        ]
        by_name = dict(zip(self.solution_.schema.names, [*columns, *data.numeric], strict=True))
        return np.column_stack([by_name[name] for name in self.coef_])

    def get_feature_names_out(self, input_features: Any = None) -> NDArray[np.object_]:
        """The names of the columns of `transform`.

        Parameters
        ----------
        input_features : list of str, optional
            The input's names, if it had none.

        Returns
        -------
        ndarray
            The input's columns in order, then the crossed factors.
        """
        check_is_fitted(self)
        known = getattr(self, "feature_names_in_", None)
        if input_features is None:
            numbered = [f"x{place}" for place in range(self.n_features_in_)]
            input_features = numbered if known is None else known
        elif known is not None and list(input_features) != list(known):
            raise InputError("input_features is not equal to feature_names_in_")
        if len(input_features) != self.n_features_in_:
            raise InputError(f"input_features should have length equal to {self.n_features_in_}")
        renamed = dict(zip(self.solution_.schema.columns, input_features, strict=True))
        return np.array([str(renamed.get(name, name)) for name in self.coef_], dtype=object)

    def certify(
        self,
        X: Any = None,
        y: Any = None,
        sample_weight: Any = None,
        offset: Any = None,
        **options: Any,
    ) -> "Certificate":
        """Bound the optimum at `penalty_`, starting from the fit. The estimator is unchanged.

        Parameters
        ----------
        X, y, sample_weight, offset : optional
            The training data, which a loaded or unpickled model needs again.
        **options
            For `catopt.certify`, such as `method`, `gap` and `time_limit`.

        Returns
        -------
        Certificate
            Its solution may be better than the fit. `adopt` makes that the model.
        """
        from catopt.exact.certify import certify

        check_is_fitted(self)
        problem, solution = self._problem, self.solution_
        if X is not None:
            problem = self._training_problem(X, y, sample_weight, offset)
        if problem is None:
            raise InputError("a loaded model holds no rows: call certify(X, y) with those of fit")
        options = {"start": solution, "n_jobs": self.n_jobs, **options}
        return certify(problem, self.penalty_, **options)

    def adopt(self, certificate: "Certificate") -> Self:
        """Make a certificate's solution the fitted model, in place of the heuristic's.

        Its objective is no higher. On few rows that need not mean better predictions.

        Parameters
        ----------
        certificate : Certificate
            For this model's rows and `penalty_`, such as `certify` returns.

        Returns
        -------
        self
            With new coefficients. The record of its tuning stays.

        Examples
        --------
        >>> import catopt
        >>> model = catopt.ClusterLearnRegressor(lam=0.05, lam0=0)
        >>> model = model.fit([["a"], ["b"], ["c"]] * 8, [1.0, 1.2, 5.0] * 8)
        >>> certificate = model.certify(gap=0)
        >>> model.adopt(certificate).solution_.objective == certificate.upper_bound
        True
        """
        from catopt.exact.certificate import Certificate
        from catopt.exact.fingerprint import fingerprint

        check_is_fitted(self)
        if not isinstance(certificate, Certificate):
            raise InputError(f"expected a Certificate, not {type(certificate).__name__}")
        new, old = certificate.solution, self.solution_
        if new.penalty != self.penalty_:
            raise InputError(f"the certificate is for {new.penalty}, not for {self.penalty_}")
        # A loaded model has no rows to compare, but it knows each level's share of them.
        is_same = new.schema == old.schema and new.family == old.family
        is_same = is_same and new.classes == old.classes
        is_same = is_same and new.layout.has_roles_of(old.layout)
        is_same = is_same and np.allclose(
            new.layout.level_weights, old.layout.level_weights, 1e-9, 0
        )
        if not is_same or (self._problem and fingerprint(self._problem) != certificate.fingerprint):
            raise InputError("the certificate is not for the rows and columns of this model")
        self._adopt(new, self._fitted_family, None, self._has_offset)
        return self

    def _training_problem(self, X: Any, y: Any, sample_weight: Any, offset: Any) -> Problem:
        problem, solution = self._make_problem(X, y, sample_weight, offset), self.solution_
        matches = problem.schema == solution.schema and problem.classes == solution.classes
        if matches:
            again = rescore(problem, solution.penalty, solution).objective
            matches = math.isclose(again, solution.objective, rel_tol=1e-6)
        if not matches:
            raise InputError(
                "these are not the rows, weights and offset that the model was fitted to"
            )
        return problem


@dataclass(repr=False, eq=False)
class _ClusterLearn(FusionEstimator):
    lam: Tunable = None
    lam0: Tunable = None
    ridge: Tunable | str = "auto"
    _: KW_ONLY
    # Older pickles lack these, and so find the defaults on the class.
    ordered: Any = None
    monotone: Mapping[Any, str] | None = None
    max_clusters: int | Mapping[Any, int] | None = None
    min_share: float | Mapping[Any, float] | None = None

    def _problem_options(self) -> dict[str, Any]:
        names = ("ordered", "monotone", "max_clusters", "min_share")
        return super()._problem_options() | {name: getattr(self, name) for name in names}

    def _ridge(self) -> Any:
        if isinstance(self.ridge, str) and self.ridge == "auto":
            fixed = len(as_values("lam", self.lam)) == len(as_values("lam0", self.lam0)) == 1
            return 0.0 if fixed else None
        return self.ridge

    def _paths(self, problem: Problem) -> list[list[L0Fusion]]:
        return l0_grid(
            problem, self.lam, self.lam0, self._ridge(), self.n_lams, standardize=self.standardize
        )


@dataclass(repr=False, eq=False)
class _Scope(FusionEstimator):
    lam: Tunable = None
    gamma: Tunable | str = "auto"
    _: KW_ONLY
    lasso: Tunable = 0.0
    grid: int | None = None
    nested: Mapping[Any, Hashable] | None = None

    def _problem_options(self) -> dict[str, Any]:
        return {**super()._problem_options(), "nested": self.nested}

    def _paths(self, problem: Problem) -> list[list[Scope]]:
        gamma = self.gamma
        if isinstance(gamma, str) and gamma == "auto":
            gamma = default_gamma(problem) if self.lam is None else Scope.gamma
        return scope_grid(
            problem,
            self.lam,
            gamma,
            self.lasso,
            self.grid,
            self.n_lams,
            standardize=self.standardize,
        )


@documented(FUSION_ENTRIES)
@dataclass(repr=False, eq=False)
class ClusterLearnRegressor(TunedRegressor, _ClusterLearn):
    """Regression that fuses levels under `L0Fusion`, and tunes itself.

    Minimises loss + lam·Σⱼ(distinct values in factor j) + lam0·(nonzeros) + ridge·‖β‖². The
    Gaussian loss is the mean squared error. A number fixes a parameter of the penalty. A
    sequence has it tuned, and None also picks the values.

    Examples
    --------
    >>> import catopt
    >>> shops = [["a"], ["b"], ["c"]] * 8
    >>> model = catopt.ClusterLearnRegressor(lam=0.05, lam0=0).fit(shops, [1.0, 1.2, 5.0] * 8)
    >>> model.table()["levels"].tolist()
    [['a', 'b'], ['c']]
    """


@documented(FUSION_ENTRIES)
@dataclass(repr=False, eq=False)
class ClusterLearnClassifier(TunedClassifier, _ClusterLearn):
    """Logistic regression that fuses levels under `L0Fusion`, and tunes itself.

    Minimises loss + lam·Σⱼ(distinct values in factor j) + lam0·(nonzeros) + ridge·‖β‖². A
    number fixes a parameter of the penalty. A sequence has it tuned, and None also picks the
    values.

    Examples
    --------
    >>> import catopt
    >>> shops = [["a"], ["b"], ["c"]] * 8
    >>> bought = ["no", "no", "yes"] * 7 + ["yes", "yes", "no"]
    >>> model = catopt.ClusterLearnClassifier(lam=0.05, lam0=0).fit(shops, bought)
    >>> model.predict([["a"], ["c"]]).tolist()
    ['no', 'yes']
    """


@documented(FUSION_ENTRIES)
@dataclass(repr=False, eq=False)
class ScopeRegressor(TunedRegressor, _Scope):
    """Regression that fuses levels under `Scope`, and tunes itself.

    Minimises loss + Σⱼ MCP(lam·√Kⱼ, gamma) over the gaps between factor j's sorted
    coefficients, plus lasso·|β| for numeric columns. The Gaussian loss is half the mean
    squared error. A number fixes a parameter of the penalty. A sequence has it tuned, and
    None also picks the values.

    Examples
    --------
    >>> import catopt
    >>> shops = [["a"], ["b"], ["c"]] * 8
    >>> model = catopt.ScopeRegressor(lam=0.1).fit(shops, [1.0, 1.2, 5.0] * 8)
    >>> model.table()["levels"].tolist()
    [['a', 'b'], ['c']]
    """


@documented(FUSION_ENTRIES)
@dataclass(repr=False, eq=False)
class ScopeClassifier(TunedClassifier, _Scope):
    """Logistic regression that fuses levels under `Scope`, and tunes itself.

    Minimises loss + Σⱼ MCP(lam·√Kⱼ, gamma) over the gaps between factor j's sorted
    coefficients, plus lasso·|β| for numeric columns. A number fixes a parameter of the
    penalty. A sequence has it tuned, and None also picks the values.

    Examples
    --------
    >>> import catopt
    >>> shops = [["a"], ["b"], ["c"]] * 8
    >>> bought = ["no", "no", "yes"] * 7 + ["yes", "yes", "no"]
    >>> model = catopt.ScopeClassifier(lam=0.01).fit(shops, bought)
    >>> model.predict([["a"], ["c"]]).tolist()
    ['no', 'yes']
    """

    gamma: Tunable | str = 100.0
