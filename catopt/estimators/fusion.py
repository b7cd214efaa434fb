"""ClusterLearn-L0 and SCOPE as regressors and classifiers."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from sklearn.base import TransformerMixin
from sklearn.utils.validation import check_is_fitted

from catopt.data.schema import Encoded
from catopt.errors import CatoptWarning, InputError
from catopt.estimators.base import TunedClassifier, TunedEstimator, TunedRegressor
from catopt.estimators.clusters import clusters_of, cross_fitted
from catopt.estimators.docstrings import FUSION_ENTRIES, documented
from catopt.estimators.learners import fusion as learners
from catopt.heuristics.tuning import make_splits
from catopt.heuristics.tuning.aggregation import find_aggregation
from catopt.heuristics.tuning.stability import Stability, stability
from catopt.model.objective import expected_totals, rescore
from catopt.model.problem import Problem
from catopt.model.summary import Summary

if TYPE_CHECKING:
    from catopt.exact.certificate import Certificate


class FusionEstimator(TransformerMixin, TunedEstimator, learners.FusionLearner):
    """An estimator that fuses levels."""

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
        """Replace each level by its `cluster` in `table()`.

        An unseen level gets the cluster nearest to its factor's mean effect.

        Parameters
        ----------
        X : data frame or array
            Rows with the columns of the fit.

        Returns
        -------
        ndarray
            Numeric columns pass through. Without any, it holds integers.
        """
        return self._clustered(self._encode(X))

    def fit_transform(self, X: Any, y: Any = None, **fit_params: Any) -> NDArray[Any]:
        """Fit, and replace each level by a cluster that does not depend on that row's response.

        Each row gets the cluster nearest to its level's effect in a fit to the other folds. With
        `transform` on the training rows, a later step would learn to trust rare levels too much.

        Parameters
        ----------
        X, y : as for fit
            The training rows.
        **fit_params
            For `fit`.

        Returns
        -------
        ndarray
            Laid out as by `transform`.
        """
        problem = self.fit(X, y, **fit_params)._problem
        assert problem is not None
        data = problem.data if problem.kept is None else self._encode(X)
        if not problem.schema.factors or problem.n_rows < 2:
            return self._clustered(data)
        groups = fit_params.get("groups")
        if groups is None and find_aggregation(problem, for_folds=True) is not None:
            warnings.warn(
                "each row stands for many observations and cannot be left out, so the clusters "
                "are not cross-fitted",
                CatoptWarning,
                stacklevel=2,
            )
            return self._clustered(data)
        cv = None if isinstance(self.cv, Iterator) else self.cv  # `fit` has used one up
        splits = make_splits(problem, cv, groups, self._seed())
        held = np.concatenate([np.arange(0), *(test for _, test in splits)])
        if (
            len(np.unique(held)) < problem.n_rows
        ):  # as in a time series, whose first rows only train
            splits = make_splits(problem, None, groups, self._seed()) + splits
        return self._clustered(data, cross_fitted(self.solution_, problem, splits), problem.kept)

    def _clustered(self, data: Encoded, fitted: Any = (), kept: Any = None) -> NDArray[Any]:
        """The rows that are `kept` take the clusters that were `fitted` for them, by factor."""
        columns = [clusters_of(self.solution_, *pair) for pair in enumerate(data.codes)]
        for column, own in zip(columns, fitted, strict=False):
            column[slice(None) if kept is None else kept] = own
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
            The input's columns in order, then the derived factors.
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

        problem = self._rows("certify", X, y, sample_weight, offset)
        options = {"start": self.solution_, "n_jobs": self.n_jobs, **options}
        return certify(problem, self.penalty_, **options)

    def stability(
        self,
        X: Any = None,
        y: Any = None,
        sample_weight: Any = None,
        offset: Any = None,
        **options: Any,
    ) -> Stability:
        """Refit on resamples, at `penalty_`, to see which clusters are sure.

        Parameters
        ----------
        X, y, sample_weight, offset : optional
            The training data, which a loaded or unpickled model needs again.
        **options
            For `catopt.stability`, such as `n_draws`, `n_jobs` and `progress`. The `groups` default
            to those of `fit`, which a loaded model lacks.

        Returns
        -------
        Stability
            How often each level stays with its cluster, and a range for its effect.
        """
        problem = self._rows("stability", X, y, sample_weight, offset)
        options = {"n_jobs": self.n_jobs, "random_state": self._seed(), **options}
        options.setdefault("groups", self._groups)
        return stability(problem, self.solution_, **options)

    def _rows(self, method: str, X: Any, *rest: Any) -> Problem:
        check_is_fitted(self)
        problem = self._problem if X is None else self._training_problem(X, *rest)
        if problem is None:
            raise InputError(f"a loaded model holds no rows: call {method}(X, y) with those of fit")
        return problem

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
        self._adopt(new, self._fitted_family, None)
        self._expected = expected_totals(self._problem, new) if self._problem else None
        return self

    def _training_problem(self, X: Any, y: Any, sample_weight: Any, offset: Any) -> Problem:
        revised = {k: v for k, v in self.best_params_.items() if k in learners.REVISED}
        problem, solution = (
            self._make_problem(X, y, sample_weight, offset, **revised),
            self.solution_,
        )
        matches = problem.schema == solution.schema and problem.classes == solution.classes
        if matches:
            again = rescore(problem, solution.penalty, solution).objective
            matches = math.isclose(again, solution.objective, rel_tol=1e-6)
        if not matches:
            raise InputError(
                "these are not the rows, weights and offset that the model was fitted to"
            )
        return problem


@documented(FUSION_ENTRIES)
@dataclass(repr=False, eq=False)
class ClusterLearnRegressor(TunedRegressor, FusionEstimator, learners.ClusterLearnRegression):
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
class ClusterLearnClassifier(TunedClassifier, FusionEstimator, learners.ClusterLearnClassification):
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
class ScopeRegressor(TunedRegressor, FusionEstimator, learners.ScopeRegression):
    """Regression that fuses levels under `Scope`, and tunes itself.

    Minimises loss + Σⱼ MCP(lam·√Kⱼ, gamma) over the gaps between factor j's sorted
    coefficients, plus lasso·‖β‖₁ for numeric columns. The Gaussian loss is half the mean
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
class ScopeClassifier(TunedClassifier, FusionEstimator, learners.ScopeClassification):
    """Logistic regression that fuses levels under `Scope`, and tunes itself.

    Minimises loss + Σⱼ MCP(lam·√Kⱼ, gamma) over the gaps between factor j's sorted
    coefficients, plus lasso·‖β‖₁ for numeric columns. A number fixes a parameter of the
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
