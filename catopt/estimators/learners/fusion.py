"""The parameters, grids and fits of ClusterLearn-L0 and SCOPE."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any

from catopt.estimators.learners.base import Classification, Learner, Regression, Tunable
from catopt.heuristics.advice import warn_if_no_factor
from catopt.heuristics.path import solve_path
from catopt.heuristics.solve import settle, solve
from catopt.heuristics.tuning.grids import default_gamma, l0_grid, scope_grid
from catopt.model.penalties import FusionPenalty, L0Fusion, Scope
from catopt.model.penalties.grids import as_values
from catopt.model.penalties.multipliers import Multipliers
from catopt.model.problem import Problem
from catopt.model.shapes import ShapeKeywords
from catopt.model.solution import Solution


@dataclass(kw_only=True, repr=False, eq=False)
class FusionLearner(Learner):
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

    def _path_fitter(self, problem: Problem, paths: Sequence[Sequence[Any]]) -> Callable[..., Any]:
        algorithm = "descent" if self.algorithm in ("auto", "search") else self.algorithm
        return partial(solve_path, algorithm=algorithm)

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
        self.coef_, self.intercept_ = model.coef, model.intercept


@dataclass(repr=False, eq=False)
class _ClusterLearn(FusionLearner):
    lam: Tunable = None
    lam0: Tunable = None
    ridge: Tunable | str = "auto"
    _: KW_ONLY
    ordered: Any = None
    monotone: Mapping[Any, str] | None = None
    max_clusters: int | Mapping[Any, int] | None = None
    min_share: float | Mapping[Any, float] | None = None
    multipliers: Multipliers | None = None

    def _problem_options(self) -> dict[str, Any]:
        shapes = {name: getattr(self, name) for name in ShapeKeywords._fields}
        return super()._problem_options() | shapes

    def _ridge(self) -> Any:
        if isinstance(self.ridge, str) and self.ridge == "auto":
            fixed = len(as_values("lam", self.lam)) == len(as_values("lam0", self.lam0)) == 1
            return 0.0 if fixed else None
        return self.ridge

    def _paths(self, problem: Problem) -> list[list[L0Fusion]]:
        return l0_grid(
            problem,
            self.lam,
            self.lam0,
            self._ridge(),
            self.n_lams,
            standardize=self.standardize,
            multipliers=self.multipliers,
        )


@dataclass(repr=False, eq=False)
class _Scope(FusionLearner):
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
