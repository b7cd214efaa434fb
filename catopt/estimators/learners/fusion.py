"""The parameters, grids and fits of ClusterLearn-L0 and SCOPE."""

import warnings
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any, ClassVar

from catopt.data import frames
from catopt.errors import CatoptWarning, InputError, option
from catopt.estimators.learners.base import (
    Candidates,
    Classification,
    Learner,
    Regression,
    Revision,
    Tunable,
)
from catopt.heuristics.advice import warn_if_no_factor
from catopt.heuristics.path import solve_path
from catopt.heuristics.solve import settle, solve
from catopt.heuristics.tuning import Tuning
from catopt.heuristics.tuning.certified import EXACT, TIME_LIMIT, Certifier, check_algorithm
from catopt.heuristics.tuning.codes import find_codes
from catopt.heuristics.tuning.contest import Contest
from catopt.heuristics.tuning.directions import choose_directions, warn_if_flattened
from catopt.heuristics.tuning.folds import make_folds
from catopt.heuristics.tuning.grids import default_gamma, scope_grid
from catopt.heuristics.tuning.interactions import find_pairs, with_fitted_bands
from catopt.model.penalties import FusionPenalty, Scope
from catopt.model.penalties.grids import as_values
from catopt.model.penalties.multipliers import Multipliers
from catopt.model.problem import Problem
from catopt.model.shapes import ShapeKeywords
from catopt.model.solution import Solution

#: The arguments that a fit may revise.
REVISED = ("categorical", "ordered", "monotone", "interactions")


def _is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == "auto"


@dataclass(kw_only=True, repr=False, eq=False)
class FusionLearner(Learner):
    baseline: Mapping[Any, Any] | None = None
    unpenalized: Sequence[Hashable] | None = None
    crossed: Sequence[Sequence[Hashable]] | None = None
    algorithm: str = "auto"
    n_lams: int | None = None
    standardize: bool | None = None
    numeric: Any = None
    time_limit: float | None = TIME_LIMIT
    interactions: Sequence[Any] | str | None = None
    prefixes: Mapping[Any, Any] | None = None

    _model_type = Solution
    _takes_orders: ClassVar[bool]

    def _prices(self) -> dict[str, Any]:
        """The parameters that can be tuned: each a number, a sequence or None."""
        raise NotImplementedError

    def _revisions(self, groups: Any, validation: Callable[[Problem], Any]) -> list[Revision]:
        return [partial(self._codes, groups), partial(self._pairs, groups, validation)]

    def _pairs(self, groups: Any, validation: Any, problem: Problem) -> dict[str, Any]:
        if not _is_auto(given := self.interactions):
            found = with_fitted_bands(problem, given) if given is not None and len(given) else None
        elif (held := validation(problem)) is not None:
            found = find_pairs(problem, held, self._slopes(problem))
        else:
            cv = None if isinstance(self.cv, Iterator) else self.cv  # tuning needs all of it
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", CatoptWarning)  # and will give these
                folds = make_folds(problem, cv, groups, self._seed())
            found = find_pairs(*folds.fold(len(folds.fold_weights) - 1), self._slopes(problem))
        return {} if found is None else {"interactions": found}

    def _slopes(self, problem: Problem) -> list[Hashable]:
        columns = problem.schema.columns
        return [columns[k] for k in frames.select_columns(columns, self.numeric, "numeric")]

    def _codes(self, groups: Any, problem: Problem) -> dict[str, Any]:
        schema, kept = problem.schema, self._slopes(problem)
        for name in (name for name in kept if name not in schema.numeric):
            raise InputError(f"{option('numeric')} names {name!r}, which is a factor")
        is_fixed = all(len(as_values(*price)) == 1 for price in self._prices().items())
        if is_fixed or self.categorical is not None:
            return {}
        if not (codes := find_codes(problem, kept, self._takes_orders, groups)):
            return {}
        ordered = {name: True for name, is_ordered in codes.items() if is_ordered}
        names = ", ".join(repr(name) + " (ordered)" * (name in ordered) for name in codes)
        warnings.warn(
            f"a slope fits these columns of whole numbers badly, so they are factors: {names}. To "
            f"keep a slope, list the column in {option('numeric')}",
            CatoptWarning,
            stacklevel=3,
        )
        revised: dict[str, Any] = {"categorical": [name for name in codes if name not in ordered]}
        if ordered:
            revised["ordered"] = ShapeKeywords.of(schema, {}).ordered | ordered
        return revised

    def _problem_options(self) -> dict[str, Any]:
        own = {"baseline": self.baseline, "unpenalized": self.unpenalized, "crossed": self.crossed}
        pairs = None if _is_auto(self.interactions) else self.interactions
        return super()._problem_options() | own | {"interactions": pairs, "prefixes": self.prefixes}

    def _advise(self, problem: Problem) -> None:
        warn_if_no_factor(problem, stacklevel=3)

    def _select(self, problem: Problem, **given: Any) -> tuple[Any, Any, Tuning | None]:
        check_algorithm(self.algorithm, "auto")
        self._certifier = certifier = (
            Certifier(self.time_limit) if self.algorithm == EXACT else None
        )
        try:
            chosen = super()._select(problem, **given)
        finally:
            del self._certifier
        if certifier:
            certifier.report()
        self.n_unclosed_ = certifier.n_unclosed if certifier else None
        self.certificate_ = certifier.certificate if certifier else None
        return chosen

    def _path_fitter(self) -> Callable[..., Any]:
        if self._certifier:
            return self._certifier
        algorithm = "descent" if self.algorithm in ("auto", "search") else self.algorithm
        return partial(solve_path, algorithm=algorithm)

    def _fit_final(
        self, problem: Problem, candidate: FusionPenalty, tuned: Any, seed: int
    ) -> Solution:
        if self._certifier:
            return self._certifier.final(problem, candidate, tuned)
        if self.algorithm == "auto" and tuned is not None:
            # Tuning scored the fits of the path. On few rows, a lower objective predicts worse.
            return settle(problem, candidate, tuned)
        algorithm = "search" if self.algorithm == "auto" else self.algorithm
        return solve(problem, candidate, tuned, algorithm=algorithm, random_state=seed)

    def _expose(self, model: Solution) -> None:
        self.solution_, self.penalty_ = model, FusionPenalty.require(model.penalty)
        self.coef_, self.intercept_ = model.coef, model.intercept
        for name in ("n_unclosed_", "certificate_"):  # a loaded model has neither
            vars(self).setdefault(name, None)


@dataclass(repr=False, eq=False)
class _ClusterLearn(FusionLearner):
    lam: Tunable = None
    lam0: Tunable = None
    ridge: Tunable | str = "auto"
    _: KW_ONLY
    ordered: Any = None
    monotone: Mapping[Any, str] | str | None = None
    max_clusters: int | Mapping[Any, int] | None = None
    min_share: float | Mapping[Any, float] | None = None
    multipliers: Multipliers | None = None
    special: Mapping[Any, Any] | None = None

    _takes_orders = True

    def _problem_options(self) -> dict[str, Any]:
        shapes = {name: getattr(self, name) for name in ShapeKeywords._fields}
        if isinstance(given := self.monotone, Mapping):
            shapes["monotone"] = {k: None if _is_auto(way) else way for k, way in given.items()}
        elif _is_auto(given):
            shapes["monotone"] = None
        return super()._problem_options() | shapes | {"special": self.special}

    def _revisions(self, groups: Any, validation: Callable[[Problem], Any]) -> list[Revision]:
        codes, pairs = super()._revisions(groups, validation)
        return [codes, self._directions, pairs]

    def _directions(self, problem: Problem) -> dict[str, Any]:
        given: Any = self.monotone
        schema, shapes = problem.schema, problem.layout.shapes
        if _is_auto(given):
            given = {schema.names[f]: "auto" for f, shape in shapes.items() if shape.is_ordered}
            if not given:
                raise InputError(
                    f"{option('monotone')} applies to ordered factors, and there are none"
                )
        if not (isinstance(given, Mapping) and any(map(_is_auto, given.values()))):
            return {}
        places = frames.select_columns(schema.columns, list(given), "monotone")
        ways = dict(zip((schema.columns[k] for k in places), given.values(), strict=True))
        asked = [schema.position(name) for name, way in ways.items() if _is_auto(way)]
        asked = [factor for factor in asked if factor in shapes and shapes[factor].is_ordered]
        ways = {name: None if _is_auto(way) else way for name, way in ways.items()}
        return {"monotone": ways | choose_directions(problem, asked)}

    def _select(self, problem: Problem, **given: Any) -> tuple[Any, Any, Tuning | None]:
        chosen = super()._select(problem, **given)
        named = self.monotone.values() if isinstance(self.monotone, Mapping) else ()
        if not all(map(_is_auto, named)):
            warn_if_flattened(problem, chosen[1])
        return chosen

    def _prices(self) -> dict[str, Any]:
        ridge: Any = self.ridge
        if _is_auto(ridge):
            fixed = len(as_values("lam", self.lam)) == len(as_values("lam0", self.lam0)) == 1
            ridge = 0.0 if fixed else None
        return {"lam": self.lam, "lam0": self.lam0, "ridge": ridge}

    def _candidates(self, problem: Problem) -> Candidates:
        contest = Contest(problem, self._prices(), self.n_lams, self.standardize, self.multipliers)
        # A criterion counts a shrunken cluster as a whole parameter, so it would never choose that.
        # Pairs that were found under the ridges are tuned under those.
        has_found = _is_auto(self.interactions) and any(
            len(f.views) > 1 for f in problem.schema.factors
        )
        is_race = self.criterion is None and contest.add_credibility(alone=has_found)
        return Candidates(contest.paths, contest.fitter(self._path_fitter()), is_race)


@dataclass(repr=False, eq=False)
class _Scope(FusionLearner):
    lam: Tunable = None
    gamma: Tunable | str = "auto"
    _: KW_ONLY
    lasso: Tunable = 0.0
    grid: int | None = None
    nested: Mapping[Any, Hashable] | None = None

    _takes_orders = False

    def _prices(self) -> dict[str, Any]:
        gamma = Scope.gamma if _is_auto(self.gamma) else self.gamma
        return {"lam": self.lam, "gamma": gamma, "lasso": self.lasso}

    def _problem_options(self) -> dict[str, Any]:
        return {**super()._problem_options(), "nested": self.nested}

    def _candidates(self, problem: Problem) -> Candidates:
        prices = self._prices()
        if self.lam is None and _is_auto(self.gamma):
            prices["gamma"] = default_gamma(problem)
        options: Any = {"grid": self.grid, "n_lams": self.n_lams, "standardize": self.standardize}
        paths = scope_grid(problem, **prices, **options)
        return Candidates(paths, self._path_fitter())


@dataclass(repr=False, eq=False)
class ClusterLearnRegression(Regression, _ClusterLearn):
    _saved_as = "ClusterLearnRegressor"


@dataclass(repr=False, eq=False)
class ClusterLearnClassification(Classification, _ClusterLearn):
    _saved_as = "ClusterLearnClassifier"


@dataclass(repr=False, eq=False)
class ScopeRegression(Regression, _Scope):
    _saved_as = "ScopeRegressor"


@dataclass(repr=False, eq=False)
class ScopeClassification(Classification, _Scope):
    gamma: Tunable | str = 100.0

    _saved_as = "ScopeClassifier"
