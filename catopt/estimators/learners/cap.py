"""The parameters, grid and fits of composite absolute penalties."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any

import numpy as np

from catopt.cap import CAP, CAPSolution, lam_grid, solve_path
from catopt.cap.alignment import aligned
from catopt.cap.fitting import LAM_RATIO, N_LAMS, TOL
from catopt.estimators.learners.base import Candidates, Classification, Learner, Regression, Tunable
from catopt.model.penalties.grids import as_values
from catopt.model.problem import Problem

# Fits that are only scored need less accuracy than the one that is kept.
TUNING_TOL = 1e-5


@dataclass(repr=False, eq=False)
class CAPLearner(Learner):
    lam: Tunable = None
    groups: Any = None
    norm: Any = 2.0
    group_weights: Any = None
    standardize: bool | str | None = None
    _: KW_ONLY
    overall_norm: float = 1.0
    algorithm: str = "auto"
    tol: float = TOL
    n_lams: int = N_LAMS
    lam_ratio: float = LAM_RATIO
    baseline: Mapping[Any, Any] | None = None
    align: str = "lam"

    _model_type = CAPSolution

    def _problem_options(self) -> dict[str, Any]:
        return super()._problem_options() | {"baseline": self.baseline}

    def _penalty(self, standardize: bool | str | None = None, lam: float = 1.0) -> CAP:
        standardize = standardize or (False if self.standardize is None else self.standardize)
        return CAP(lam, self.groups, self.norm, self.group_weights, standardize, self.overall_norm)

    def _candidates(self, problem: Problem) -> Candidates:
        is_automatic = self.standardize is None and self.lam is None and problem.schema.numeric
        units: dict[str, Any] = {"standardize": "numeric"} if is_automatic else {}
        lams = as_values("lam", self.lam) or [
            penalty.lam
            for penalty in lam_grid(problem, self._penalty(**units), self.n_lams, self.lam_ratio)
        ]
        penalty, df = self._penalty(**units), self.criterion is not None
        tol = TOL if df else TUNING_TOL  # degrees of freedom count exact ties

        def penalties(candidates: Sequence[Any]) -> list[CAP]:
            return [penalty.at(candidate["lam"]) for candidate in candidates]

        plain = partial(solve_path, algorithm=self.algorithm, tol=tol, df=df)
        path = [{"lam": lam, **units} for lam in lams]
        fit = aligned(problem, penalties(path), plain, self.align)
        return Candidates([path], lambda part, own, stop: fit(part, penalties(own), stop=stop))

    def _fit_final(self, problem: Problem, candidate: Any, tuned: Any, seed: int) -> CAPSolution:
        penalty, df = self._penalty(**candidate), self.criterion is not None
        [fit] = solve_path(problem, [penalty], tuned, algorithm=self.algorithm, tol=self.tol, df=df)
        return fit

    def _expose(self, model: CAPSolution) -> None:
        self.solution_, self.penalty_, self.lam_ = model, model.penalty, model.penalty.lam
        self.coef_, self.intercept_ = np.hstack(list(model.coef.values())), model.intercept
        self.duality_gap_ = model.duality_gap


@dataclass(repr=False, eq=False)
class CAPRegression(Regression, CAPLearner):
    _saved_as = "CAPRegressor"


@dataclass(repr=False, eq=False)
class CAPClassification(Classification, CAPLearner):
    _saved_as = "CAPClassifier"
