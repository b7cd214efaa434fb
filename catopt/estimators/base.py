"""What every estimator adds to its learner: prediction, loading and scikit-learn's protocol."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.metrics import accuracy_score, r2_score
from sklearn.utils import Tags, check_consistent_length, column_or_1d
from sklearn.utils.validation import check_is_fitted

from catopt.data import vectors
from catopt.data.schema import Encoded
from catopt.errors import InputError
from catopt.estimators import encoding
from catopt.estimators.importance import importances
from catopt.estimators.learners.base import Learner
from catopt.heuristics.tuning.validation import Validation, validate
from catopt.model import offsets
from catopt.model.families import Vector, as_family
from catopt.model.problem import Problem


class TunedEstimator(BaseEstimator, Learner):
    """A learner as scikit-learn expects it."""

    def _check_fitted(self) -> None:
        check_is_fitted(self)

    def _make_problem(
        self, X: Any, y: Any, sample_weight: Any, offset: Any, **revised: Any
    ) -> Problem:
        if tuple(getattr(y, "shape", ()))[1:] == (1,):
            y = column_or_1d(y, warn=True)
        return super()._make_problem(X, y, sample_weight, offset, **revised)

    @property
    def feature_importances_(self) -> Vector:
        """The standard deviation of each input column's effect."""
        check_is_fitted(self)
        return importances(self._model)

    def validate(
        self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None, *, n_bins: int = 10
    ) -> Validation:
        """Score the model on other rows.

        Parameters
        ----------
        X, y, sample_weight, offset : as for fit
            The rows. They need an offset if the fit had one.
        n_bins : int, default 10
            The number of deciles.

        Returns
        -------
        Validation
            The deviance explained, calibration and lift, and actual against expected by cluster.
        """
        check_is_fitted(self)
        return validate(self._model, X, y, sample_weight, offset, n_bins=n_bins)

    def _encode(self, X: Any) -> Encoded:
        check_is_fitted(self)
        return self._model.schema.encode(X, self.unseen)

    def _linear_predictor(self, X: Any, offset: Any) -> Vector:
        data = self._encode(X)
        eta = self._model.linear_predictor(data)
        family = as_family(self._fitted_family)
        return offsets.add_offset(eta, offset, family, self._model.has_offset)

    def _score(
        self, metric: Callable[..., Any], predicted: Any, y: Any, sample_weight: Any, offset: Any
    ) -> float:
        """Rows that count for nothing in a fit count for nothing here."""
        if sample_weight is None and offset is None:
            return float(metric(y, predicted))
        y, n_rows = column_or_1d(y), len(predicted)
        check_consistent_length(y, predicted)
        weights = vectors.weight_vector(1 if sample_weight is None else sample_weight, n_rows)
        if offset is not None:
            offset = offsets.read_offset(offset, as_family(self._fitted_family), n_rows)
            # With no exposure, the prediction is that nothing happens.
            weights = offsets.exposed_weights(weights, offset, (y != predicted) & (weights > 0))
        kept = weights > 0
        return float(metric(y[kept], predicted[kept], sample_weight=weights[kept]))

    @classmethod
    def _from_dict(cls, stored: dict[str, Any]) -> Self:
        known = cls._get_param_names()
        self = cls(**{k: encoding.decode(v) for k, v in stored["parameters"].items() if k in known})
        family, classes = as_family(stored["family"]), encoding.decode(stored["classes"])
        is_classifier = isinstance(self, ClassifierMixin)
        if is_classifier > family.is_probability or len(classes or ()) != 2 * is_classifier:
            raise InputError(f"its family or classes do not suit a {cls.__name__}")
        model = cls._model_type.from_dict(offsets.stored_solution(stored, "model"))
        self._adopt(model, family.name, classes)
        self._problem = self._groups = self._expected = None
        if stored.get("expected") is not None:
            count = model.layout.n_levels
            self._expected = vectors.numeric_vector(stored["expected"], "expected", count)
        self.best_params_ = encoding.decode(stored["best_params"])
        self.tuning_results_ = encoding.decode_table(stored["tuning_results"])
        self.tuning_measure_ = stored["tuning_measure"]
        self.metadata_ = dict(stored["metadata"])
        return self

    def __getstate__(self) -> dict[str, Any]:
        # A pickle is for sharing, so it leaves the training rows behind.
        state = dict(super().__getstate__())
        if "_problem" in state:
            state["_problem"] = state["_groups"] = None
        return state


class TunedRegressor(RegressorMixin, TunedEstimator):
    """Numeric responses, in any family."""

    def predict(self, X: Any, offset: Any = None) -> Vector:
        """Predict the response.

        Parameters
        ----------
        X : data frame or array
            Rows with the columns of the fit.
        offset : array-like or float, optional
            Added to the linear predictor. A fit that had one needs one, and 0 leaves it out.

        Returns
        -------
        ndarray
            The expected response of each row.
        """
        eta = self._linear_predictor(X, offset)
        return offsets.expected(as_family(self._fitted_family), eta)

    def score(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> float:
        """Measure the predictions.

        Parameters
        ----------
        X : data frame or array
            Rows with the columns of the fit.
        y : array-like
            Their true responses.
        sample_weight : array-like, optional
            Their weights.
        offset : array-like or float, optional
            Added to the linear predictor. A fit that had one needs one, and 0 leaves it out.

        Returns
        -------
        float
            R².
        """
        return self._score(r2_score, self.predict(X, offset), y, sample_weight, offset)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        with suppress(InputError):  # a bad parameter is for `fit` to refuse
            tags.target_tags.positive_only = self._family().limits[0] == 0
        return tags


class TunedClassifier(ClassifierMixin, TunedEstimator):
    """Logistic loss, for two classes."""

    def decision_function(self, X: Any, offset: Any = None) -> Vector:
        """The linear predictor.

        Parameters
        ----------
        X : data frame or array
            Rows with the columns of the fit.
        offset : array-like or float, optional
            Added to the linear predictor. A fit that had one needs one, and 0 leaves it out.

        Returns
        -------
        ndarray
            The log-odds of `classes_[1]`.
        """
        return self._linear_predictor(X, offset)

    def predict_proba(self, X: Any, offset: Any = None) -> NDArray[np.float64]:
        """Predict each class's probability.

        Parameters
        ----------
        X : data frame or array
            Rows with the columns of the fit.
        offset : array-like or float, optional
            Added to the linear predictor. A fit that had one needs one, and 0 leaves it out.

        Returns
        -------
        ndarray
            One column for each of `classes_`.
        """
        eta = self._linear_predictor(X, offset)
        return offsets.expected(self._family(), np.column_stack([-eta, eta]))

    def predict(self, X: Any, offset: Any = None) -> NDArray[Any]:
        """Predict the likelier class.

        Parameters
        ----------
        X : data frame or array
            Rows with the columns of the fit.
        offset : array-like or float, optional
            Added to the linear predictor. A fit that had one needs one, and 0 leaves it out.

        Returns
        -------
        ndarray
            In the labels that `fit` was given.
        """
        is_second = self._linear_predictor(X, offset) > 0
        return self.classes_[is_second.astype(np.intp)]

    def score(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> float:
        """Measure the predictions.

        Parameters
        ----------
        X : data frame or array
            Rows with the columns of the fit.
        y : array-like
            Their true classes.
        sample_weight : array-like, optional
            Their weights.
        offset : array-like or float, optional
            Added to the linear predictor. A fit that had one needs one, and 0 leaves it out.

        Returns
        -------
        float
            The accuracy.
        """
        return self._score(accuracy_score, self.predict(X, offset), y, sample_weight, offset)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags
