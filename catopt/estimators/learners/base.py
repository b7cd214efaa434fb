"""What every learner shares: input, tuning and saving."""

import json
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from catopt import __version__
from catopt.data import storage
from catopt.errors import CatoptWarning, InputError
from catopt.estimators import encoding
from catopt.heuristics.advice import without_factor_warning
from catopt.heuristics.tuning import HeldOut, Tuning
from catopt.heuristics.tuning.results import parameters_of
from catopt.heuristics.tuning.scoring import check_names
from catopt.heuristics.tuning.search import PATIENCE
from catopt.heuristics.tuning.selection import Selection
from catopt.heuristics.tuning.walks import Progress
from catopt.model.families import Binomial, Family, Vector, regression_family
from catopt.model.objective import expected_totals
from catopt.model.problem import Problem

#: A number fixes a penalty parameter. A sequence has it tuned, and None also picks the values.
Tunable = float | Sequence[float] | None
Revision = Callable[[Problem], dict[str, Any]]


class Candidates(NamedTuple):
    paths: Sequence[Sequence[Any]]
    fit_path: Callable[..., Any]
    race: bool = False


# Dataclasses write the __init__ that scikit-learn asks for, so no subclass repeats a parameter.
@dataclass(kw_only=True, repr=False, eq=False)
class Learner:
    """A model whose penalty parameters are fixed by numbers, and tuned otherwise.

    A subclass sets `_model_type` and writes `_candidates`, `_fit_final` and `_expose`.
    Its model is a `Solution`.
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
    _saved_as: ClassVar[str]  # the estimator that `load_model` makes of it

    def _candidates(self, problem: Problem) -> Candidates:
        """As `tune` takes them. A lone candidate is fitted without tuning."""
        raise NotImplementedError

    def _fit_final(self, problem: Problem, candidate: Any, tuned: Any, seed: int) -> Any:
        """The model to keep. `tuned` is the path's fit to all rows, or None without tuning."""
        raise NotImplementedError

    def _expose(self, model: Any) -> None:
        """Set the public attributes that describe a model, after a fit or a load."""
        raise NotImplementedError

    def _family(self) -> Family:
        raise NotImplementedError

    def _check_fitted(self) -> None:
        """Raise unless there is a model."""

    def _revisions(self, groups: Any, validation: Callable[[Problem], Any]) -> list[Revision]:
        """Each gives arguments that suit the data better. They become part of `best_params_`."""
        return []

    def _advise(self, problem: Problem) -> None:
        """Warn of data that do not suit the estimator."""

    def _problem_options(self) -> dict[str, Any]:
        return {"ordered": ()}  # no hint at an argument that the estimator lacks

    def _make_problem(
        self, X: Any, y: Any, sample_weight: Any, offset: Any, **revised: Any
    ) -> Problem:
        options = {"categorical": self.categorical, **self._problem_options(), **revised}
        return Problem(
            X, y, family=self._family(), sample_weight=sample_weight, offset=offset, **options
        )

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
            Added to the linear predictor, such as the log of an exposure. Predictions then need
            one too.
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
        given = X_val, y_val, sample_weight_val, offset_val
        is_given = any(part is not None for part in given)
        if is_given and (X_val is None or y_val is None):
            raise InputError("a validation set needs both X_val and y_val")

        def validation(problem: Problem) -> HeldOut | None:
            return HeldOut.encode(problem, *given) if is_given else None

        revised: dict[str, Any] = {}
        for revise in self._revisions(groups, validation):
            if found := revise(problem):
                revised |= found
                del problem  # or both would be in memory
                with warnings.catch_warnings():
                    # The user has had all, but those of a column that has just become ordered.
                    is_news = "cut at quantiles" if "ordered" in found else "$^"
                    warnings.filterwarnings("ignore", f"(?!.*{is_news})")
                    problem = self._make_problem(X, y, sample_weight, offset, **revised)
        self._advise(problem)
        with without_factor_warning():
            candidate, model, tuning = self._select(
                problem, groups=groups, validation=validation(problem), progress=progress
            )
        if not model.converged:
            warnings.warn(f"the fit at {candidate} did not converge", CatoptWarning, stacklevel=2)
        self._adopt(model, problem.family.name, problem.classes)
        self._problem: Problem | None = problem
        self._groups = groups
        self._expected: Vector | None = expected_totals(problem, model)
        self.best_params_ = parameters_of(candidate) | revised
        self.tuning_results_ = tuning.table if tuning else None
        self.tuning_measure_ = tuning.measure if tuning else None
        self.metadata_: dict[str, Any] = {}
        return self

    def _select(self, problem: Problem, **given: Any) -> tuple[Any, Any, Tuning | None]:
        """The candidate to keep, its model, and the tuning if there was a choice."""
        seed = self._seed()
        names = ("cv", "criterion", "scoring", "one_se", "patience", "n_jobs")
        options = {name: getattr(self, name) for name in names} | {"random_state": seed}
        paths, fit_path, race = self._candidates(problem)
        refine = partial(self._fit_final, problem, seed=seed)
        return Selection(options | given).choose(problem, paths, fit_path, refine, race=race)

    def _seed(self) -> int:
        if isinstance(self.random_state, int | np.integer) and 0 <= self.random_state < 2**32:
            return int(self.random_state)
        from sklearn.utils import check_random_state

        try:
            generator = check_random_state(self.random_state)
        except ValueError as error:
            raise InputError(f"random_state is not usable: {error}") from error
        return int(generator.randint(2**31 - 1))

    def _adopt(self, model: Any, family: str, classes: Any) -> None:
        self._model, self._fitted_family = model, family
        if classes is not None:
            self.classes_ = np.array(classes)
        columns = model.schema.columns
        self.n_features_in_ = len(columns)
        self.__dict__.pop("feature_names_in_", None)
        if all(isinstance(column, str) for column in columns):
            self.feature_names_in_ = np.array(columns, dtype=object)
        self._expose(model)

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
        self._check_fitted()
        metadata = dict(self.metadata_ if metadata is None else metadata)
        try:
            json.dumps(metadata, allow_nan=False)
        except (TypeError, ValueError) as error:
            raise InputError(f"metadata must hold only JSON values: {error}") from error
        parameters = {}
        for name in sorted(field.name for field in fields(self)):
            value = getattr(self, name)
            if name not in ("cv", "random_state") or isinstance(value, int | np.integer | None):
                parameters[name] = encoding.encode(value)
        document = {
            "estimator": self._saved_as,
            "catopt": __version__,
            "metadata": metadata,
            "parameters": parameters,
            "family": self._fitted_family,
            "classes": encoding.encode(getattr(self, "classes_", None)),
            "best_params": encoding.encode(self.best_params_),
            "model": self._model.to_dict(),
            "expected": None if self._expected is None else self._expected.tolist(),
            "tuning_measure": self.tuning_measure_,
            "tuning_results": encoding.encode_table(self.tuning_results_),
        }
        storage.write_document(path, "model", document)


@dataclass(kw_only=True, repr=False, eq=False)
class Regression(Learner):
    """Numeric responses, in any family."""

    family: str | Family = "gaussian"

    def _family(self) -> Family:
        return regression_family(self.family)


class Classification(Learner):
    """Logistic loss, for two classes."""

    def _family(self) -> Family:
        return Binomial(has_classes=True)
