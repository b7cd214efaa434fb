"""What every estimator shares: input, tuning, prediction and saving."""

import json
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils import Tags, check_random_state, column_or_1d
from sklearn.utils.validation import check_is_fitted

from catopt import __version__
from catopt.data import storage, vectors
from catopt.data.schema import Encoded
from catopt.errors import CatoptWarning, InputError
from catopt.estimators import encoding
from catopt.estimators.importance import importances
from catopt.heuristics.advice import without_factor_warning
from catopt.heuristics.tuning import HeldOut, Tuning
from catopt.heuristics.tuning.results import parameters_of
from catopt.heuristics.tuning.scoring import check_names
from catopt.heuristics.tuning.search import PATIENCE, Progress, Stop
from catopt.heuristics.tuning.selection import Selection
from catopt.model.families import Binomial, Family, Vector, as_family, regression_family
from catopt.model.problem import Problem


# Dataclasses write the __init__ that scikit-learn asks for, so no subclass repeats a parameter.
@dataclass(kw_only=True, repr=False, eq=False)
class TunedEstimator(BaseEstimator):
    """A model whose penalty parameters are fixed by numbers, and tuned otherwise.

    A subclass sets `_model_type` and writes `_paths`, `_fit_path`, `_fit_final` and `_expose`. Its
    model has `schema`, `linear_predictor`, `dimension`, `converged`, `to_dict` and `from_dict`.
    """

    categorical: Any = None
    unseen: str = "mean"
    cv: Any = 5
    criterion: str | None = None
    scoring: str = "deviance"
    one_se: bool = False
    patience: int | None = PATIENCE
    n_jobs: int | None = None
    random_state: Any = 0

    _model_type: ClassVar[Any]

    def _paths(self, problem: Problem) -> Sequence[Sequence[Any]]:
        """The candidates, as `tune` takes them. A lone candidate is fitted without tuning."""
        raise NotImplementedError

    def _fit_path(self, problem: Problem, candidates: Sequence[Any], stop: Stop) -> Sequence[Any]:
        raise NotImplementedError

    def _fit_final(self, problem: Problem, candidate: Any, tuned: Any, seed: int) -> Any:
        """The model to keep. `tuned` is the path's fit to all rows, or None without tuning."""
        raise NotImplementedError

    def _expose(self, model: Any) -> None:
        """Set the public attributes that describe a model, after a fit or a load."""
        raise NotImplementedError

    def _family(self) -> Family:
        raise NotImplementedError

    def _advise(self, problem: Problem) -> None:
        """Warn of data that do not suit the estimator."""

    def _problem_options(self) -> dict[str, Any]:
        return {"ordered": ()}  # no hint at an argument that the estimator lacks

    def _make_problem(self, X: Any, y: Any, sample_weight: Any, offset: Any) -> Problem:
        if tuple(getattr(y, "shape", ()))[1:] == (1,):
            y = column_or_1d(y, warn=True)
        options = self._problem_options()
        return Problem(X, y, self.categorical, self._family(), sample_weight, offset, **options)

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        offset: Any = None,
        groups: Any = None,
        X_val: Any = None,
        y_val: Any = None,
        sample_weight_val: Any = None,
        offset_val: Any = None,
        progress: Progress | None = None,
    ) -> Self:
        """Choose the parameters that are not fixed, and fit to all of `X`.

        Parameters
        ----------
        X : data frame or array
            Text, category and boolean columns are factors.
        y : array-like
            The response.
        sample_weight : array-like, optional
            Non-negative weights. For binomial proportions, the trials.
        offset : array-like, optional
            Added to the linear predictor, such as the log of an exposure.
        groups : array-like, optional
            A label for each row. Folds keep each group whole.
        X_val, y_val, sample_weight_val, offset_val : optional
            A validation set to select on instead of `cv`. It is never fitted to.
        progress : callable, optional
            Called with (candidates done, candidates in all) during tuning.

        Returns
        -------
        self
            Fitted.
        """
        if self.unseen not in ("mean", "error"):
            raise InputError(f"unseen must be 'mean' or 'error', not {self.unseen!r}")
        problem = self._make_problem(X, y, sample_weight, offset)
        check_names(problem, self.criterion, self.scoring)
        validation = None
        if any(part is not None for part in (X_val, y_val, sample_weight_val, offset_val)):
            if X_val is None or y_val is None:
                raise InputError("a validation set needs both X_val and y_val")
            validation = HeldOut.encode(problem, X_val, y_val, sample_weight_val, offset_val)
        self._advise(problem)
        with without_factor_warning():
            candidate, model, tuning = self._select(
                problem, groups=groups, validation=validation, progress=progress
            )
        if not model.converged:
            warnings.warn(f"the fit at {candidate} did not converge", CatoptWarning, stacklevel=2)
        self._adopt(model, problem.family.name, problem.classes, offset is not None)
        self._problem: Problem | None = problem
        self.best_params_ = parameters_of(candidate)
        self.tuning_results_ = tuning.table if tuning else None
        self.tuning_measure_ = tuning.measure if tuning else None
        self.metadata_: dict[str, Any] = {}
        return self

    def _select(self, problem: Problem, **given: Any) -> tuple[Any, Any, Tuning | None]:
        """The candidate to keep, its model, and the tuning if there was a choice."""
        seed = self._seed()
        names = ("cv", "criterion", "scoring", "one_se", "patience", "n_jobs")
        options = {name: getattr(self, name) for name in names} | {"random_state": seed}
        return Selection(options | given).choose(
            problem,
            self._paths(problem),
            self._fit_path,
            partial(self._fit_final, problem, seed=seed),
        )

    def _seed(self) -> int:
        try:
            generator = check_random_state(self.random_state)
        except ValueError as error:
            raise InputError(f"random_state is not usable: {error}") from error
        if isinstance(self.random_state, int | np.integer):
            return int(self.random_state)
        return int(generator.randint(2**31 - 1))

    def _adopt(self, model: Any, family: str, classes: Any, has_offset: bool) -> None:
        self._model, self._fitted_family, self._has_offset = model, family, has_offset
        if classes is not None:
            self.classes_ = np.array(classes)
        columns = model.schema.columns
        self.n_features_in_ = len(columns)
        self.__dict__.pop("feature_names_in_", None)
        if all(isinstance(column, str) for column in columns):
            self.feature_names_in_ = np.array(columns, dtype=object)
        self._expose(model)

    @property
    def feature_importances_(self) -> Vector:
        """The standard deviation of each input column's effect."""
        check_is_fitted(self)
        return importances(self._model)

    def _encode(self, X: Any) -> Encoded:
        check_is_fitted(self)
        return self._model.schema.encode(X, self.unseen)

    def _linear_predictor(self, X: Any, offset: Any) -> Vector:
        data = self._encode(X)
        eta = self._model.linear_predictor(data)
        if offset is not None:
            return eta + vectors.numeric_vector(offset, "offset", len(eta))
        if self._has_offset:
            message = "the model was fitted with an offset, and these predictions take it as zero"
            warnings.warn(message, CatoptWarning, stacklevel=3)
        return eta

    def save(self, path: storage.PathLike, metadata: Mapping[str, Any] | None = None) -> None:
        """Write versioned JSON, atomically, for `load_model`. It holds no training rows.

        A splitter in `cv` and a generator in `random_state` are not stored, and come back as the
        defaults.

        Parameters
        ----------
        path : str or path
            The file to write.
        metadata : mapping, optional
            Any JSON values. They come back as `metadata_`.
        """
        check_is_fitted(self)
        metadata = dict(self.metadata_ if metadata is None else metadata)
        try:
            json.dumps(metadata, allow_nan=False)
        except (TypeError, ValueError) as error:
            raise InputError(f"metadata must hold only JSON values: {error}") from error
        parameters = {}
        for name, value in self.get_params(deep=False).items():
            if name not in ("cv", "random_state") or isinstance(value, int | np.integer | None):
                parameters[name] = encoding.encode(value)
        public = next(k for k in type(self).__mro__ if k.__module__.startswith("catopt."))
        document = {
            "estimator": public.__name__,
            "catopt": __version__,
            "metadata": metadata,
            "parameters": parameters,
            "family": self._fitted_family,
            "classes": encoding.encode(getattr(self, "classes_", None)),
            "has_offset": self._has_offset,
            "best_params": encoding.encode(self.best_params_),
            "model": self._model.to_dict(),
            "tuning_measure": self.tuning_measure_,
            "tuning_results": encoding.encode_table(self.tuning_results_),
        }
        storage.write_document(path, "model", document)

    @classmethod
    def _from_dict(cls, stored: dict[str, Any]) -> Self:
        known = cls._get_param_names()
        self = cls(**{k: encoding.decode(v) for k, v in stored["parameters"].items() if k in known})
        family, classes = as_family(stored["family"]), encoding.decode(stored["classes"])
        is_classifier = isinstance(self, ClassifierMixin)
        if is_classifier > family.is_probability or len(classes or ()) != 2 * is_classifier:
            raise InputError(f"its family or classes do not suit a {cls.__name__}")
        model = cls._model_type.from_dict(stored["model"])
        self._adopt(model, family.name, classes, bool(stored["has_offset"]))
        self._problem = None
        self.best_params_ = encoding.decode(stored["best_params"])
        self.tuning_results_ = encoding.decode_table(stored["tuning_results"])
        self.tuning_measure_ = stored["tuning_measure"]
        self.metadata_ = dict(stored["metadata"])
        return self

    def __getstate__(self) -> dict[str, Any]:
        # A pickle is for sharing, so it leaves the training rows behind.
        state = dict(super().__getstate__())
        if "_problem" in state:
            state["_problem"] = None
        return state


@dataclass(kw_only=True, repr=False, eq=False)
class TunedRegressor(RegressorMixin, TunedEstimator):
    """Numeric responses, in any family."""

    family: str | Family = "gaussian"

    def _family(self) -> Family:
        return regression_family(self.family)

    def predict(self, X: Any, offset: Any = None) -> Vector:
        """Predict the response.

        Parameters
        ----------
        X : data frame or array
            Rows with the columns of the fit.
        offset : array-like, optional
            Added to the linear predictor.

        Returns
        -------
        ndarray
            The expected response of each row.
        """
        eta = self._linear_predictor(X, offset)
        return as_family(self._fitted_family).mean(eta)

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
        offset : array-like, optional
            Added to the linear predictor.

        Returns
        -------
        float
            R².
        """
        return float(r2_score(y, self.predict(X, offset), sample_weight=sample_weight))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        with suppress(InputError):  # a bad parameter is for `fit` to refuse
            tags.target_tags.positive_only = self._family().limits[0] == 0
        return tags


class TunedClassifier(ClassifierMixin, TunedEstimator):
    """Logistic loss, for two classes."""

    def _family(self) -> Family:
        return Binomial(has_classes=True)

    def decision_function(self, X: Any, offset: Any = None) -> Vector:
        """The linear predictor.

        Parameters
        ----------
        X : data frame or array
            Rows with the columns of the fit.
        offset : array-like, optional
            Added to the linear predictor.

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
        offset : array-like, optional
            Added to the linear predictor.

        Returns
        -------
        ndarray
            One column for each of `classes_`.
        """
        eta = self._linear_predictor(X, offset)
        return self._family().mean(np.column_stack([-eta, eta]))

    def predict(self, X: Any, offset: Any = None) -> NDArray[Any]:
        """Predict the likelier class.

        Parameters
        ----------
        X : data frame or array
            Rows with the columns of the fit.
        offset : array-like, optional
            Added to the linear predictor.

        Returns
        -------
        ndarray
            In the labels that `fit` was given.
        """
        is_second = self._linear_predictor(X, offset) > 0
        return self.classes_[is_second.astype(np.intp)]

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags
