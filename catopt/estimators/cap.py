"""Composite absolute penalties as a regressor and a classifier."""

from dataclasses import dataclass
from typing import Any

import pandas as pd
from sklearn.utils.validation import check_is_fitted

from catopt.estimators.base import TunedClassifier, TunedEstimator, TunedRegressor
from catopt.estimators.docstrings import CAP_ENTRIES, documented
from catopt.estimators.learners import cap as learners


class _CAPEstimator(TunedEstimator, learners.CAPLearner):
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
class CAPRegressor(TunedRegressor, _CAPEstimator, learners.CAPRegression):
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
class CAPClassifier(TunedClassifier, _CAPEstimator, learners.CAPClassification):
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
